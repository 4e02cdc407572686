//! Pairs of pods, as network namespaces on veths, each joined in a different way.

pub mod latency;
mod plot;
pub mod throughput;

use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use p4k_artifact::PortId;
use p4k_artifact::state::Match;
use p4k_datapath::sandbox::{Namespace, Sandbox};
use p4k_datapath::{Datapath, Desired, Mode, Offloads, Pipeline, PipelineName, Port, Traffic};

use crate::entries::Rules;
use crate::packets::mac;
use crate::programs::{self, Source, entry};

/// Of the client, at port 1, and of the server, at port 2.
const ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(10, 0, 0, 1), Ipv4Addr::new(10, 0, 0, 2)];
const MACS: [u64; 2] = [0x0200_0000_0a01, 0x0200_0000_0a02];
const FUNCTIONS: [&str; 4] = ["ARP_PROXY", "SWITCH", "FIREWALL", "ROUTER"];

pub struct Networks {
    /// The first is the Linux bridge.
    pub all: Vec<Network>,
    _datapath: Datapath,
}

pub struct Network {
    name: &'static str,
    pods: Vec<Pod>,
}

struct Pod {
    /// Of its namespace, and of its veth's end outside.
    name: String,
    namespace: Namespace,
}

impl Networks {
    pub fn build(sandbox: &Sandbox) -> Result<Self> {
        eprintln!("preparing pods");
        let switch = || pipeline("switch.p4", &["SIZE=1024"]);
        let functions = FUNCTIONS.map(|function| pipeline("network.p4", &[function]));
        let designs = [
            ("Linux bridge", true, Vec::new()),
            ("Linux bridge and a pass-on firewall", true, vec![pipeline("firewall.p4", &[])?]),
            ("p4k switch", false, vec![switch()?]),
            ("Four functions, merged", false, vec![pipeline("network.p4", &FUNCTIONS)?]),
            ("Four functions, linked", false, functions.into_iter().collect::<Result<_>>()?),
        ];
        let (mut all, mut desired) = (Vec::new(), Desired::new());
        for (number, (name, is_bridged, pipelines)) in designs.into_iter().enumerate() {
            let pods = (0..2).map(|end| Pod::create(sandbox, number, end)).collect::<Result<Vec<_>>>()?;
            if is_bridged {
                ip(&format!("link add bridge{number} up type bridge"))?;
                pods.iter()
                    .try_for_each(|pod| ip(&format!("link set {} master bridge{number}", pod.name)))?;
            }
            desired.extend(in_a_row(number, pipelines, &pods));
            all.push(Network { name, pods });
        }
        let mut datapath = Datapath::ephemeral()?;
        if let Some(failure) = datapath.apply(&desired)?.values().find_map(|report| report.failure()) {
            bail!("cannot run the pods' pipelines: {failure}");
        }
        Ok(Self { all, _datapath: datapath })
    }
}

impl Pod {
    fn create(sandbox: &Sandbox, network: usize, end: usize) -> Result<Self> {
        let name = format!("pod{network}-{end}");
        let namespace = sandbox.namespace(&name)?;
        sandbox.veth_into(&name, &namespace, "eth0")?;
        let text =
            |address| mac(address).iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(":");
        ip(&format!("-n {name} link set eth0 address {}", text(MACS[end])))?;
        namespace.add_address("eth0", ADDRESSES[end].into(), 24)?;
        ip(&format!(
            "-n {name} neighbour add {} lladdr {} dev eth0",
            ADDRESSES[1 - end],
            text(MACS[1 - end])
        ))?;
        Ok(Self { name, namespace })
    }
}

/// With entries for whichever of the tables it has. None of the firewall's 1,000 rules matches the pods.
fn pipeline(program: &str, defines: &[&str]) -> Result<Pipeline> {
    let artifact = Source::own(program, defines).compile()?;
    let address = |end: usize| u64::from(ADDRESSES[end].to_bits()).into();
    let stations = [0, 1].map(|end| entry(vec![Match::Exact(MACS[end].into())], 0, &[1 + end as u64]));
    let neighbours = [0, 1].map(|end| entry(vec![Match::Exact(address(end))], 0, &[MACS[end]]));
    let routes = [0, 1].map(|end| {
        entry(vec![Match::Prefix { value: address(end), length: 32 }], 0, &[1 + end as u64, MACS[end]])
    });
    let rules = Rules::with_ten_masks(1000).entries(|_| Vec::new());
    let tables =
        [("stations", &stations[..]), ("neighbours", &neighbours), ("routes", &routes), ("rules", &rules)];
    let state = programs::state(&artifact.interface, &tables);
    Ok(Pipeline { mode: Mode::Tc, ..Pipeline::new(artifact, state) })
}

/// Links the pipelines one to the next, from the client to the server. The pods' ports are as a cluster's.
fn in_a_row(network: usize, pipelines: Vec<Pipeline>, pods: &[Pod]) -> Desired {
    let name = |at: usize| PipelineName::new("bench", format!("network-{network}-{at}"));
    let pod = |end: usize| Port::Interface {
        name: pods[end].name.clone(),
        traffic: Traffic::Both,
        offloads: Offloads::Auto,
    };
    let link = |at, port| Port::Link { pipeline: name(at), port: PortId(port) };
    let count = pipelines.len();
    let wire = |(at, pipeline): (usize, Pipeline)| {
        let before = if at == 0 { pod(0) } else { link(at - 1, 2) };
        let after = if at + 1 == count { pod(1) } else { link(at + 1, 1) };
        (name(at), Pipeline { ports: [(PortId(1), before), (PortId(2), after)].into(), ..pipeline })
    };
    pipelines.into_iter().enumerate().map(wire).collect()
}

fn ip(arguments: &str) -> Result<()> {
    let status = Command::new("ip").args(arguments.split(' ')).status().context("cannot run `ip`")?;
    ensure!(status.success(), "`ip {arguments}` failed");
    Ok(())
}
