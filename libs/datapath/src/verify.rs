//! Runs the kernel's verifier on programs, without attaching them.

use libbpf_rs::ProgramType;
use libbpf_rs::libbpf_sys::{BPF_FUNC_loop, BPF_FUNC_xdp_load_bytes};
use p4k_artifact::Artifact;

use crate::Xdp2Tc;
use crate::abi::{Config, Hook, TC_BATCH_PROGRAM, TC_COPY_PROGRAM, TC_PROGRAM, XDP_PROGRAM};
use crate::error::{Error, Result};
use crate::kernel::{Features, loader};
use crate::pipeline::ObjectTraits;
use crate::shared::HOOKS_OBJECT;
use crate::splitter::{SPLITTER_OBJECT, SPLITTER_PROGRAMS};
use crate::state::State;

/// Loads each of the artifact's programs and unloads it again. Nothing is attached or pinned.
pub fn verify(artifact: &Artifact) -> Result<()> {
    let xdp2tc = if Features::probe()?.xdp_meta { Xdp2Tc::Meta } else { Xdp2Tc::CpuMap };
    let programs = [
        (TC_PROGRAM, true),
        (TC_BATCH_PROGRAM, ObjectTraits::of(artifact)?.handles_offloads),
        (TC_COPY_PROGRAM, artifact.traits.replicates),
        (XDP_PROGRAM, artifact.traits.has_xdp),
    ];
    let programs: Vec<_> = programs.into_iter().filter_map(|(name, wanted)| wanted.then_some(name)).collect();

    let config = Config { secret: rand::random(), slot: 2, xdp2tc };
    let mut open = loader::open(&artifact.object, config, &programs)?;
    State::create_for(&open, &artifact.interface, None)?.bind(&mut open)?;

    let loaded = loader::load(open)?;
    programs.iter().try_for_each(|name| loaded.program(name).map(drop))
}

/// Checks that the kernel takes the hook programs, and has the newest helpers that pipelines call.
pub fn verify_kernel() -> Result<()> {
    Features::probe()?;
    for (helper, name) in [(BPF_FUNC_loop, "bpf_loop"), (BPF_FUNC_xdp_load_bytes, "bpf_xdp_load_bytes")] {
        if !ProgramType::Xdp.is_helper_supported(helper).unwrap_or(false) {
            return Err(Error::Unsupported(format!("this kernel lacks {name}")));
        }
    }

    let config = Config { secret: rand::random(), slot: 0, xdp2tc: Xdp2Tc::CpuMap };
    loader::load(loader::open(SPLITTER_OBJECT, config, &SPLITTER_PROGRAMS)?)?;
    loader::load(loader::open(HOOKS_OBJECT, config, &Hook::ALL.map(Hook::program))?).map(drop)
}
