//! Loads this release's hook programs, and marks the interfaces that run them, so that an upgrade finds the rest.

use std::path::Path;
use std::sync::LazyLock;

use sha2::{Digest, Sha256};

use crate::Xdp2Tc;
use crate::error::Result;
use crate::kernel::{Features, bpffs, loader};
use crate::shared::{HOOKS_OBJECT, SharedMaps};

/// The name of the marker, an empty folder.
static BUILD: LazyLock<String> =
    LazyLock::new(|| format!("build-{}", hex::encode(&Sha256::digest(HOOKS_OBJECT)[..8])));

/// Loads `programs` for the interface with this slot.
pub fn load(shared: &SharedMaps, slot: u32, features: Features, programs: &[&str]) -> Result<loader::Loaded> {
    let xdp2tc = if features.xdp_meta { Xdp2Tc::Meta } else { Xdp2Tc::CpuMap };
    loader::load(shared.open_object(HOOKS_OBJECT, slot, xdp2tc, programs)?)
}

/// Notes that the hooks whose pins are in `folder` are this release's.
pub fn mark(folder: &Path) -> Result<()> {
    for name in bpffs::list(folder)?.into_iter().filter(|name| name.starts_with("build-")) {
        bpffs::remove(&folder.join(name))?;
    }
    bpffs::create(&folder.join(&*BUILD))
}

pub fn is_marked(folder: &Path) -> bool {
    folder.join(&*BUILD).exists()
}
