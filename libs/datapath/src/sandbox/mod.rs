//! Private namespaces and veths, for running pipelines without touching the machine.

mod tap;

use std::fs::{self, File};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, panic, thread};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::net::if_::if_nametoindex;
use nix::sched::{CloneFlags, unshare};
use p4k_netlink::Netlink;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute, State,
};
use rtnetlink::{AddressMessageBuilder, LinkMessageBuilder, LinkUnspec};
pub use tap::Tap;

use crate::error::{Doing, Result};
use crate::net::ethtool::Ethtool;
use crate::net::namespace;

const BPFFS: &str = "/sys/fs/bpf";
/// Where network namespaces have their names.
pub const NAMESPACES: &str = "/run/netns";
const DEFAULT_MTU: u32 = 1500;
const CARRIER_TIMEOUT: Duration = Duration::from_secs(10);

/// Proof that the thread is in private network and mount namespaces. They end with their last thread.
#[derive(Debug)]
pub struct Sandbox(Namespace);

/// A network namespace with its loopback up, and with IPv6 off so that its interfaces send nothing unasked.
#[derive(Debug)]
pub struct Namespace(File);

impl Sandbox {
    /// Moves the calling thread there for good. Threads and processes that it starts later are inside too.
    /// `/run` and `/sys/fs/bpf` are new and empty.
    pub fn enter() -> Result<Self> {
        make_mounts_private()?;
        mount_empty("tmpfs", "/run")?;
        mount_empty("bpf", BPFFS)?;
        fs::create_dir(NAMESPACES).doing(format_args!("create {NAMESPACES}"))?;

        Namespace::enter_new().map(Self)
    }

    /// Like [`Self::enter`], but only `/run/netns` and the `private` folders are new and empty. It has no pin folder.
    pub fn enter_sharing_run(private: &[&str]) -> Result<Self> {
        make_mounts_private()?;
        for folder in [NAMESPACES].iter().chain(private) {
            fs::create_dir_all(folder).doing(format_args!("create {folder}"))?;
            mount_empty("tmpfs", folder)?;
        }

        Namespace::enter_new().map(Self)
    }

    /// The network namespace that the thread has entered.
    pub fn own_namespace(&self) -> &Namespace {
        &self.0
    }

    /// Lets `ip netns exec` know that namespace by this name.
    pub fn name_own_namespace(&self, name: &str) -> Result<()> {
        self.0.run(|| name_current_namespace(name))?
    }

    /// A folder for `Datapath::open`.
    pub fn pin_folder(&self) -> PathBuf {
        Path::new(BPFFS).join("p4k")
    }

    /// A further namespace, which `ip netns exec` knows by this name.
    pub fn namespace(&self, name: &str) -> Result<Namespace> {
        Namespace::create(|| name_current_namespace(name))
    }

    /// Takes the name away, so that the namespace ends with its last user.
    pub fn release(&self, name: &str) -> Result<()> {
        let path = Path::new(NAMESPACES).join(name);
        umount2(&path, MntFlags::MNT_DETACH).doing("unmount a network namespace")?;
        fs::remove_file(&path).doing(format_args!("remove {}", path.display()))
    }

    /// A veth with both ends here, and up.
    pub fn veth(&self, name: &str, peer: &str) -> Result<()> {
        self.veth_with_mtu(name, peer, DEFAULT_MTU)
    }

    pub fn veth_with_mtu(&self, name: &str, peer: &str, mtu: u32) -> Result<()> {
        self.0.add_veth(name, &self.0, peer, mtu)
    }

    /// A veth with its peer in another namespace, and up.
    pub fn veth_into(&self, name: &str, namespace: &Namespace, peer: &str) -> Result<()> {
        self.0.add_veth(name, namespace, peer, DEFAULT_MTU)
    }

    pub fn add_address(&self, interface: &str, address: IpAddr, prefix: u8) -> Result<()> {
        self.0.add_address(interface, address, prefix)
    }
}

fn make_mounts_private() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNS).doing("create a mount namespace")?;
    mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)
        .doing("make the mounts private")
}

fn mount_empty(kind: &str, folder: &str) -> Result<()> {
    mount(Some(kind), folder, Some(kind), MsFlags::empty(), None::<&str>)
        .doing(format_args!("mount {folder}"))
}

fn name_current_namespace(name: &str) -> Result<()> {
    let path = Path::new(NAMESPACES).join(name);
    File::create_new(&path).doing(format_args!("create {}", path.display()))?;

    mount(Some(Namespace::CURRENT), &path, None::<&str>, MsFlags::MS_BIND, None::<&str>)
        .doing("name a network namespace")
}

impl Namespace {
    const CURRENT: &str = "/proc/thread-self/ns/net";

