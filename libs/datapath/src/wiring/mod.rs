//! Decides, with no I/O, what each interface runs: its chains, its mode, its hooks and its offloads.

mod delivery;
mod reach;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::ports::{CPU, FROM_HOST};
use p4k_artifact::{PortId, Traits};

use self::reach::Reach;
use crate::abi::{Hook, Hop};
use crate::net::{IfIndex, Interface, Interfaces, Kind};
use crate::offloads::{Needs, Wishes};
use crate::{
    ChainEntry, Enforcement, Mode, Offloads, Pipeline, PipelineName, Port, PortStatus, Tier, Traffic,
};

/// The most pipelines on one interface. The kernel allows 33 tail calls, and links and loops need some too.
pub const MAX_CHAIN: usize = 16;

/// Link ports take the node's hops, which one namespace must not be able to use up.
const MAX_LINKS_OF_A_NAMESPACE: usize = 2048;

/// The longest MTUs at which XDP is sure to have a frame in one buffer.
const SINGLE_BUFFER_MTU_OF_VETH: u32 = 3500;
const SINGLE_BUFFER_MTU: u32 = 3000;

/// A pipeline that has a program in the kernel.
#[derive(Clone, Copy, Debug)]
pub struct Member<'a> {
    pub pipeline: &'a Pipeline,
    pub slot: u32,
    /// `has_xdp` says whether the XDP program is loaded.
    pub traits: Traits,
    pub forwards: bool,
    pub takes_jumbo_in_xdp: bool,
    /// Its program knows nothing of routes, and so sends frames past other pipelines.
    pub is_format_1: bool,
    pub is_platform: bool,
    pub is_audit: bool,
    /// The interface on which its controller sends.
    pub inlet: Option<IfIndex>,
}

pub type Members<'a> = BTreeMap<&'a PipelineName, Member<'a>>;

/// Interfaces that can neither run XDP nor take its redirects, and why.
pub type Refusals = BTreeMap<IfIndex, String>;

#[derive(Debug, Default)]
pub struct Wiring {
    pub interfaces: BTreeMap<IfIndex, InterfacePlan>,
    pub ports: BTreeMap<PipelineName, BTreeMap<PortId, Target>>,
}

#[derive(Debug, Default)]
pub struct InterfacePlan {
    /// The hooks to attach. One with an empty chain only serves copies or redirects.
    pub chains: BTreeMap<Hook, Vec<Hop>>,
    /// The platform's pipelines alone, for a frame that a tenant's has taken out of its chain. Empty if the
    /// interface lacks either kind.
    pub platform: Vec<Hop>,
    /// The hook inside the pod is to send back what other programs redirect there.
    pub guards_pod: bool,
    pub needs: Needs,
    /// The pipelines, in the order of the ingress chain.
    pub entries: Vec<ChainEntry>,
    /// Why the platform's pipelines here could be skipped, with their names.
    unprotected: Option<(String, Vec<PipelineName>)>,
    why_not_xdp: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Interface(IfIndex),
    Link(Hop),
    Down,
    Refused(String),
}

/// A pipeline's place on an interface.
struct Stop<'a> {
    name: &'a PipelineName,
    member: Member<'a>,
    port: PortId,
    traffic: Traffic,
    offloads: Offloads,
}

impl Stop<'_> {
    fn entry(&self) -> ChainEntry {
        ChainEntry {
            pipeline: self.name.clone(),
            port: self.port,
            traffic: self.traffic,
            tier: if self.member.is_platform { Tier::Platform } else { Tier::Tenant },
            enforcement: if self.member.is_audit { Enforcement::Audit } else { Enforcement::Enforce },
        }
    }
}

