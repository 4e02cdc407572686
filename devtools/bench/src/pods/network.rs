//! Builds the network of each design.

use anyhow::{Context, Result, bail};
use p4k_datapath::sandbox::Sandbox;
use p4k_datapath::{Datapath, Desired, Offloads};

use super::design::Design;
use super::linux::{self, Nodes};
use super::pipelines::{across_a_veth, in_a_row, own, vxlan_endpoints};
use super::pod::Pod;

const FUNCTIONS: [&str; 4] = ["ARP_PROXY", "SWITCH", "FIREWALL", "ROUTER"];

pub struct Networks {
    all: Vec<Network>,
    _datapath: Datapath,
}

pub struct Network {
    pub design: Design,
    pub name: &'static str,
    pub pods: [Pod; 2],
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
