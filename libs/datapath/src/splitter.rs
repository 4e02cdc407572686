//! The veth pair that segments batches (GSO packets) into wire frames; see `p4k/split.h`.
//!
//! The near end has no offloads, so the kernel segments and checksums what is sent through it. The far end runs
//! the programs of `splitter.c`. Both are named after the id of one of the node's maps, which identifies the
//! datapath that owns them.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::Arc;

use libbpf_rs::{ErrorKind, MapHandle, TC_EGRESS, TC_INGRESS, TcHook};
use nix::net::if_::if_nametoindex;
use p4k_netlink::Netlink;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use sha2::{Digest, Sha256};

use crate::Xdp2Tc;
use crate::abi::Hook;
use crate::error::{Doing, Result};
use crate::kernel::{Features, bpffs, loader, sys};
use crate::net::ethtool::Ethtool;
use crate::net::{Interfaces, Kind};
use crate::offloads::is_transmit_offload;
use crate::sandbox::Namespace;
use crate::shared::SharedMaps;

pub const SPLITTER_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/splitter.o"));
pub const SPLITTER_PROGRAMS: [&str; 3] = [RESUME, COPY, BACK];

const RESUME: &str = "p4k_split_in";
const COPY: &str = "p4k_split_copy";
const BACK: &str = "p4k_split_back";
/// The far end's programs with their priorities. The last come first, since tcx attaches at the front.
const FILTERS: [(Hook, u32, &str); 4] =
    [(Hook::Ingress, 2, BACK), (Hook::Egress, 2, BACK), (Hook::Ingress, 1, RESUME), (Hook::Egress, 1, COPY)];

const NEAR_PREFIX: &str = "p4ks";
const FAR_PREFIX: &str = "p4kr";
const MTU: u32 = 65535;

#[derive(Debug)]
pub struct Splitter {
    /// Holds a folder that is named after the far end's index, with the pins of its programs.
    folder: PathBuf,
    near: String,
    far: String,
    /// The snapshot of the interfaces against which the pair was last checked.
    checked: Option<Arc<Interfaces>>,
}

impl Splitter {
    pub fn new(folder: PathBuf, shared: &SharedMaps) -> Result<Self> {
        let id = shared.id()?;
        Ok(Self {
            folder,
            near: format!("{NEAR_PREFIX}{id:x}"),
            far: format!("{FAR_PREFIX}{id:x}"),
            checked: None,
        })
    }

    /// Creates the pair, or repairs what someone has changed of it.
    pub fn ensure(
        &mut self,
        interfaces: &Arc<Interfaces>,
        shared: &SharedMaps,
        features: Features,
    ) -> Result<()> {
        if self.checked.as_ref().is_some_and(|checked| Arc::ptr_eq(checked, interfaces)) {
            return Ok(());
        }

        if if_nametoindex(&*self.near).is_err() {
            remove_orphans(interfaces);
            let namespace = Namespace::current()?;
            namespace.add_veth(&self.near, &namespace, &self.far, MTU)?;
        }
        let near = if_nametoindex(&*self.near).doing(format_args!("find {}", self.near))?;
        let far = if_nametoindex(&*self.far).doing(format_args!("find {}", self.far))?;

        let mut netlink = Netlink::open()?;
        for name in [&self.near, &self.far] {
            let link = LinkUnspec::new_with_name(name).mtu(MTU).up().build();
            netlink.request(Message::SetLink(link), 0).doing(format_args!("set {name} up"))?;
        }
        turn_offloads_off(&self.near)?;
        self.attach(far, shared, features)?;

        let has_nic = interfaces.iter().any(|interface| interface.kind == Kind::Nic);
        shared.describe_node(near, has_nic)?;
        self.checked = Some(interfaces.clone());
        Ok(())
    }

    pub fn remove(&self) -> Result<()> {
        if_nametoindex(&*self.near).map_or(Ok(()), delete_link)
    }

    /// Attaches this release's programs, replacing those of another release.
    fn attach(&self, far: u32, shared: &SharedMaps, features: Features) -> Result<()> {
        let folder = self.folder.join(far.to_string());
        let build = format!("build-{}", hex::encode(&Sha256::digest(SPLITTER_OBJECT)[..8]));
        if folder.join(&build).exists() {
            return Ok(());
        }

        // Remove the pins of a pair that has been deleted, and the marker of another release's programs.
        for name in bpffs::list(&self.folder)?.into_iter().filter(|name| *name != far.to_string()) {
            bpffs::remove(&self.folder.join(name))?;
        }
        for name in bpffs::list(&folder)?.into_iter().filter(|name| name.starts_with("build-")) {
            bpffs::remove(&folder.join(name))?;
        }
        bpffs::create(&folder)?;

        let open = shared.open_object(SPLITTER_OBJECT, 0, Xdp2Tc::CpuMap, &SPLITTER_PROGRAMS)?;
        let loaded = loader::load(open)?;
        for (hook, priority, name) in FILTERS {
            let program = loaded.program(name)?;
            let pin = folder.join(format!("{hook:?}-{priority}"));

            if pin.exists() {
                let link = sys::pinned(&pin).doing("open a link")?;
                sys::update_link(link.as_fd(), program.as_fd()).doing("update a link")?;
            } else if features.tcx {
                let link = sys::create_link(program.as_fd(), far, hook).doing("attach to tcx")?;
                sys::pin(link.as_fd(), &pin).doing("pin a link")?;
            } else {
                add_filter(program.as_fd(), far, hook, priority)?;
            }
        }

        bpffs::create(&folder.join(build))
    }
}

fn add_filter(program: BorrowedFd, interface: u32, hook: Hook, priority: u32) -> Result<()> {
    let point = if hook == Hook::Egress { TC_EGRESS } else { TC_INGRESS };
    let mut filter = TcHook::new(program);
    filter.ifindex(interface as i32).attach_point(point).handle(1).priority(priority).replace(true);
    filter.create().and_then(|mut filter| filter.attach()).map(drop).doing("add a TC filter")
}

fn turn_offloads_off(interface: &str) -> Result<()> {
    let ethtool = Ethtool::open(interface)?;

    let mut changes = Vec::new();
    for feature in ethtool.features()? {
        if feature.changeable && feature.requested && is_transmit_offload(&feature.name) {
            changes.push((feature.name, false));
        }
    }
    ethtool.set(&changes)
}

fn delete_link(index: u32) -> Result<()> {
    let link = LinkUnspec::new_with_index(index).build();
    Netlink::open()?.request(Message::DelLink(link), 0).map(drop).doing("delete a veth")
}

/// Deletes the pairs of datapaths that are gone, such as that of a process with no pins that was killed.
fn remove_orphans(interfaces: &Interfaces) {
    for interface in interfaces.iter() {
        let Some(id) = interface.name.strip_prefix(NEAR_PREFIX) else { continue };
        let is_pair = interface.peer().is_some_and(|peer| peer.name == format!("{FAR_PREFIX}{id}"));
        let map = u32::from_str_radix(id, 16).map(MapHandle::from_map_id);
        let is_orphan = matches!(map, Ok(Err(error)) if error.kind() == ErrorKind::NotFound);

        if is_pair
            && is_orphan
            && let Err(error) = delete_link(interface.index.0)
        {
            tracing::warn!(interface = interface.name, %error, "cannot remove an abandoned splitter");
        }
    }
}
