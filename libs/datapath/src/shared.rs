//! The maps that all hooks and pipelines of a node share.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;

use libbpf_rs::libbpf_sys::BPF_F_XDP_HAS_FRAGS;
use libbpf_rs::{MapCore, MapHandle, OpenObject, ProgramType};
use serde::{Deserialize, Serialize};

use crate::Xdp2Tc;
use crate::abi::{Config, DIRECT_PROGRAMS, Hook, InterfaceRecord, MAX_HOPS, MAX_INTERFACES};
use crate::bits::pair;
use crate::error::{Doing, Error, Result};
use crate::kernel::loader::{self, Maps};
use crate::kernel::{WordArray, blob, bpffs, maps, sys};

/// The version of the names and contents of all pins.
pub const FORMAT_VERSION: u32 = 2;

pub const HOOKS_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/hooks.o"));
pub const ENTRIES: &str = "p4k_entries";
pub const HOPS: &str = "p4k_hops";
pub const HOOKED: &str = "p4k_hooked";
pub const BATCH_PROGRAMS: &str = "p4k_batch_progs";
pub const XDP_PROGRAMS: &str = "p4k_xdp_progs";
pub const TC_PROGRAMS: &str = "p4k_tc_progs";

const NODE: &str = "p4k_node";
const RETIRED_XDP: &str = "p4k_retired_xdp";
const RETIRED_TC: &str = "p4k_retired_tc";
const MAPS: &str = "maps";
const FORMAT: &str = "format";
const SECRET: &str = "secret";

/// Written last and removed first: without it, a folder holds only the remains of an interrupted run.
#[derive(Serialize, Deserialize)]
struct PinFormat {
    version: u32,
    /// Whether XDP programs are loaded with `BPF_F_XDP_HAS_FRAGS`. All programs of one program array must agree
    /// on it, so pins that were migrated from format 1 never have it.
    #[serde(default)]
    multi_buffer_xdp: bool,
}

#[derive(Debug)]
pub struct SharedMaps {
    secret: u64,
    maps: Maps,
    entries: WordArray,
    hops: WordArray,
    hooked: WordArray,
    node: WordArray,
    pub multi_buffer_xdp: bool,
    /// These two take the place of a freed pipeline's programs; see `uninstall`.
    retired_xdp: OwnedFd,
    retired_tc: OwnedFd,
}

impl SharedMaps {
    pub fn create(folder: &Path) -> Result<Self> {
        let config = Config { secret: rand::random(), slot: 0, xdp2tc: Xdp2Tc::CpuMap };
        bpffs::remove(folder)?;
        bpffs::create(&folder.join(MAPS))?;

        let mut open = loader::open(HOOKS_OBJECT, config, &[RETIRED_XDP, RETIRED_TC])?;
        allow_multi_buffer(&mut open);
        let loaded = loader::load(open)?;

        loaded.pin_maps(&folder.join(MAPS), |_| true)?;
        WordArray::create(ENTRIES, MAX_INTERFACES * Hook::ALL.len() as u32)?.pin(folder)?;
        WordArray::create(HOPS, MAX_HOPS)?.pin(folder)?;
        add_format_2_words(folder)?;
        for name in [RETIRED_XDP, RETIRED_TC] {
            sys::pin(loaded.program(name)?.as_fd(), &folder.join(name)).doing(format_args!("pin {name}"))?;
        }

        blob::write_json(&folder.join(SECRET), &config.secret)?;
        Self::finish(folder, true)
    }

    /// Opens the pins of an earlier process. Incomplete ones are removed.
    pub fn adopt(folder: &Path) -> Result<Option<Self>> {
        match blob::read_json(&folder.join(FORMAT))? {
            None => bpffs::remove(folder).map(|()| None),
            Some(PinFormat { version, .. }) if version > FORMAT_VERSION => {
                Err(Error::TooNew { folder: folder.to_owned(), found: version, known: FORMAT_VERSION })
            }
            Some(PinFormat { version: 1, .. }) => Self::migrate_from_format_1(folder).map(Some),
            Some(format) => Self::open(folder, format.multi_buffer_xdp).map(Some),
        }
    }

    /// Adds what format 1 lacks. Nothing that runs is touched, and an interrupted migration can be repeated.
    fn migrate_from_format_1(folder: &Path) -> Result<Self> {
        let config = Config { secret: 0, slot: 0, xdp2tc: Xdp2Tc::CpuMap };
        let pinned = bpffs::list(&folder.join(MAPS))?;

        let loaded = loader::load(loader::open(HOOKS_OBJECT, config, &[])?)?;
        loaded.pin_maps(&folder.join(MAPS), |name| pinned.iter().all(|known| known != name))?;
        add_format_2_words(folder)?;
        Self::finish(folder, false)
    }

