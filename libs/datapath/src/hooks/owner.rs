//! Tells who owns a hook program: this datapath, someone else, or a datapath that no longer runs.
//!
//! A datapath's id is the id of its map `p4k_entries`, which all its hooks use. While it runs, it holds the
//! abstract Unix socket `p4k/ID`. If that name is free, the hook is abandoned.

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

/// This datapath's id, and the socket that shows others that it runs.
#[derive(Debug)]
pub struct DatapathIdentity {
    entries: u32,
    _socket: Option<UnixDatagram>,
}

impl DatapathIdentity {
    pub fn of(entries: &MapHandle) -> Result<Self> {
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
