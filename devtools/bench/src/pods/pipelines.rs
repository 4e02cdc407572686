//! Pods joined by pipelines, in TC.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use p4k_artifact::state::{Entry, Match};
use p4k_artifact::{Artifact, PortId};
use p4k_datapath::sandbox::Sandbox;
use p4k_datapath::{Desired, Mode, Offloads, Pipeline, PipelineName, Port, Traffic};

use super::pod::{ADDRESSES, MACS, Pod, SEGMENT, UNDERLAY_ADDRESSES, UNDERLAY_MTU};
use crate::entries::Rules;
use crate::programs::{self, Source, entry};

const UNDERLAY_MACS: [u64; 2] = [0x0200_0000_0b01, 0x0200_0000_0b02];

/// One of the benchmarks' programs, with entries for whichever of the tables it has. None of the firewall's 1,000
/// rules matches the pods.
pub fn own(program: &str, defines: &[&str]) -> Result<Pipeline> {
    let address = |end: usize| u64::from(ADDRESSES[end].to_bits()).into();
    let stations = [0, 1].map(|end| entry(vec![Match::Exact(MACS[end].into())], 0, &[1 + end as u64]));
    let neighbours = [0, 1].map(|end| entry(vec![Match::Exact(address(end))], 0, &[MACS[end]]));
    let routes = [0, 1].map(|end| {
        entry(vec![Match::Prefix { value: address(end), length: 32 }], 0, &[1 + end as u64, MACS[end]])
    });
    let rules = Rules::with_ten_masks(1000).entries(|_| Vec::new());

    let tables =
        [("stations", &stations[..]), ("neighbours", &neighbours), ("routes", &routes), ("rules", &rules)];
    Ok(pipeline(Source::own(program, defines).compile()?, &tables))
}

/// The VXLAN example, for the client's end and for the server's.
pub fn vxlan_endpoints() -> Result<[Pipeline; 2]> {
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../examples/vxlan/main.p4");
    let artifact = Source::file(example).compile()?;

    Ok([0, 1].map(|end| {
        let local = u64::from(UNDERLAY_ADDRESSES[end].to_bits());
        let remote = u64::from(UNDERLAY_ADDRESSES[1 - end].to_bits());
        let outer = [SEGMENT, local, remote, UNDERLAY_MACS[end], UNDERLAY_MACS[1 - end]];

        let remotes = [entry(vec![Match::Exact(MACS[1 - end].into())], 0, &outer)];
        let tunnels = [entry(vec![Match::Exact(local.into()), Match::Exact(SEGMENT.into())], 0, &[])];
        pipeline(artifact.clone(), &[("remotes", &remotes), ("tunnels", &tunnels)])
    }))
}

/// Links the pipelines one to the next, from the client to the server.
pub fn in_a_row(network: usize, pipelines: Vec<Pipeline>, pods: &[Pod; 2], offloads: Offloads) -> Desired {
    let link = |at, port| Port::Link { pipeline: name(network, at), port: PortId(port) };
    let count = pipelines.len();

    let mut desired = Desired::new();
    for (at, pipeline) in pipelines.into_iter().enumerate() {
        let before = if at == 0 { pod_port(&pods[0], offloads) } else { link(at - 1, 2) };
        let after = if at + 1 == count { pod_port(&pods[1], offloads) } else { link(at + 1, 1) };
        desired.insert(name(network, at), between(before, pipeline, after));
    }
    desired
}

/// Gives each pod a pipeline, with the pod at port 1 and a veth to the other pipeline at port 2.
pub fn across_a_veth(
    sandbox: &Sandbox,
    network: usize,
    ends: [Pipeline; 2],
    pods: &[Pod; 2],
) -> Result<Desired> {
    let underlay = [0, 1].map(|end| format!("underlay{network}-{end}"));
    sandbox.veth_with_mtu(&underlay[0], &underlay[1], UNDERLAY_MTU)?;

    let mut desired = Desired::new();
    for (end, pipeline) in ends.into_iter().enumerate() {
        let pod = pod_port(&pods[end], Offloads::Auto);
        desired.insert(name(network, end), between(pod, pipeline, Port::interface(&underlay[end])));
    }
    Ok(desired)
}

fn pipeline(artifact: Arc<Artifact>, tables: &[(&str, &[Entry])]) -> Pipeline {
    let state = programs::state(&artifact.interface, tables);
    Pipeline { mode: Mode::Tc, ..Pipeline::new(artifact, state) }
}

fn between(first: Port, pipeline: Pipeline, second: Port) -> Pipeline {
    Pipeline { ports: [(PortId(1), first), (PortId(2), second)].into(), ..pipeline }
}

/// The port sees both directions, as a pod's does in a cluster.
fn pod_port(pod: &Pod, offloads: Offloads) -> Port {
    Port::Interface { name: pod.name.clone(), traffic: Traffic::Both, offloads }
}

fn name(network: usize, at: usize) -> PipelineName {
    PipelineName::new("bench", format!("network-{network}-{at}"))
}
