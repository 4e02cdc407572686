//! The hook inside a pod, which catches the frames that other programs redirect past the node's end of the veth.

use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};

use super::attachment::{self, AttachMethod, AttachPoint};
use super::owner::DatapathIdentity;
use crate::abi::Hook;
use crate::error::{Error, Result};
use crate::kernel::bpffs;
use crate::net::namespace::{NamespaceFinder, run_in};
use crate::net::{IfIndex, Interface};

pub const PROGRAM: &str = "p4k_hook_pod";

/// The far end of one veth.
pub struct PodEnd<'a> {
    /// Holds the pin.
    folder: PathBuf,
    namespace: i32,
    index: IfIndex,
    identity: &'a DatapathIdentity,
}

/// The folder of a pod's hook, within that of its veth.
pub fn folder(of_veth: &Path) -> PathBuf {
    of_veth.join("pod")
}

impl<'a> PodEnd<'a> {
    pub fn of(interface: &Interface, folder_of_veth: &Path, identity: &'a DatapathIdentity) -> Result<Self> {
        let far = interface.peer().and_then(|peer| Some((peer.namespace?, peer.index)));
        let (namespace, index) =
            far.ok_or_else(|| Error::Unsupported("it does not lead into a pod".into()))?;
        Ok(Self { folder: folder(folder_of_veth), namespace, index, identity })
    }

    fn attach_point(&self) -> AttachPoint<'_> {
        AttachPoint {
            folder: &self.folder,
            interface: self.index,
            hook: Hook::Ingress,
            identity: self.identity,
        }
    }

    /// Runs `work` in the pod's network namespace.
    fn inside<T: Send>(
        &self,
        finder: &mut NamespaceFinder,
        work: impl FnOnce(AttachPoint) -> Result<T> + Send,
    ) -> Result<T> {
        run_in(&finder.open(self.namespace)?, || work(self.attach_point()))?
    }

    pub fn is_attached(&self, method: AttachMethod, finder: &mut NamespaceFinder) -> bool {
        match method {
            // A link can be queried from any namespace.
            AttachMethod::Link => self.attach_point().is_attached(method),
            AttachMethod::Filter => {
                self.inside(finder, |attach_point| Ok(attach_point.is_attached(method))).unwrap_or(false)
            }
        }
    }

    /// Attaches the program, or puts it in the place of the one that is attached.
    pub fn attach(
        &self,
        method: AttachMethod,
        program: BorrowedFd,
        finder: &mut NamespaceFinder,
    ) -> Result<()> {
        bpffs::create(&self.folder)?;
        self.inside(finder, |attach_point| {
            match attach_point.method().filter(|&old| attach_point.is_attached(old)) {
                Some(old) => attach_point.replace(old, program),
                None => attach_point.attach(method, program),
            }
        })
    }

    pub fn detach(&self, method: AttachMethod, finder: &mut NamespaceFinder) -> Result<()> {
        match method {
            AttachMethod::Link => self.attach_point().detach(method),
            AttachMethod::Filter => self.inside(finder, |attach_point| attach_point.detach(method)),
        }
    }

    /// Detaches the hooks of the datapaths that have these ids.
    pub fn evict(&self, datapaths: &[u32], finder: &mut NamespaceFinder) -> Result<()> {
        self.inside(finder, |attach_point| {
            attachment::evict(attach_point.interface, Hook::Ingress, |id| datapaths.contains(&id)).map(drop)
        })
    }
}