    fn finish(folder: &Path, multi_buffer_xdp: bool) -> Result<Self> {
        blob::write_json(&folder.join(FORMAT), &PinFormat { version: FORMAT_VERSION, multi_buffer_xdp })?;
        Self::open(folder, multi_buffer_xdp)
    }

    pub fn remove(folder: &Path) -> Result<()> {
        bpffs::remove(&folder.join(FORMAT))?;
        // The kernel empties the program arrays next, which is slow while programs that jump into them linger.
        maps::grace_period()?;
        bpffs::remove(folder)
    }

    fn open(folder: &Path, multi_buffer_xdp: bool) -> Result<Self> {
        let secret = blob::read_json(&folder.join(SECRET))?.ok_or_else(|| Error::Lacks(SECRET.into()))?;
        let maps_folder = folder.join(MAPS);
        let open = |name: String| maps::open(&maps_folder.join(&name)).map(|map| (name, map));
        let program = |name| sys::pinned(&folder.join(name)).doing(format_args!("open {name}"));

        Ok(Self {
            secret,
            entries: WordArray::open(folder, ENTRIES)?,
            hops: WordArray::open(folder, HOPS)?,
            hooked: WordArray::open(folder, HOOKED)?,
            node: WordArray::open(folder, NODE)?,
            multi_buffer_xdp,
            retired_xdp: program(RETIRED_XDP)?,
            retired_tc: program(RETIRED_TC)?,
            maps: bpffs::list(&maps_folder)?.into_iter().map(open).collect::<Result<_>>()?,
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

        for (name, map) in &self.maps {
            loader::share_if_present(&mut open, name, map)?;
        }
        self.hops.bind(&mut open)?;
        // An object of format 1 does not have this one.
        self.node.bind_if_present(&mut open)?;
        if object == HOOKS_OBJECT {
            self.entries.bind(&mut open)?;
            self.hooked.bind(&mut open)?;
        }

        if self.multi_buffer_xdp {
            allow_multi_buffer(&mut open);
        }
        Ok(open)
    }

    /// The id of a map that exists for as long as these pins or their hooks do.
    pub fn id(&self) -> Result<u32> {
        Ok(self.entries.map().info().doing("identify a map")?.info.id)
    }

    /// Writes the `struct p4k_node`.
    pub fn describe_node(&self, splitter: u32, has_nic: bool) -> Result<()> {
        self.node.write(0, &[pair(splitter, has_nic.into())])
    }

    /// Puts a program into one of the program arrays, where tail calls find it.
    pub fn install(&self, array: &str, slot: u32, program: BorrowedFd) -> Result<()> {
        maps::write(self.map(array)?, slot, &program.as_raw_fd().to_ne_bytes())
    }

    /// Frees the programs of the pipeline version with this slot.
    pub fn uninstall(&self, slot: u32) -> Result<()> {
        for (array, stand_in) in [(XDP_PROGRAMS, &self.retired_xdp), (TC_PROGRAMS, &self.retired_tc)] {
            // Emptying a slot makes the kernel wait a grace period for each direct jump to it, in every hook.
            if slot < DIRECT_PROGRAMS {
                self.install(array, slot, stand_in.as_fd())?;
            } else {
                maps::delete(self.map(array)?, &slot.to_ne_bytes())?;
            }
        }

        maps::delete(self.map(BATCH_PROGRAMS)?, &slot.to_ne_bytes())?;
        maps::delete(self.map(TC_PROGRAMS)?, &(slot + 1).to_ne_bytes())
    }
}

fn add_format_2_words(folder: &Path) -> Result<()> {
    for (name, count) in [(HOOKED, MAX_INTERFACES * InterfaceRecord::WORDS), (NODE, 1)] {
        if !folder.join(name).exists() {
            WordArray::create(name, count)?.pin(folder)?;
        }
    }
    Ok(())
}

/// Lets drivers give the object's XDP programs frames of several buffers.
fn allow_multi_buffer(open: &mut OpenObject) {
    for mut program in open.progs_mut().filter(|program| program.prog_type() == ProgramType::Xdp) {
        program.set_flags(BPF_F_XDP_HAS_FRAGS);
    }
}
