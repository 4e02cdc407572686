//! One hook program on one interface, and the pin that stands for it.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};

use super::clsact;
use super::owner::{Claim, Owner};
use crate::abi::Hook;
use crate::error::{Doing, Result};
use crate::kernel::{bpffs, sys};
use crate::net::{IfIndex, Interface};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// A pinned link: XDP or tcx.
    Link,
    /// A clsact filter, which outlives its pin, an empty folder.
    Filter,
}

#[derive(Clone, Copy, Debug)]
pub struct Site<'a> {
    pub folder: &'a Path,
    pub interface: IfIndex,
    pub hook: Hook,
    pub claim: &'a Claim,
}

impl Site<'_> {
    fn pin(&self) -> PathBuf {
        self.folder.join(self.hook.program())
    }

    /// How the hook was attached, if it ever was.
    pub fn method(&self) -> Option<Method> {
        let pin = self.pin().metadata().ok()?;
        Some(if pin.is_dir() { Method::Filter } else { Method::Link })
    }

    /// False if the interface has gone, or someone has detached the hook.
    pub fn is_attached(&self, method: Method) -> bool {
        match method {
            Method::Link => sys::pinned(&self.pin())
                .and_then(|link| sys::link_info(link.as_fd()))
                .is_ok_and(|link| link.interface == self.interface.0),
            Method::Filter => clsact::find(self.interface, self.hook, self.claim).is_some(),
        }
    }

    pub fn attach(&self, method: Method, program: BorrowedFd) -> Result<()> {
        bpffs::remove(&self.pin())?;
        match method {
            Method::Link => {
                let action = if self.hook == Hook::Xdp { "attach in native XDP" } else { "attach to tcx" };
                let link = sys::create_link(program, self.interface.0, self.hook).doing(action)?;
                sys::pin(link.as_fd(), &self.pin()).doing("pin a link")
            }
            Method::Filter => bpffs::create(&self.pin()).and_then(|()| self.replace(method, program)),
        }
    }

    /// Swaps the program of an attached hook, with no gap.
    pub fn replace(&self, method: Method, program: BorrowedFd) -> Result<()> {
        match method {
            Method::Link => sys::pinned(&self.pin())
                .and_then(|link| sys::update_link(link.as_fd(), program))
                .doing("update a link"),
            Method::Filter => clsact::attach(program, self.interface, self.hook, self.folder, self.claim),
        }
    }

    pub fn detach(&self, method: Method) -> Result<()> {
        match method {
            Method::Link => sys::pinned(&self.pin())
                .and_then(|link| sys::detach_link(link.as_fd()))
                .doing("detach a link")?,
            Method::Filter => clsact::detach(self.interface, self.hook, self.folder, self.claim)?,
        }
        bpffs::remove(&self.pin())
    }
}

/// Detaches the hooks that a datapath left behind when its pins were hidden. Returns whether there were any.
pub fn evict_abandoned(interface: &Interface, claim: &Claim) -> Result<bool> {
    let abandoned = |program: u32| claim.owner(program) == Owner::Abandoned;
    let tcx = [Hook::Ingress, Hook::Egress]
        .map(|hook| sys::tcx_programs(interface.index.0, hook).unwrap_or_default());
    let in_tcx = tcx.into_iter().flatten().filter(|&(program, _)| abandoned(program));
    let mut links: Vec<_> = in_tcx.filter_map(|(_, link)| sys::link_by_id(link).ok()).collect();
    if let Some(program) = interface.xdp_program.filter(|&program| abandoned(program)) {
        let all = sys::link_ids().filter_map(|id| sys::link_by_id(id).ok());
        links.extend(
            all.filter(|link| sys::link_info(link.as_fd()).is_ok_and(|info| info.program == program)),
        );
    }
    for link in &links {
        tracing::warn!(interface = interface.name, "detaching a hook whose pins are out of sight");
        sys::detach_link(link.as_fd()).doing("detach an abandoned hook")?;
    }
    Ok(!links.is_empty())
}
