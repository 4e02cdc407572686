//! Tells whose a hook program is: ours, another running p4k's, or left by one whose pins are out of sight.
//!
//! A hook uses its datapath's `p4k_entries`, and a running datapath holds a socket named after that map's id.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use libbpf_rs::{MapCore, MapHandle, ProgramHandle};

use crate::error::{Doing, Result};
use crate::kernel::sys;
use crate::shared::ENTRIES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Us,
    Abandoned,
    Other,
}

#[derive(Debug)]
pub struct Claim {
    entries: u32,
    _socket: Option<UnixDatagram>,
}

impl Claim {
    pub fn on(entries: &MapHandle) -> Result<Self> {
        let entries = entries.info().doing("identify a map")?.info.id;
        Ok(Self { entries, _socket: bind(entries).ok() })
    }

    pub fn owner(&self, program: u32) -> Owner {
        datapath_of(program).map_or(Owner::Other, |datapath| self.owner_of_datapath(datapath))
    }

    /// Only in the node's network namespace does this tell a running datapath from one that is not.
    pub fn owner_of_datapath(&self, datapath: u32) -> Owner {
        if datapath == self.entries {
            return Owner::Us;
        }
        let is_running = bind(datapath).is_err_and(|error| error.kind() == ErrorKind::AddrInUse);
        if is_running { Owner::Other } else { Owner::Abandoned }
    }
}

fn bind(entries: u32) -> std::io::Result<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!("p4k/{entries}"))?)
}

/// The id of the `p4k_entries` that a hook program uses.
pub fn datapath_of(program: u32) -> Option<u32> {
    let program = ProgramHandle::from_prog_id(program).ok()?;
    let is_entries = |id: &u32| MapHandle::from_map_id(*id).is_ok_and(|map| map.name() == ENTRIES);
    let is_hook = program.name().to_string_lossy().starts_with("p4k_hook_");
    sys::maps_of_program(program.as_fd()).ok().filter(|_| is_hook)?.into_iter().find(is_entries)
}
