//! A pod, which here is a network namespace on a veth, and the addresses that all networks use.

use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use p4k_datapath::sandbox::{Namespace, Sandbox};

use crate::packets::mac;

/// The client is at port 1, and the server at port 2.
pub const ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(10, 0, 0, 1), Ipv4Addr::new(10, 0, 0, 2)];
pub const MACS: [u64; 2] = [0x0200_0000_0a01, 0x0200_0000_0a02];

/// The underlay is the veth between the two ends of a tunnel or trunk.
pub const UNDERLAY_ADDRESSES: [Ipv4Addr; 2] =
    [Ipv4Addr::new(198, 51, 100, 1), Ipv4Addr::new(198, 51, 100, 2)];
pub const UNDERLAY_MTU: u32 = 1550;
/// The VNI, and the VLAN.
pub const SEGMENT: u64 = 42;

pub struct Pod {
    /// The name of its namespace, and of its veth's end outside.
    pub name: String,
    pub namespace: Namespace,
}

impl Pod {
    pub fn create(sandbox: &Sandbox, network: usize, end: usize) -> Result<Self> {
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

pub fn ip(arguments: &str) -> Result<()> {
    run("ip", arguments)
}

pub fn run(program: &str, arguments: &str) -> Result<()> {
    let output = Command::new(program).args(arguments.split(' ')).output();
    let output = output.with_context(|| format!("cannot run `{program}`"))?;

    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{program} {arguments}` failed: {}", stderr.trim());
    Ok(())
}
