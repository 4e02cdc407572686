//! Sees to it that a frame meets a port's pipelines however it gets there; `p4k/route.h` is the other half.

use std::collections::{BTreeMap, BTreeSet};

use super::reach::Reach;
use super::{Members, Stop, Target, Wiring, chain};
use crate::abi::{Hook, Hop};
use crate::net::{IfIndex, Interfaces};
use crate::{ChainEntry, PipelineName, Traffic};

type Reaches<'a> = BTreeMap<&'a PipelineName, Reach>;
type Stops<'a> = BTreeMap<IfIndex, Vec<Stop<'a>>>;

/// The egress chain's stops. The platform's stand outside the tenant's, so here they come first.
pub fn arriving<'a, 'b>(stops: &'b [Stop<'a>]) -> Vec<&'b Stop<'a>> {
    let mut arriving: Vec<_> = stops.iter().filter(|stop| stop.traffic == Traffic::Both).collect();
    arriving.sort_by_key(|stop| !stop.member.is_platform);
    arriving
}

pub fn platform_chain(stops: &[Stop]) -> Vec<Hop> {
    let has_tenant = stops.iter().any(|stop| !stop.member.is_platform);
    chain(stops.iter().filter(|stop| has_tenant && stop.member.is_platform), 0)
}

/// A tenant's program of format 1 would send frames past the platform's pipelines, until it is compiled again.
pub fn unprotected(
    stops: &[Stop],
    reaches: &Reaches,
    members: &Members,
) -> Option<(String, Vec<PipelineName>)> {
    let (platform, tenants): (Vec<&Stop>, Vec<&Stop>) =
        stops.iter().partition(|stop| stop.member.is_platform);
    let mut reached = tenants.iter().flat_map(|stop| &reaches[stop.name].pipelines);

    let old = reached.find(|name| members[name].is_format_1)?;
    let why = format!("{old} runs a program of format 1, which could send frames past this pipeline");
    Some((why, platform.iter().map(|stop| stop.name.clone()).collect()))
}

impl Wiring {
    /// Whether what `sender` sends to the interface must meet other pipelines there.
    pub fn is_shared(&self, sender: &PipelineName, interface: IfIndex) -> bool {
        let is_other = |entry: &ChainEntry| entry.traffic == Traffic::Both && entry.pipeline != *sender;
        self.interfaces.get(&interface).is_some_and(|plan| plan.entries.iter().any(is_other))
    }

    pub fn is_sent_through_tc(&self, sender: &PipelineName, interface: IfIndex) -> bool {
        self.is_shared(sender, interface) || self.guards_pod(interface)
    }

    pub fn guards_pod(&self, interface: IfIndex) -> bool {
        self.interfaces.get(&interface).is_some_and(|plan| plan.guards_pod)
    }

    /// The hook inside a pod takes every frame without p4k's mark for a redirected one. Frames that XDP sends have
    /// no mark, and XDP inside the pod wipes it. So in those cases the hook is used only where there is a program
    /// that could redirect, and XDP then sends through TC.
    pub(super) fn guard_pods(
        &mut self,
        stops: &Stops,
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
            let stops = &stops[index];

            let sends_in_xdp = |stop: &Stop| stop.member.forwards && run_in_xdp.contains(stop.name);
            let is_alone_in_xdp = matches!(arriving(stops)[..], [only] if sends_in_xdp(only));
            let has_old_sender = stops.iter().any(|stop| stop.member.is_format_1);

            plan.guards_pod = !has_old_sender && (has_foreign_programs || !is_alone_in_xdp && !peer.has_xdp);
        }
    }

    /// Gives an interface that runs XDP what it needs to have TC send its frames.
    pub(super) fn add_hand_overs(&mut self, stops: &Stops, reaches: &Reaches, members: &Members) {
        let sends_through_tc = |name: &PipelineName| {
            let is_through_tc = |target: &Target| matches!(target, Target::Interface(to) if self.is_sent_through_tc(name, *to));
            members[name].forwards && self.ports[name].values().any(is_through_tc)
        };
        let senders: BTreeSet<&PipelineName> =
            members.keys().copied().filter(|name| sends_through_tc(name)).collect();

        for (index, plan) in self.interfaces.iter_mut().filter(|(_, plan)| plan.needs.runs_xdp) {
            let mut reached = stops[index].iter().flat_map(|stop| &reaches[stop.name].pipelines);
            if reached.any(|name| senders.contains(name)) {
                plan.chains.entry(Hook::Ingress).or_default();
                // GRO would merge the frames that XDP hands over.
                plan.needs.wire_frames = true;
            }
        }
    }
}