    /// Runs `work` inside. A socket that it opens stays there, whichever thread uses it.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        namespace::run_in(&self.0, work)
    }

    pub fn add_address(&self, interface: &str, address: IpAddr, prefix: u8) -> Result<()> {
        let index = self.run(|| if_nametoindex(interface))?.doing(format_args!("find {interface}"))?;
        let message = match address {
            IpAddr::V4(ip) => {
                AddressMessageBuilder::<std::net::Ipv4Addr>::new().index(index).address(ip, prefix).build()
            }
            IpAddr::V6(ip) => {
                AddressMessageBuilder::<std::net::Ipv6Addr>::new().index(index).address(ip, prefix).build()
            }
        };

        self.request(Message::NewAddress(message), NLM_F_CREATE | NLM_F_EXCL, "add an address").map(drop)
    }

    /// Has the kernel finish checksums and segment GSO packets before they leave this interface.
    pub fn send_wire_frames(&self, interface: &str) -> Result<()> {
        let ethtool = self.run(|| Ethtool::open(interface))??;
        let is_offload = |name: &String| name.starts_with("tx-checksum") || name.contains("segmentation");

        let changeable = ethtool.features()?.into_iter().filter(|feature| feature.changeable);
        let offloads = changeable.map(|feature| feature.name).filter(is_offload);
        ethtool.set(&Vec::from_iter(offloads.map(|name| (name, false))))
    }

    /// A veth with its peer in `namespace`, and up.
    pub fn add_veth(&self, name: &str, namespace: &Self, peer: &str, mtu: u32) -> Result<()> {
        let far = LinkUnspec::new_with_name(peer).mtu(mtu).setns_by_fd(namespace.0.as_raw_fd()).build();
        let near = LinkMessageBuilder::<LinkUnspec>::new_with_info_kind(InfoKind::Veth)
            .name(name.to_owned())
            .mtu(mtu)
            .set_info_data(InfoData::Veth(InfoVeth::Peer(far)));
        self.request(Message::NewLink(near.build()), NLM_F_CREATE | NLM_F_EXCL, "create a veth")?;

        let ends = [(self, name), (namespace, peer)];
        ends.iter().for_each(|(namespace, name)| namespace.generate_no_address(name));
        ends.iter().try_for_each(|(namespace, name)| namespace.set_up(name))?;
        ends.iter().try_for_each(|(namespace, name)| namespace.wait_for_carrier(name))
    }

    pub(crate) fn of(file: File) -> Self {
        Self(file)
    }

    pub(crate) fn current() -> Result<Self> {
        File::open(Self::CURRENT).map(Self).doing("open the network namespace")
    }

    /// Runs `first` in the new namespace.
    pub(crate) fn create(first: impl FnOnce() -> Result<()> + Send) -> Result<Self> {
        let create = || Self::enter_new().and_then(|namespace| first().map(|()| namespace));
        thread::scope(|scope| scope.spawn(create).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
    }

    fn enter_new() -> Result<Self> {
        unshare(CloneFlags::CLONE_NEWNET).doing("create a network namespace")?;
        match fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1") {
            // In a container `/proc/sys` is read-only, and `add_veth` alone keeps IPv6 quiet.
            Err(error)
                if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ReadOnlyFilesystem) => {}
            result => result.doing("turn IPv6 off")?,
        }

        let namespace = Self::current()?;
        namespace.set_up("lo")?;
        Ok(namespace)
    }

    /// This fails only where there is no IPv6.
    fn generate_no_address(&self, name: &str) {
        let mut link = LinkUnspec::new_with_name(name).build();
        let ipv6 = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        link.attributes.push(LinkAttribute::AfSpecUnspec(vec![ipv6]));
        self.request(Message::SetLink(link), 0, "turn IPv6 addresses off").ok();
    }

    fn set_up(&self, name: &str) -> Result<()> {
        self.request(Message::SetLink(LinkUnspec::new_with_name(name).up().build()), 0, "set a link up")
            .map(drop)
    }

    /// Until the kernel has noticed the carrier, which it does in the background, a device drops what it sends.
    fn wait_for_carrier(&self, name: &str) -> Result<()> {
        let deadline = Instant::now() + CARRIER_TIMEOUT;
        let is_up = |reply: &Message| match reply {
            Message::NewLink(link) => link.attributes.contains(&LinkAttribute::OperState(State::Up)),
            _ => false,
        };
        let query = Message::GetLink(LinkUnspec::new_with_name(name).build());

        while !self.request(query.clone(), 0, "look up a link")?.iter().any(is_up) {
            if Instant::now() > deadline {
                return Err(io::Error::from(io::ErrorKind::TimedOut)).doing(format_args!("bring {name} up"));
            }
            thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    fn request(&self, message: Message, flags: u16, action: &str) -> Result<Vec<Message>> {
        self.run(Netlink::open)??.request(message, flags).doing(action)
    }
}
