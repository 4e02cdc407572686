//! One hook program on one interface, and the pin that stands for it.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};

use libbpf_rs::libbpf_sys::BPF_PROG_TYPE_SCHED_CLS;

use super::clsact;
use super::owner::{self, DatapathIdentity, Owner};
use super::tc_programs::{self, Location, TcProgram};
use crate::abi::Hook;
use crate::error::{Doing, Error, Result};
use crate::kernel::{assembly, bpffs, sys};
use crate::net::{IfIndex, Interface};

/// `TCX_NEXT`: run the next program.
const TC_NEXT: i32 = -1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AttachMethod {
    /// A pinned link: XDP or tcx.
    Link,
    /// A clsact filter, which outlives its pin, an empty folder.
    Filter,
}

/// One hook of one interface, with the folder that holds its pin.
#[derive(Clone, Copy, Debug)]
pub struct AttachPoint<'a> {
    pub folder: &'a Path,
    pub interface: IfIndex,
    pub hook: Hook,
    pub identity: &'a DatapathIdentity,
}

impl AttachPoint<'_> {
    fn pin(&self) -> PathBuf {
        self.folder.join(self.hook.program())
    }

    /// How the hook was attached, if it ever was.
    pub fn method(&self) -> Option<AttachMethod> {
        let pin = self.pin().metadata().ok()?;
        Some(if pin.is_dir() { AttachMethod::Filter } else { AttachMethod::Link })
    }

    /// False if the interface has gone, or someone has detached the hook.
    pub fn is_attached(&self, method: AttachMethod) -> bool {
        match method {
            AttachMethod::Link => sys::pinned(&self.pin())
                .and_then(|link| sys::link_info(link.as_fd()))
                .is_ok_and(|link| link.interface == self.interface.0),
            AttachMethod::Filter => clsact::find(self.interface, self.hook, self.identity).is_some(),
        }
    }

    pub fn attach(&self, method: AttachMethod, program: BorrowedFd) -> Result<()> {
        bpffs::remove(&self.pin())?;
        match method {
            AttachMethod::Link => {
                let action = if self.hook == Hook::Xdp { "attach in native XDP" } else { "attach to tcx" };
                let link = sys::create_link(program, self.interface.0, self.hook).doing(action)?;
                sys::pin(link.as_fd(), &self.pin()).doing("pin a link")
            }
            AttachMethod::Filter => {
                bpffs::create(&self.pin())?;
                clsact::attach(program, self.interface, self.hook, self.folder, self.identity)
            }
        }
    }

    /// Swaps the program of an attached hook, with no gap.
    pub fn replace(&self, method: AttachMethod, program: BorrowedFd) -> Result<()> {
        match method {
            AttachMethod::Link => sys::pinned(&self.pin())
                .and_then(|link| sys::update_link(link.as_fd(), program))
                .doing("update a link"),
            AttachMethod::Filter => clsact::replace(program, self.interface, self.hook, self.identity),
        }
    }

    /// Whether someone else's program runs before the hook, and so could keep frames from it.
    pub fn is_overtaken(&self, method: AttachMethod) -> bool {
        let attached = match method {
            _ if self.hook == Hook::Xdp => return false,
            AttachMethod::Link => tc_programs::in_tcx(self.interface, self.hook),
            AttachMethod::Filter => tc_programs::all(self.interface, self.hook).unwrap_or_default(),
        };
        if attached.len() < 2 {
            return false;
        }

        let is_ours = |it: &TcProgram| it.program.is_some_and(|id| self.identity.owner(id) == Owner::Us);
        attached.iter().take_while(|it| !is_ours(it)).any(TcProgram::is_foreign)
    }

    /// Attaches `program`, which must be a new one, ahead of all others, and detaches the old hook.
    pub fn move_to_front(&self, method: AttachMethod, program: BorrowedFd) -> Result<()> {
        match method {
            AttachMethod::Link => self.move_link_to_front(program)?,
            AttachMethod::Filter => {
                clsact::attach(program, self.interface, self.hook, self.folder, self.identity)?
            }
        }

        if self.is_overtaken(method) {
            return Err(Error::Unsupported(
                "another TC filter runs first, at a priority that leaves no room before it; give it a later one".into(),
            ));
        }
        Ok(())
    }

    /// Attaching and detaching take milliseconds, during which frames would meet the chain twice. Swapping a
    /// link's program takes microseconds, so the two links come and go with programs that do nothing.
    fn move_link_to_front(&self, program: BorrowedFd) -> Result<()> {
        let idle = || {
            assembly::load(BPF_PROG_TYPE_SCHED_CLS, &assembly::returning(TC_NEXT)).doing("load a BPF program")
        };
        let first_idle = idle()?;
        let second_idle = idle()?;
        let old = sys::pinned(&self.pin()).doing("open a link")?;
        let new = sys::create_link(first_idle.as_fd(), self.interface.0, self.hook).doing("attach to tcx")?;

        let draft = self.folder.join("draft");
        bpffs::remove(&draft)?;
        sys::pin(new.as_fd(), &draft).doing("pin a link")?;

        sys::update_link(new.as_fd(), program).doing("update a link")?;
        sys::update_link(old.as_fd(), second_idle.as_fd()).doing("update a link")?;

        std::fs::rename(&draft, self.pin()).doing("replace a pin")?;
        sys::detach_link(old.as_fd()).doing("detach a link")
    }

    pub fn detach(&self, method: AttachMethod) -> Result<()> {
        match method {
            AttachMethod::Link => sys::pinned(&self.pin())
                .and_then(|link| sys::detach_link(link.as_fd()))
                .doing("detach a link")?,
            AttachMethod::Filter => clsact::detach(self.interface, self.hook, self.folder, self.identity)?,
        }
        bpffs::remove(&self.pin())
    }
}

