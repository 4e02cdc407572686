//! Makes sure that a frame meets a port's pipelines however it gets there. `p4k/route.h` is the BPF side.

use std::collections::BTreeSet;

use super::input::LoadedPipelines;
use super::placement::{Bindings, PortBinding, chain};
use super::plan::{Target, Unprotected, Wiring};
use super::reach::Reaches;
use crate::abi::{Hook, Hop};
use crate::net::{IfIndex, Interfaces};
use crate::{ChainEntry, PipelineName, Traffic};

/// The pipelines of the egress chain, in order. The platform's stand outside the tenant's, so they come first.
pub fn egress_bindings<'a, 'b>(bindings: &'b [PortBinding<'a>]) -> Vec<&'b PortBinding<'a>> {
    let mut egress: Vec<_> = bindings.iter().filter(|binding| binding.traffic == Traffic::Both).collect();
    egress.sort_by_key(|binding| !binding.loaded.is_platform);
    egress
}

/// The chain for a frame that a tenant's pipeline sends elsewhere, which must still meet the platform's.
pub fn platform_chain(bindings: &[PortBinding]) -> Vec<Hop> {
    let has_tenant = bindings.iter().any(|binding| !binding.loaded.is_platform);
    chain(bindings.iter().filter(|binding| has_tenant && binding.loaded.is_platform), 0)
}

/// A tenant's program of format 1 would send frames past the platform's pipelines, until it is compiled again.
pub fn unprotected(
    bindings: &[PortBinding],
    reaches: &Reaches,
    pipelines: &LoadedPipelines,
) -> Option<Unprotected> {
    let (platform, tenants): (Vec<&PortBinding>, Vec<&PortBinding>) =
        bindings.iter().partition(|binding| binding.loaded.is_platform);
    let mut reached = tenants.iter().flat_map(|binding| &reaches[binding.name].pipelines);

    let old = reached.find(|name| pipelines[name].is_format_1)?;
    let why = format!("{old} runs a program of format 1, which could send frames past this pipeline");
    Some(Unprotected { why, pipelines: platform.iter().map(|binding| binding.name.clone()).collect() })
}

impl Wiring {
    /// Whether what `sender` sends to the interface must meet other pipelines there.
    pub fn is_shared(&self, sender: &PipelineName, interface: IfIndex) -> bool {
        let is_other = |entry: &ChainEntry| entry.traffic == Traffic::Both && entry.pipeline != *sender;
        self.interfaces.get(&interface).is_some_and(|plan| plan.entries.iter().any(is_other))
    }

    pub fn is_sent_through_tc(&self, sender: &PipelineName, interface: IfIndex) -> bool {
        let has_rate = self.interfaces.get(&interface).is_some_and(|plan| plan.has_rate);
        has_rate || self.is_shared(sender, interface) || self.guards_pod(interface)
    }

    pub fn guards_pod(&self, interface: IfIndex) -> bool {
        self.interfaces.get(&interface).is_some_and(|plan| plan.guards_pod)
    }

    /// Decides which pods get a hook inside them.
    ///
    /// That hook takes every frame without p4k's mark for one that a foreign program redirected. Frames that XDP
    /// sends have no mark, and XDP inside the pod wipes it. So in those cases the hook is used only if a foreign
    /// program exists, and XDP then sends through TC.
    pub(super) fn guard_pods(
        &mut self,
        bindings: &Bindings,
        interfaces: &Interfaces,
        run_in_xdp: &BTreeSet<&PipelineName>,
        has_foreign_programs: bool,
    ) {
        for (index, plan) in &mut self.interfaces {
            let peer = interfaces.get(*index).and_then(|interface| interface.peer());
            let has_egress_chain = plan.entries.iter().any(|entry| entry.traffic == Traffic::Both);
            let Some(peer) = peer.filter(|peer| peer.namespace.is_some() && has_egress_chain) else {
                continue;
            };
            let bindings = &bindings[index];

            let sends_in_xdp =
                |binding: &PortBinding| binding.loaded.forwards && run_in_xdp.contains(binding.name);
            let is_alone_in_xdp = matches!(egress_bindings(bindings)[..], [only] if sends_in_xdp(only));
            let has_old_sender = bindings.iter().any(|binding| binding.loaded.is_format_1);

            plan.guards_pod = !has_old_sender && (has_foreign_programs || !is_alone_in_xdp && !peer.has_xdp);
        }
    }

    /// Gives an interface that runs XDP what it needs to have TC send its frames.
    pub(super) fn add_hand_overs(
        &mut self,
        bindings: &Bindings,
        reaches: &Reaches,
        pipelines: &LoadedPipelines,
    ) {
        let sends_through_tc = |name: &PipelineName| {
            let is_through_tc = |target: &Target| match target {
                Target::Interface(to) => self.is_sent_through_tc(name, *to),
                _ => false,
            };
            pipelines[name].forwards && self.ports[name].values().any(is_through_tc)
        };
        let senders: BTreeSet<&PipelineName> =
            pipelines.keys().copied().filter(|name| sends_through_tc(name)).collect();

        for (index, plan) in self.interfaces.iter_mut().filter(|(_, plan)| plan.needs.runs_xdp) {
            let mut reached = bindings[index].iter().flat_map(|binding| &reaches[binding.name].pipelines);
            if reached.any(|name| senders.contains(name)) {
                plan.chains.entry(Hook::Ingress).or_default();
                // GRO would merge the frames that XDP hands over.
                plan.needs.wire_frames = true;
            }
        }
    }
}
