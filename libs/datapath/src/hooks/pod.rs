//! The hook inside a pod, which catches the frames that other programs redirect past the node's end of the veth.

use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};

use super::attachment::{self, Method, Site};
use super::owner::Claim;
use crate::abi::Hook;
use crate::error::{Error, Result};
use crate::kernel::bpffs;
use crate::net::namespace::{Finder, run_in};
use crate::net::{IfIndex, Interface};

pub const PROGRAM: &str = "p4k_hook_pod";

/// The far end of one veth.
pub struct PodEnd<'a> {
    /// Holds the pin.
    folder: PathBuf,
    namespace: i32,
    index: IfIndex,
    claim: &'a Claim,
}

/// The folder of a pod's hook, within that of its veth.
pub fn folder(of_veth: &Path) -> PathBuf {
    of_veth.join("pod")
}

impl<'a> PodEnd<'a> {
    pub fn of(interface: &Interface, folder_of_veth: &Path, claim: &'a Claim) -> Result<Self> {
        let far = interface.peer().and_then(|peer| Some((peer.namespace?, peer.index)));
        let (namespace, index) =
            far.ok_or_else(|| Error::Unsupported("it does not lead into a pod".into()))?;
        Ok(Self { folder: folder(folder_of_veth), namespace, index, claim })
    }

    fn site(&self) -> Site<'_> {
        Site { folder: &self.folder, interface: self.index, hook: Hook::Ingress, claim: self.claim }
    }

    fn inside<T: Send>(&self, finder: &mut Finder, work: impl FnOnce(Site) -> Result<T> + Send) -> Result<T> {
        run_in(&finder.open(self.namespace)?, || work(self.site()))?
    }

    pub fn is_attached(&self, method: Method, finder: &mut Finder) -> bool {
        match method {
            // A link knows its interface from anywhere.
            Method::Link => self.site().is_attached(method),
            Method::Filter => self.inside(finder, |site| Ok(site.is_attached(method))).unwrap_or(false),
        }
    }

    /// Attaches the program, or puts it in the place of the one that is attached.
    pub fn attach(&self, method: Method, program: BorrowedFd, finder: &mut Finder) -> Result<()> {
        bpffs::create(&self.folder)?;
        self.inside(finder, |site| match site.method().filter(|&old| site.is_attached(old)) {
            Some(old) => site.replace(old, program),
            None => site.attach(method, program),
        })
    }

    pub fn detach(&self, method: Method, finder: &mut Finder) -> Result<()> {
        match method {
            Method::Link => self.site().detach(method),
            Method::Filter => self.inside(finder, |site| site.detach(method)),
        }
    }

    /// Detaches the hooks of the datapaths that have these ids.
    pub fn evict(&self, datapaths: &[u32], finder: &mut Finder) -> Result<()> {
        self.inside(finder, |site| {
            attachment::evict(site.interface, Hook::Ingress, |id| datapaths.contains(&id)).map(drop)
        })
    }
}
