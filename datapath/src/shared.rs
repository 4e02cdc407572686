//! The maps that all hooks and pipelines of a node share.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;

use libbpf_rs::{MapHandle, OpenObject};
use serde::{Deserialize, Serialize};

use crate::Xdp2Tc;
use crate::abi::{Config, DIRECT_PROGRAMS, Hook, MAX_HOPS, MAX_INTERFACES};
use crate::error::{Doing, Error, Result};
use crate::kernel::loader::{self, Maps};
use crate::kernel::{Words, blob, bpffs, maps, sys};

/// Covers the names and contents of all pins.
pub const FORMAT_VERSION: u32 = 1;

pub const HOOKS_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/hooks.o"));
pub const ENTRIES: &str = "p4k_entries";
pub const HOPS: &str = "p4k_hops";
pub const XDP_PROGRAMS: &str = "p4k_xdp_progs";
pub const TC_PROGRAMS: &str = "p4k_tc_progs";

const RETIRED_XDP: &str = "p4k_retired_xdp";
const RETIRED_TC: &str = "p4k_retired_tc";
const MAPS: &str = "maps";
const FORMAT: &str = "format";
const SECRET: &str = "secret";

/// Written last and removed first: without it, a folder holds only the remains of an interrupted run.
#[derive(Serialize, Deserialize)]
struct Format {
    version: u32,
}

#[derive(Debug)]
pub struct Shared {
    secret: u64,
    maps: Maps,
    entries: Words,
    hops: Words,
    retired_xdp: OwnedFd,
    retired_tc: OwnedFd,
}

impl Shared {
    pub fn create(folder: &Path) -> Result<Self> {
        let config = Config { secret: rand::random(), slot: 0, xdp2tc: Xdp2Tc::CpuMap };
        bpffs::remove(folder)?;
        bpffs::create(&folder.join(MAPS))?;
        let loaded = loader::load(loader::open(HOOKS_OBJECT, config, &[RETIRED_XDP, RETIRED_TC])?)?;
        loaded.pin_maps(&folder.join(MAPS), |_| true)?;
        Words::create(ENTRIES, MAX_INTERFACES * Hook::ALL.len() as u32)?.pin(folder)?;
        Words::create(HOPS, MAX_HOPS)?.pin(folder)?;
        for name in [RETIRED_XDP, RETIRED_TC] {
            sys::pin(loaded.program(name)?.as_fd(), &folder.join(name)).doing(format_args!("pin {name}"))?;
        }
        blob::write_json(&folder.join(SECRET), &config.secret)?;
        blob::write_json(&folder.join(FORMAT), &Format { version: FORMAT_VERSION })?;
        Self::open(folder)
    }

    pub fn adopt(folder: &Path) -> Result<Option<Self>> {
        match blob::read_json(&folder.join(FORMAT))? {
            None => bpffs::remove(folder).map(|()| None),
            Some(Format { version }) if version > FORMAT_VERSION => {
                Err(Error::TooNew { folder: folder.to_owned(), found: version, known: FORMAT_VERSION })
            }
            Some(_) => Self::open(folder).map(Some),
        }
    }

    pub fn remove(folder: &Path) -> Result<()> {
        bpffs::remove(&folder.join(FORMAT))?;
        // The kernel empties the program arrays next, which is slow while programs that jump into them linger.
        maps::grace_period()?;
        bpffs::remove(folder)
    }

    fn open(folder: &Path) -> Result<Self> {
        let secret = blob::read_json(&folder.join(SECRET))?.ok_or_else(|| Error::Lacks(SECRET.into()))?;
        let open = |name: String| maps::open(&folder.join(MAPS).join(&name)).map(|map| (name, map));
        let program = |name| sys::pinned(&folder.join(name)).doing(format_args!("open {name}"));
        Ok(Self {
            secret,
            entries: Words::open(folder, ENTRIES)?,
            hops: Words::open(folder, HOPS)?,
            retired_xdp: program(RETIRED_XDP)?,
            retired_tc: program(RETIRED_TC)?,
            maps: bpffs::list(&folder.join(MAPS))?.into_iter().map(open).collect::<Result<_>>()?,
        })
    }

    fn map(&self, name: &str) -> Result<&MapHandle> {
        self.maps.get(name).ok_or_else(|| Error::Lacks(format!("map {name}")))
    }

    /// Opens an object so that it uses these maps.
    pub fn open_object(
        &self,
        object: &[u8],
        slot: u32,
        xdp2tc: Xdp2Tc,
        programs: &[&str],
    ) -> Result<OpenObject> {
        let mut open = loader::open(object, Config { secret: self.secret, slot, xdp2tc }, programs)?;
        self.maps.iter().try_for_each(|(name, map)| loader::offer(&mut open, name, map).map(drop))?;
        self.hops.bind(&mut open)?;
        if object == HOOKS_OBJECT {
            self.entries.bind(&mut open)?;
        }
        Ok(open)
    }

    pub fn install(&self, array: &str, slot: u32, program: BorrowedFd) -> Result<()> {
        maps::write(self.map(array)?, slot, &program.as_raw_fd().to_ne_bytes())
    }

    /// Frees the programs of the pipeline version with this slot.
    pub fn vacate(&self, slot: u32) -> Result<()> {
        for (array, stand_in) in [(XDP_PROGRAMS, &self.retired_xdp), (TC_PROGRAMS, &self.retired_tc)] {
            // Emptying a slot makes the kernel wait a grace period for each direct jump to it, in every hook.
            if slot < DIRECT_PROGRAMS {
                self.install(array, slot, stand_in.as_fd())?;
            } else {
                maps::delete(self.map(array)?, &slot.to_ne_bytes())?;
            }
        }
        maps::delete(self.map(TC_PROGRAMS)?, &(slot + 1).to_ne_bytes())
    }
}
