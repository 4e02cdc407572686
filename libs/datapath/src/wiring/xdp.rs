//! Decides where pipelines run in XDP, and says why not.

use std::collections::{BTreeMap, BTreeSet};

use super::placement::PortBinding;
use super::reach::{self, Reach, Reaches};
use crate::net::{Interface, Interfaces, Kind};
use crate::{Desired, Enforcement, Mode, Pipeline, PipelineName, Port};

/// The longest MTUs at which XDP is sure to have a frame in one buffer.
const SINGLE_BUFFER_MTU_OF_VETH: u32 = 3500;
const SINGLE_BUFFER_MTU: u32 = 3000;

/// For each pipeline, what keeps it out of XDP on every interface.
pub type Obstacles<'a> = BTreeMap<&'a PipelineName, Option<String>>;

/// The pipelines whose XDP programs could be called. Not loading the others' saves the verifier's time.
pub fn may_run_in_xdp<'a>(desired: &'a Desired, interfaces: &Interfaces) -> BTreeSet<&'a PipelineName> {
    let on_nic = |port: &Port| match port {
        Port::Interface { name, .. } => interfaces.named(name).is_some_and(|found| found.kind == Kind::Nic),
        _ => false,
    };
    let starts = |pipeline: &Pipeline| match pipeline.mode {
        Mode::Auto => pipeline.ports.values().any(on_nic),
        mode => mode == Mode::Xdp,
    };

    let roots = desired.iter().filter(|(_, pipeline)| starts(pipeline)).map(|(name, _)| name);
    reach::through_links(roots, |name| {
        desired
            .get(name)
            .filter(|pipeline| pipeline.mode != Mode::Tc && pipeline.enforcement == Enforcement::Enforce)
    })
}

pub fn is_wanted(mode: Mode, interface: &Interface) -> bool {
    mode == Mode::Xdp || mode == Mode::Auto && interface.kind == Kind::Nic
}

/// Why this pipeline keeps the interface's chain out of XDP, if it does.
pub fn obstacle(
    binding: &PortBinding,
    interface: &Interface,
    reaches: &Reaches,
    obstacles: &Obstacles,
) -> Option<String> {
    if !is_wanted(binding.loaded.pipeline.mode, interface) {
        return Some(format!("it shares {} with a pipeline that runs in TC", interface.name));
    }

    obstacles[binding.name].clone().or_else(|| jumbo_obstacle(binding, &reaches[binding.name], interface))
}

/// Whether a frame of the interface's MTU may take several XDP buffers.
pub fn is_jumbo(interface: &Interface) -> bool {
    let limit = if interface.peer().is_some() { SINGLE_BUFFER_MTU_OF_VETH } else { SINGLE_BUFFER_MTU };
    interface.mtu > limit
}

fn jumbo_obstacle(binding: &PortBinding, reach: &Reach, interface: &Interface) -> Option<String> {
    if !is_jumbo(interface) {
        return None;
    }

    let name = &interface.name;
    if let Some(pipeline) = &reach.without_jumbo_xdp {
        let causes = "or this node's pins are of format 1, or it sends frames on a kernel before 6.6";
        return Some(format!("{name} has a jumbo MTU, and {pipeline} {causes}"));
    }

    // Some drivers leave a jumbo frame's first buffer empty, where a program could not reach its headers.
    let is_automatic = binding.loaded.pipeline.mode == Mode::Auto;
    is_automatic.then(|| format!("{name} has a jumbo MTU, for which XDP takes `mode: XDP`"))
}
