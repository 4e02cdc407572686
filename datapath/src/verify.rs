//! Puts an artifact before the verifier.

use p4k_artifact::Artifact;

use crate::Xdp2Tc;
use crate::abi::{Config, TC_COPY_PROGRAM, TC_PROGRAM, XDP_PROGRAM};
use crate::error::Result;
use crate::kernel::{Features, loader};
use crate::state::State;

/// Loads each of the artifact's programs and unloads it again. Nothing is attached or pinned.
pub fn verify(artifact: &Artifact) -> Result<()> {
    let xdp2tc = if Features::probe()?.xdp_meta { Xdp2Tc::Meta } else { Xdp2Tc::CpuMap };
    let programs = [
        (TC_PROGRAM, true),
        (TC_COPY_PROGRAM, artifact.traits.replicates),
        (XDP_PROGRAM, artifact.traits.has_xdp),
    ];
    let programs: Vec<_> = programs.into_iter().filter_map(|(name, wanted)| wanted.then_some(name)).collect();
    let mut open =
        loader::open(&artifact.object, Config { secret: rand::random(), slot: 2, xdp2tc }, &programs)?;
    State::create(&artifact.interface, None)?.bind(&mut open)?;
    let loaded = loader::load(open)?;
    programs.iter().try_for_each(|name| loaded.program(name).map(drop))
}
