//! Finds and enters other network namespaces.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::{io, panic, thread};

use nix::sched::{CloneFlags, setns};
use p4k_netlink::Netlink;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::nsid::{NsidAttribute, NsidMessage};

use crate::error::{Doing, Result};

/// Where `ip netns` and the container runtimes bind their namespaces.
const FOLDERS: [&str; 3] = ["/run/netns", "/var/run/netns", "/var/run/docker/netns"];

/// Runs `work` on a thread of its own inside `namespace`.
pub fn run_in<T: Send>(namespace: &File, work: impl FnOnce() -> T + Send) -> Result<T> {
    let inside =
        || setns(namespace, CloneFlags::CLONE_NEWNET).doing("enter a network namespace").map(|()| work());
    thread::scope(|scope| scope.spawn(inside).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
}

/// The id by which the socket's namespace knows `namespace`, if it has assigned one.
pub fn id_of(netlink: &mut Netlink, namespace: &File) -> Option<i32> {
    let mut request = NsidMessage::default();
    request.attributes.push(NsidAttribute::Fd(namespace.as_raw_fd() as u32));
    let Message::NewNsId(reply) = netlink.request(Message::GetNsId(request), 0).ok()?.pop()? else {
        return None;
    };

    reply.attributes.into_iter().find_map(|attribute| match attribute {
        NsidAttribute::Id(id) if id >= 0 => Some(id),
        _ => None,
    })
}

/// Opens a network namespace by its id. It remembers paths, since a descriptor would keep a deleted pod's
/// namespace alive.
#[derive(Debug)]
pub struct NamespaceFinder {
    netlink: Netlink,
    paths: BTreeMap<i32, PathBuf>,
}

impl NamespaceFinder {
    pub fn new() -> Result<Self> {
        Ok(Self { netlink: Netlink::open()?, paths: BTreeMap::new() })
    }

    pub fn open(&mut self, wanted: i32) -> Result<File> {
        let entries = |folder| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        let processes = ["/proc"].into_iter().flat_map(entries).map(|process| process.join("ns/net"));
        let remembered = self.paths.remove(&wanted);
        let candidates = remembered.into_iter().chain(FOLDERS.into_iter().flat_map(entries)).chain(processes);

        for path in candidates {
            let Ok(file) = File::open(&path) else { continue };
            let Some(id) = id_of(&mut self.netlink, &file) else { continue };

            self.paths.insert(id, path);
            if id == wanted {
                return Ok(file);
            }
        }

        Err(io::Error::new(io::ErrorKind::NotFound, "it is neither in /run/netns nor any visible process's"))
            .doing("find the network namespace of the veth's peer")
    }
}
