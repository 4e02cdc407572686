//! What a BPF object says of itself, beyond its artifact's traits.

use libbpf_rs::OpenObject;
use p4k_artifact::Artifact;
use serde::{Deserialize, Serialize};

use crate::Xdp2Tc;
use crate::abi::Config;
use crate::bits::word;
use crate::error::Result;
use crate::kernel::loader;

const TRAITS_SECTION: &str = ".rodata.traits";
/// Of `enum p4k_traits`.
const FORWARDS: u32 = 1;

/// The default is that of an object of format 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectTraits {
    /// It gives wire results for batches, unfinished checksums and XDP's jumbo frames.
    pub handles_offloads: bool,
    /// It may send a frame to a port of its choice.
    pub forwards: bool,
}

impl ObjectTraits {
    pub fn of(artifact: &Artifact) -> Result<Self> {
        let config = Config { secret: 0, slot: 0, xdp2tc: Xdp2Tc::CpuMap };
        Ok(Self::of_open(&loader::open(&artifact.object, config, &[])?))
    }

    fn of_open(open: &OpenObject) -> Self {
        let section = open.maps().find(|map| map.name().to_string_lossy().ends_with(TRAITS_SECTION));
        let bits = section.and_then(|map| Some(word(map.initial_value()?, 0)));
        Self { handles_offloads: bits.is_some(), forwards: bits.is_some_and(|bits| bits & FORWARDS != 0) }
    }
}
