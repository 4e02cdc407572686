//! Translates proposals into the datapath's terms.

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::PortId;
use p4k_crds as crds;
use p4k_datapath::{Desired, Enforcement, Mode, Offloads, Pipeline, Port, Program, Tier, Traffic, Xdp2Tc};
use p4k_plan::{Endpoint, PipelineName, Ports};

use super::tracker::{PlannedPipeline, Proposal};

pub type Proposals = BTreeMap<PipelineName, Proposal>;

pub fn from_proposals(proposals: &Proposals) -> Desired {
    proposals
        .iter()
        .filter_map(|(name, proposal)| Some((name.clone(), pipeline(proposal.planned.as_ref()?, proposals))))
        .collect()
}

fn pipeline(planned: &PlannedPipeline, proposals: &Proposals) -> Pipeline {
    Pipeline {
        program: Some(Program { artifact: planned.artifact.clone(), state: planned.plan.state.clone() }),
        tier: tier(&planned.spec),
        enforcement: enforcement(&planned.spec),
        priority: p4k_plan::priority(&planned.spec),
        mode: match planned.spec.mode {
            crds::Mode::Auto => Mode::Auto,
            crds::Mode::Tc => Mode::Tc,
            crds::Mode::Xdp => Mode::Xdp,
        },
        xdp2tc: match planned.spec.xdp2tc {
            crds::Xdp2Tc::Auto => Xdp2Tc::Auto,
            crds::Xdp2Tc::Meta => Xdp2Tc::Meta,
            crds::Xdp2Tc::Head => Xdp2Tc::Head,
            crds::Xdp2Tc::CpuMap => Xdp2Tc::CpuMap,
        },
        ports: planned.ports.bindings.keys().map(|&id| (id, port(id, &planned.ports, proposals))).collect(),
    }
}

pub fn tier(spec: &crds::P4PipelineSpec) -> Tier {
    if spec.is_platform() { Tier::Platform } else { Tier::Tenant }
}

pub fn enforcement(spec: &crds::P4PipelineSpec) -> Enforcement {
    match spec.enforcement {
        crds::Enforcement::Enforce => Enforcement::Enforce,
        crds::Enforcement::Audit => Enforcement::Audit,
    }
}

fn port(id: PortId, ports: &Ports, proposals: &Proposals) -> Port {
    match &ports.bindings[&id].endpoint {
        Endpoint::Interface { name, traffic, offloads, .. } => Port::Interface {
            name: name.clone(),
            traffic: match traffic {
                crds::Traffic::FromPort => Traffic::FromPort,
                crds::Traffic::Both => Traffic::Both,
            },
            offloads: match offloads {
                crds::Offloads::Auto => Offloads::Auto,
                crds::Offloads::Keep => Offloads::Keep,
                crds::Offloads::Disable => Offloads::Disable,
            },
        },
        Endpoint::Link { pipeline, .. } => {
            let peer = proposals.get(pipeline).and_then(|proposal| proposal.planned.as_ref());
            let far_end = peer.and_then(|peer| ports.far_end(id, &peer.ports));

            far_end.map_or(Port::Down, |port| Port::Link { pipeline: pipeline.clone(), port })
        }
        Endpoint::Down => Port::Down,
    }
}

/// The ports' interfaces that belong to no pod.
pub fn host_interfaces(ports: &Ports) -> impl Iterator<Item = &String> {
    ports.bindings.values().filter_map(|binding| match &binding.endpoint {
        Endpoint::Interface { name, pod: None, .. } => Some(name),
        _ => None,
    })
}

/// The pipelines that see a host interface's frames, directly or through links.
pub fn pipelines_seeing_host_frames<'a>(
    all: &BTreeMap<&'a PipelineName, &'a Ports>,
) -> BTreeSet<&'a PipelineName> {
    let mut pending: Vec<_> =
        all.values().copied().filter(|ports| host_interfaces(ports).next().is_some()).collect();

    let mut found = BTreeSet::new();
    while let Some(ports) = pending.pop() {
        if !found.insert(&ports.pipeline) {
            continue;
        }

        for (id, binding) in &ports.bindings {
            if let Endpoint::Link { pipeline, .. } = &binding.endpoint
                && let Some(peer) = all.get(pipeline)
                && ports.far_end(*id, peer).is_some()
            {
                pending.push(peer);
            }
        }
    }
    found
}
