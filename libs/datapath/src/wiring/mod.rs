//! Decides, with no I/O, what each interface runs: its chains, its mode, its hooks and its offloads.
//!
//! Say that a tenant's router has a NIC as port 1 and a pod as port 2, and that the platform's firewall has the
//! same pod as port 1, with `Traffic::Both`. Both have `Mode::Auto`. The wiring is:
//!
//! ```text
//! NIC  XDP       router (port 1)
//!      ingress   empty: it only takes over what XDP sends to the pod, which must meet the firewall in TC
//! pod  ingress   router (port 2), firewall (port 1)
//!      egress    firewall (port 1 | FROM_HOST)
//!      platform  firewall (port 1), for frames that the router sends elsewhere
//! ```

mod delivery;
mod input;
mod placement;
mod plan;
mod reach;
#[cfg(test)]
mod tests;
mod xdp;

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::ports::{CPU, FROM_HOST};

pub use self::input::{LoadedPipeline, LoadedPipelines, XdpRefusals};
use self::placement::{PortBinding, chain};
pub use self::plan::{InterfacePlan, Target, Wiring};
use self::reach::{Reach, Reaches};
use self::xdp::Obstacles;
pub use self::xdp::{is_jumbo, may_run_in_xdp};
use crate::abi::{Hook, Hop};
use crate::net::{Interface, Interfaces};
use crate::offloads::Needs;
use crate::{Offloads, PipelineName};

/// `has_foreign_programs` is whether anyone else has a program at some interface's ingress.
pub fn wire(
    pipelines: &LoadedPipelines,
    interfaces: &Interfaces,
    refusals: &XdpRefusals,
    has_foreign_programs: bool,
) -> Wiring {
    let mut wiring = Wiring::default();
    let bindings = wiring.place_ports(pipelines, interfaces);
    let reaches: Reaches =
        pipelines.keys().map(|&name| (name, Reach::of(name, pipelines, &wiring))).collect();
    let obstacles: Obstacles =
        reaches.iter().map(|(&name, reach)| (name, reach.obstacle_to_xdp(interfaces, refusals))).collect();

    let mut in_xdp = BTreeSet::new();
    for (index, bindings) in &bindings {
        let Some(interface) = interfaces.get(*index) else { continue };
        let plan = plan_interface(interface, bindings, pipelines, &reaches, &obstacles);
        if plan.needs.runs_xdp {
            in_xdp.extend(bindings.iter().map(|binding| binding.name));
        }
        wiring.interfaces.insert(*index, plan);
    }

    let run_in_xdp = in_xdp.iter().flat_map(|name| &reaches[name].pipelines).collect();
    wiring.guard_pods(&bindings, interfaces, &run_in_xdp, has_foreign_programs);
    wiring.add_hand_overs(&bindings, &reaches, pipelines);
    wiring.add_redirect_targets(&in_xdp, &reaches, interfaces);
    wiring.add_injectors(pipelines, &reaches);
    wiring
}

/// The part of an interface's plan that follows from its own pipelines.
fn plan_interface(
    interface: &Interface,
    bindings: &[PortBinding],
    pipelines: &LoadedPipelines,
    reaches: &Reaches,
    obstacles: &Obstacles,
) -> InterfacePlan {
    let wants_xdp = bindings.iter().any(|binding| xdp::is_wanted(binding.loaded.pipeline.mode, interface));
    let obstacle = bindings.iter().find_map(|binding| xdp::obstacle(binding, interface, reaches, obstacles));
    let why_not_xdp = obstacle.filter(|_| wants_xdp);
    let runs_xdp = wants_xdp && why_not_xdp.is_none();

    let replicates = bindings.iter().any(|binding| reaches[binding.name].replicates);
    let egress_chain = chain(delivery::egress_bindings(bindings).into_iter(), FROM_HOST);
    let has_egress_chain = !egress_chain.is_empty();

    let receiving_hook = if runs_xdp { Hook::Xdp } else { Hook::Ingress };
    let mut chains = BTreeMap::from([(receiving_hook, chain(bindings.iter(), 0))]);
    // Copies are made by cloning the frame to the egress hook.
    if replicates || has_egress_chain {
        chains.insert(Hook::Egress, egress_chain);
    }
    // Only TC can copy. On a veth, it also corrects the packet type of a frame whose destination XDP has rewritten.
    if replicates || runs_xdp && interface.peer().is_some() {
        chains.entry(Hook::Ingress).or_default();
    }

    let asks = |offloads| bindings.iter().any(|binding| binding.offloads == offloads);
    let breaks_offloads = bindings.iter().any(|binding| reaches[binding.name].breaks_offloads);
    let needs_offloads_off = breaks_offloads || asks(Offloads::Disable);
    let needs = Needs {
        may_change: asks(Offloads::Auto) || asks(Offloads::Disable),
        // GRO would merge the frames that XDP hands over.
        wire_frames: needs_offloads_off || runs_xdp && replicates,
        single_segments: needs_offloads_off && has_egress_chain,
        runs_xdp,
        takes_redirects: false,
        forwards: bindings.iter().any(|binding| binding.loaded.forwards),
    };

    InterfacePlan {
        chains,
        platform: delivery::platform_chain(bindings),
        guards_pod: false,
        has_rate: interface.token_bucket.is_some(),
        needs,
        entries: bindings.iter().map(PortBinding::entry).collect(),
        unprotected: delivery::unprotected(bindings, reaches, pipelines),
        why_not_xdp,
    }
}

impl Wiring {
    /// Marks the interfaces to which the pipelines `in_xdp` can redirect frames.
    fn add_redirect_targets(
        &mut self,
        in_xdp: &BTreeSet<&PipelineName>,
        reaches: &Reaches,
        interfaces: &Interfaces,
    ) {
        for index in in_xdp.iter().flat_map(|name| &reaches[name].interfaces) {
            let Some(plan) = self.interfaces.get_mut(index) else { continue };
            plan.needs.takes_redirects = true;

            // Most drivers send redirected frames only while they have an XDP program.
            if interfaces.get(*index).is_some_and(|interface| interface.peer().is_none()) {
                plan.chains.entry(Hook::Xdp).or_default();
            }
        }
    }

    /// Leads each packet injector's veth to its pipeline, as the CPU port.
    fn add_injectors(&mut self, pipelines: &LoadedPipelines, reaches: &Reaches) {
        for (name, loaded) in pipelines {
            let Some(injector) = loaded.injector else { continue };

            let hop = Hop { program: loaded.slot, ingress_port: CPU.0, max_skip: 0 };
            let mut chains = BTreeMap::from([(Hook::Ingress, vec![hop])]);
            if reaches[name].replicates {
                chains.insert(Hook::Egress, Vec::new());
            }
            self.interfaces.insert(injector, InterfacePlan { chains, ..InterfacePlan::default() });
        }
    }
}
