//! Pairs of pods, as network namespaces on veths, each joined in a different way.

mod design;
pub mod latency;
mod linux;
mod pipelines;
mod plot;
pub mod throughput;

use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use p4k_datapath::sandbox::{Namespace, Sandbox};
use p4k_datapath::{Datapath, Desired, Offloads};

pub use self::design::Design;
use self::linux::Nodes;
use self::pipelines::{across_a_veth, in_a_row, own, vxlan_endpoints};
use crate::packets::mac;

/// Of the client, at port 1, and of the server, at port 2.
const ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(10, 0, 0, 1), Ipv4Addr::new(10, 0, 0, 2)];
const MACS: [u64; 2] = [0x0200_0000_0a01, 0x0200_0000_0a02];
const FUNCTIONS: [&str; 4] = ["ARP_PROXY", "SWITCH", "FIREWALL", "ROUTER"];

/// Of the veth between the two ends of a tunnel or trunk.
const UNDERLAY_ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(198, 51, 100, 1), Ipv4Addr::new(198, 51, 100, 2)];
const UNDERLAY_MTU: u32 = 1550;
/// The VNI, and the VLAN.
const SEGMENT: u64 = 42;

pub struct Networks {
    all: Vec<Network>,
    _datapath: Datapath,
}

pub struct Network {
    design: Design,
    name: &'static str,
    pods: [Pod; 2],
}

struct Pod {
    /// Of its namespace, and of its veth's end outside.
    name: String,
    namespace: Namespace,
}

impl Networks {
    /// One network for each design, however often it is named.
    pub fn build(sandbox: &Sandbox, designs: &[Design]) -> Result<Self> {
        eprintln!("preparing pods");
        let mut all = Vec::<Network>::new();
        let mut desired = Desired::new();
        for &design in designs {
            if all.iter().all(|network| network.design != design) {
                let (network, pipelines) =
                    Network::build(sandbox, all.len(), design).context(design.name())?;
                all.push(network);
                desired.extend(pipelines);
            }
        }

        let mut datapath = Datapath::ephemeral()?;
        if let Some(failure) = datapath.apply(&desired)?.values().find_map(|report| report.failure()) {
            bail!("cannot run the pods' pipelines: {failure}");
        }
        Ok(Self { all, _datapath: datapath })
    }

    pub fn of(&self, designs: &[Design]) -> Vec<&Network> {
        designs.iter().filter_map(|&design| self.all.iter().find(|it| it.design == design)).collect()
    }
}

impl Network {
    /// Also returns the pipelines that it needs.
    fn build(sandbox: &Sandbox, number: usize, design: Design) -> Result<(Self, Desired)> {
        let pods = [Pod::create(sandbox, number, 0)?, Pod::create(sandbox, number, 1)?];
        let row = |pipelines| in_a_row(number, pipelines, &pods, Offloads::Auto);
        let mut name = design.name();

        let desired = match design {
            Design::Bridge => {
                linux::bridge(number, &pods)?;
                Desired::new()
            }
            Design::Firewall => {
                linux::bridge(number, &pods)?;
                row(vec![own("firewall.p4", &[])?])
            }
            Design::Switch => row(vec![own("switch.p4", &["SIZE=1024"])?]),
            Design::Merged => row(vec![own("network.p4", &FUNCTIONS)?]),
            Design::Linked => {
                row(FUNCTIONS.iter().map(|it| own("network.p4", &[it])).collect::<Result<_>>()?)
            }
            Design::UnusedTunnel => row(vec![own("overlay.p4", &[])?]),
            Design::LinuxVxlan => {
                Nodes::create(sandbox, number, &pods)?.join_by_vxlan()?;
                Desired::new()
            }
            Design::Vxlan => across_a_veth(sandbox, number, vxlan_endpoints()?, &pods)?,
            Design::LinuxVlan => {
                if !Nodes::create(sandbox, number, &pods)?.join_by_vlan()? {
                    name = "Two Linux bridges, no VLAN tag";
                }
                Desired::new()
            }
            Design::Vlan => {
                let end = own("vlan.p4", &[])?;
                across_a_veth(sandbox, number, [end.clone(), end], &pods)?
            }
            Design::RecorderWithoutOffloads => {
                in_a_row(number, vec![own("recorder.p4", &[])?], &pods, Offloads::Disable)
            }
            Design::Recorder => row(vec![own("recorder.p4", &[])?]),
        };

        Ok((Self { design, name, pods }, desired))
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

fn ip(arguments: &str) -> Result<()> {
    run("ip", arguments)
}

fn run(program: &str, arguments: &str) -> Result<()> {
    let output = Command::new(program).args(arguments.split(' ')).output();
    let output = output.with_context(|| format!("cannot run `{program}`"))?;

    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{program} {arguments}` failed: {}", complaint.trim());
    Ok(())
}