/// `has_foreign_programs` is whether anyone else has a program at some interface's ingress.
pub fn wire(
    members: &Members,
    interfaces: &Interfaces,
    refusals: &Refusals,
    has_foreign_programs: bool,
) -> Wiring {
    let mut wiring = Wiring::default();
    let stops = wiring.place_ports(members, interfaces);
    let reaches: BTreeMap<_, _> =
        members.keys().map(|&name| (name, Reach::of(name, members, &wiring))).collect();
    let obstacles: BTreeMap<_, _> =
        reaches.iter().map(|(&name, reach)| (name, reach.obstacle_to_xdp(interfaces, refusals))).collect();
    let mut in_xdp = BTreeSet::new();
    for (index, stops) in &stops {
        let Some(interface) = interfaces.get(*index) else { continue };
        let any = |test: fn(&Reach) -> bool| stops.iter().any(|stop| test(&reaches[stop.name]));
        let wanted = stops.iter().any(|stop| wants_xdp(stop.member.pipeline.mode, interface));
        let obstacle = |stop: &Stop| match wants_xdp(stop.member.pipeline.mode, interface) {
            true => {
                obstacles[stop.name].clone().or_else(|| jumbo_obstacle(stop, &reaches[stop.name], interface))
            }
            false => Some(format!("it shares {} with a pipeline that runs in TC", interface.name)),
        };
        let why_not_xdp = stops.iter().find_map(obstacle).filter(|_| wanted);
        let xdp = wanted && why_not_xdp.is_none();
        if xdp {
            in_xdp.extend(stops.iter().map(|stop| stop.name));
        }

        let mut chains =
            BTreeMap::from([(if xdp { Hook::Xdp } else { Hook::Ingress }, chain(stops.iter(), 0))]);
        let arriving = delivery::arriving(stops);
        let outgoing = chain(arriving.iter().copied(), FROM_HOST);
        let replicates = any(|reach| reach.replicates);
        let is_outgoing = !outgoing.is_empty();
        if replicates || is_outgoing {
            chains.insert(Hook::Egress, outgoing);
        }
        // On a veth, TC corrects the packet type of a frame whose destination XDP has rewritten.
        if replicates || xdp && interface.peer().is_some() {
            chains.entry(Hook::Ingress).or_default();
        }
        let asks = |offloads| stops.iter().any(|stop| stop.offloads == offloads);
        let may_change = asks(Offloads::Auto) || asks(Offloads::Disable);
        let edits = any(|reach| reach.breaks_offloads) || asks(Offloads::Disable);
        let needs = Needs {
            may_change,
            // GRO would merge the frames that XDP hands over.
            wire_frames: edits || xdp && replicates,
            single_segments: edits && is_outgoing,
            runs_xdp: xdp,
            takes_redirects: false,
            forwards: stops.iter().any(|stop| stop.member.forwards),
        };
        let plan = InterfacePlan {
            chains,
            platform: delivery::platform_chain(stops),
            guards_pod: false,
            needs,
            entries: stops.iter().map(Stop::entry).collect(),
            unprotected: delivery::unprotected(stops, &reaches, members),
            why_not_xdp,
        };
        wiring.interfaces.insert(*index, plan);
    }

    let run_in_xdp = in_xdp.iter().flat_map(|name| &reaches[name].pipelines).collect();
    wiring.guard_pods(&stops, interfaces, &run_in_xdp, has_foreign_programs);
    wiring.add_hand_overs(&stops, &reaches, members);

    for index in in_xdp.into_iter().flat_map(|name| &reaches[name].interfaces) {
        let Some(plan) = wiring.interfaces.get_mut(index) else { continue };
        plan.needs.takes_redirects = true;
        // Most drivers send redirected frames only while they have an XDP program.
        if interfaces.get(*index).is_some_and(|interface| interface.peer().is_none()) {
            plan.chains.entry(Hook::Xdp).or_default();
        }
    }
    for (name, member) in members {
        let chain = vec![Hop { program: member.slot, ingress_port: CPU.0, max_skip: 0 }];
        let copies = reaches[name].replicates.then_some((Hook::Egress, Vec::new()));
        let chains = copies.into_iter().chain([(Hook::Ingress, chain)]).collect();
        wiring
            .interfaces
            .extend(member.inlet.map(|inlet| (inlet, InterfacePlan { chains, ..InterfacePlan::default() })));
    }
    wiring
}

/// The pipelines whose XDP programs could be called. The others are spared the verifier's time.
pub fn may_run_in_xdp<'a>(
    desired: &'a crate::Desired,
    interfaces: &Interfaces,
) -> BTreeSet<&'a PipelineName> {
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

pub fn is_jumbo(interface: &Interface) -> bool {
    interface.mtu > if interface.peer().is_some() { SINGLE_BUFFER_MTU_OF_VETH } else { SINGLE_BUFFER_MTU }
}

fn jumbo_obstacle(stop: &Stop, reach: &Reach, interface: &Interface) -> Option<String> {
    if !is_jumbo(interface) {
        return None;
    }

    let name = &interface.name;
    if let Some(pipeline) = &reach.without_jumbo_xdp {
        return Some(format!("{name} has a jumbo MTU, and {pipeline} or this node's pins are of format 1"));
    }
    // Some drivers leave a jumbo frame's first buffer empty, where a program could not reach its headers.
    let is_automatic = stop.member.pipeline.mode == Mode::Auto;
    is_automatic.then(|| format!("{name} has a jumbo MTU, for which XDP takes `mode: XDP`"))
}

fn wants_xdp(mode: Mode, interface: &Interface) -> bool {
    mode == Mode::Xdp || mode == Mode::Auto && interface.kind == Kind::Nic
}

