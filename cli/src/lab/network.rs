//! Makes a topology's namespaces and veths. Each host has a network namespace, and the switches share one.

use std::collections::BTreeMap;

use anyhow::{Context, anyhow};
use p4k_datapath::sandbox::{Namespace, Sandbox};
use p4k_manifest::bmv2::{Host, Link, LinkEnd, Topology};
use p4k_netlink::{Address, LinkChange, Netlink, Sysctls, TokenBucket};

use super::delay;
use crate::exit::{Failure, Outcome};

const HOST_MTU: u32 = 1500;
/// Between switches there is room for the headers that programs add, such as a tunnel's.
const TRUNK_MTU: u32 = 3000;
const FULL_FRAME_BYTES: u64 = 1514;
/// A queue holds 50 ms of full frames, within these bounds: bmv2's default depth, and Mininet's.
const QUEUE_FRAMES: (u64, u64) = (64, 1000);

struct Network {
    sandbox: Sandbox,
    hosts: BTreeMap<String, Namespace>,
    /// Where links with a latency are cut in two. It is made for the first.
    delay_lines: Option<Namespace>,
}

/// Moves the calling thread into the switches' namespace.
pub fn build(topology: &Topology) -> Outcome {
    let sandbox = Sandbox::enter_sharing_run(&[p4k_inspect::SOCKET_FOLDER]);
    let sandbox = sandbox.map_err(|error| match error.is_permission() {
        true => Failure::environment(anyhow!("{error}; `p4k lab` needs root")),
        false => Failure::environment(error),
    })?;

    let mut network = Network { sandbox, hosts: BTreeMap::new(), delay_lines: None };
    network.add_all(topology).map_err(Failure::Environment)
}

impl Network {
    fn add_all(&mut self, topology: &Topology) -> anyhow::Result<()> {
        for switch in &topology.switches {
            self.sandbox.name_own_namespace(&switch.name)?;
        }
        for host in &topology.hosts {
            self.hosts.insert(host.name.clone(), self.sandbox.namespace(&host.name)?);
        }

        for (number, link) in topology.links.iter().enumerate() {
            let [first, second] = &link.ends;
            self.add_link(number, link)
                .with_context(|| format!("the link of {} and {}", first.node, second.node))?;
        }

        for host in &topology.hosts {
            self.hosts[&host.name].run(|| set_addresses(host))?.with_context(|| host.name.clone())?;
        }
        Ok(())
    }

    fn add_link(&mut self, number: usize, link: &Link) -> anyhow::Result<()> {
        let [first, second] = &link.ends;
        let mtu = if first.port.is_some() && second.port.is_some() { TRUNK_MTU } else { HOST_MTU };

        if link.latency.is_zero() {
            self.namespace(first).add_veth(
                &first.interface,
                self.namespace(second),
                &second.interface,
                mtu,
            )?;
        } else {
            let middle =
                self.delay_lines.take().map_or_else(|| self.sandbox.namespace(delay::NAMESPACE), Ok)?;
            let halves = [format!("link{number}a"), format!("link{number}b")];
            for (end, half) in link.ends.iter().zip(&halves) {
                self.namespace(end).add_veth(&end.interface, &middle, half, mtu)?;
            }

            middle.run(|| delay::start(&halves, link.latency))??;
            self.delay_lines = Some(middle);
        }

        for end in &link.ends {
            // As in the tutorials, a host's offloads are off, so that what it captures is what a wire would carry.
            if end.port.is_none() || !link.latency.is_zero() {
                self.namespace(end).send_wire_frames(&end.interface)?;
            }
            if let Some(rate) = link.bits_per_second {
                self.namespace(end).run(|| set_rate(&end.interface, rate))??;
            }
        }
        Ok(())
    }

    fn namespace(&self, end: &LinkEnd) -> &Namespace {
        self.hosts.get(&end.node).unwrap_or(self.sandbox.own_namespace())
    }
}

/// Call it in the host's namespace.
fn set_addresses(host: &Host) -> p4k_netlink::Result<()> {
    let mut netlink = Netlink::open()?;
    let Some(link) = netlink.link("eth0")? else { return Ok(()) };
    netlink.change_link(&link, LinkChange { mac: host.mac, ..LinkChange::default() })?;

    let Some(net) = host.address else { return Ok(()) };
    if net.addr().is_ipv6() {
        Sysctls::default().set("ipv6/conf/eth0/disable_ipv6", "0")?;
    }
    netlink.add_address(Address { interface: link.index, net })
}

/// Call it in the interface's namespace.
fn set_rate(interface: &str, bits_per_second: u64) -> p4k_netlink::Result<()> {
    let bytes_per_second = bits_per_second / 8;
    let (fewest, most) = QUEUE_FRAMES;
    let limit = (bytes_per_second / 20).clamp(fewest * FULL_FRAME_BYTES, most * FULL_FRAME_BYTES);
    // The longest frame must fit, and so must what the link could send while a timer is a millisecond late.
    let burst = (bytes_per_second / 1000).max(2 * FULL_FRAME_BYTES);

    let mut netlink = Netlink::open()?;
    let link = netlink.existing_link(interface)?;
    netlink.add_token_bucket(
        &link,
        TokenBucket { bytes_per_second, burst_bytes: burst as u32, limit_bytes: limit as u32 },
    )
}