/// Detaches the hooks of datapaths that no longer run and whose pins are in another mount. Returns their ids.
pub fn evict_abandoned(interface: &Interface, identity: &DatapathIdentity) -> Result<Vec<u32>> {
    let is_abandoned = |datapath: u32| identity.owner_of_datapath(datapath) == Owner::Abandoned;
    let mut datapaths = evict(interface.index, Hook::Ingress, is_abandoned)?;
    datapaths.extend(evict(interface.index, Hook::Egress, is_abandoned)?);

    if let Some(program) = interface.xdp_program
        && let Some(datapath) = owner::datapath_of(program).filter(|&id| is_abandoned(id))
    {
        for link in sys::link_ids().filter_map(|id| sys::link_by_id(id).ok()) {
            if sys::link_info(link.as_fd()).is_ok_and(|info| info.program == program) {
                sys::detach_link(link.as_fd()).doing("detach an abandoned hook")?;
                datapaths.push(datapath);
            }
        }
    }

    if !datapaths.is_empty() {
        tracing::warn!(interface = interface.name, "detached hooks whose pins are out of sight");
    }
    Ok(datapaths)
}

/// Detaches the TC hooks of the datapaths that `is_unwanted` accepts. Returns each detached hook's datapath id.
pub fn evict(interface: IfIndex, hook: Hook, is_unwanted: impl Fn(u32) -> bool) -> Result<Vec<u32>> {
    let mut datapaths = Vec::new();
    for tc_program in tc_programs::all(interface, hook)? {
        let Some(datapath) = tc_program.program.and_then(owner::datapath_of).filter(|&id| is_unwanted(id))
        else {
            continue;
        };

        match tc_program.location {
            Location::Filter(position) => clsact::delete(interface, hook, position)?,
            Location::Tcx(link) => sys::link_by_id(link)
                .and_then(|link| sys::detach_link(link.as_fd()))
                .doing("detach an abandoned hook")?,
        }
        datapaths.push(datapath);
    }
    Ok(datapaths)
}