fn chain<'a>(stops: impl Iterator<Item = &'a Stop<'a>>, offset: u32) -> Vec<Hop> {
    let stops: Vec<_> = stops.collect();
    let may_skip = |stop: &Stop, next: &Stop| {
        next.name.namespace == stop.name.namespace && next.member.is_platform == stop.member.is_platform
    };
    let hop = |(at, stop): (usize, &&Stop)| Hop {
        program: stop.member.slot,
        // The CPU port is itself in both directions.
        ingress_port: stop.port.0 | offset,
        max_skip: stops[at + 1..].iter().take_while(|next| may_skip(stop, next)).count() as u32,
    };
    stops.iter().enumerate().map(hop).collect()
}

impl Wiring {
    /// Finds each port's target, and returns each interface's pipelines in the order of its ingress chain.
    fn place_ports<'a>(
        &mut self,
        members: &Members<'a>,
        interfaces: &Interfaces,
    ) -> BTreeMap<IfIndex, Vec<Stop<'a>>> {
        let mut ordered: Vec<_> = members.iter().collect();
        // The platform's come first here, so that tenants cannot take all the places on an interface.
        ordered.sort_by_key(|(name, member)| (!member.is_platform, member.pipeline.priority, **name));
        let mut stops = BTreeMap::<_, Vec<Stop>>::new();
        let mut links = BTreeMap::<_, usize>::new();
        for (&name, &member) in ordered {
            let links = links.entry(&name.namespace).or_default();
            let mut place = |port, interface: &Interface, traffic, offloads| {
                if interface.kind == Kind::NotEthernet {
                    return Target::Refused(format!("{} does not carry Ethernet frames", interface.name));
                }
                let stops = stops.entry(interface.index).or_default();
                // Of two ports on one interface, frames arrive from the first.
                if stops.last().is_none_or(|last| last.name != name) {
                    if stops.len() == MAX_CHAIN {
                        let why = format!("{} already has {MAX_CHAIN} pipelines, the limit", interface.name);
                        return Target::Refused(why);
                    }
                    stops.push(Stop { name, member, port, traffic, offloads });
                }
                Target::Interface(interface.index)
            };
            let target = |(&id, port): (&PortId, &Port)| {
                let target = match port {
                    Port::Interface { name, traffic, offloads } => {
                        interfaces.named(name).map(|interface| place(id, interface, *traffic, *offloads))
                    }
                    Port::Link { pipeline, port } => members.get(pipeline).map(|far| {
                        *links += 1;
                        if *links > MAX_LINKS_OF_A_NAMESPACE {
                            return Target::Refused(format!(
                                "a namespace has at most {MAX_LINKS_OF_A_NAMESPACE} link ports on a node"
                            ));
                        }
                        Target::Link(Hop { program: far.slot, ingress_port: port.0, max_skip: 0 })
                    }),
                    Port::Down => None,
                };
                (id, target.unwrap_or(Target::Down))
            };
            self.ports.insert(name.clone(), member.pipeline.ports.iter().map(target).collect());
        }

        stops.values_mut().for_each(|stops| stops.sort_by_key(|stop| stop.member.is_platform));
        stops
    }

    pub fn status_for(&self, pipeline: &PipelineName, target: &Target) -> PortStatus {
        let plan = if let Target::Interface(index) = target { self.interfaces.get(index) } else { None };
        match plan.and_then(|plan| plan.unprotected.as_ref()) {
            Some((why, pipelines)) if pipelines.contains(pipeline) => PortStatus::Failed(why.clone()),
            _ => self.status(target),
        }
    }

    fn status(&self, target: &Target) -> PortStatus {
        match target {
            Target::Interface(index) => match self.interfaces.get(index) {
                Some(plan) if plan.needs.runs_xdp => PortStatus::Xdp,
                Some(plan) => PortStatus::Tc { why_not_xdp: plan.why_not_xdp.clone() },
                None => PortStatus::Down,
            },
            Target::Link(_) => PortStatus::Linked,
            Target::Down => PortStatus::Down,
            Target::Refused(why) => PortStatus::Failed(why.clone()),
        }
    }

    pub fn has_hook(&self, interface: IfIndex, hook: Hook) -> bool {
        self.interfaces.get(&interface).is_some_and(|plan| plan.chains.contains_key(&hook))
    }

    /// Every chain that an interface or a link starts.
    pub fn chains(&self) -> BTreeSet<&[Hop]> {
        let links = self.ports.values().flat_map(BTreeMap::values).filter_map(|target| match target {
            Target::Link(hop) => Some(std::slice::from_ref(hop)),
            _ => None,
        });
        self.interfaces
            .values()
            .flat_map(|plan| plan.chains.values().chain([&plan.platform]))
            .map(Vec::as_slice)
            .chain(links)
            .collect()
    }

    pub fn offloads(&self, interfaces: &Interfaces) -> Wishes {
        let mut wishes = Wishes::default();
        for (index, plan) in &self.interfaces {
            interfaces.get(*index).into_iter().for_each(|interface| wishes.add(interface, plan.needs));
        }
        wishes
    }
}
