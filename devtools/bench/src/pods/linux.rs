//! Pods joined by Linux's own devices.

use anyhow::Result;
use p4k_datapath::sandbox::Sandbox;

use super::pod::{Pod, SEGMENT, UNDERLAY_ADDRESSES, UNDERLAY_MTU, ip, run};

/// One bridge, in the benchmark's own namespace.
pub fn bridge(network: usize, pods: &[Pod; 2]) -> Result<()> {
    ip(&format!("link add bridge{network} up type bridge"))?;
    pods.iter().try_for_each(|pod| ip(&format!("link set {} master bridge{network}", pod.name)))
}

/// A namespace for each pod, with the pod on `br0`. The veth `underlay` joins the two.
pub struct Nodes<'a> {
    names: [String; 2],
    pods: &'a [Pod; 2],
}

impl<'a> Nodes<'a> {
    pub fn create(sandbox: &Sandbox, network: usize, pods: &'a [Pod; 2]) -> Result<Self> {
        let names = [0, 1].map(|end| format!("node{network}-{end}"));
        for (node, pod) in names.iter().zip(pods) {
            // The namespace is bound to its name, so it outlives the handle.
            sandbox.namespace(node)?;
            ip(&format!("-n {node} link add br0 up type bridge"))?;
            ip(&format!("link set {} netns {node}", pod.name))?;
            ip(&format!("-n {node} link set {} master br0 up", pod.name))?;
        }

        let [first, second] = &names;
        ip(&format!("-n {first} link add underlay type veth peer underlay netns {second}"))?;
        for node in &names {
            ip(&format!("-n {node} link set underlay mtu {UNDERLAY_MTU} up"))?;
        }

        Ok(Self { names, pods })
    }

    /// With no UDP checksum, like the VXLAN example.
    pub fn join_by_vxlan(&self) -> Result<()> {
        for (end, node) in self.names.iter().enumerate() {
            let local = UNDERLAY_ADDRESSES[end];
            let remote = UNDERLAY_ADDRESSES[1 - end];
            let tunnel =
                format!("id {SEGMENT} local {local} remote {remote} dstport 4789 dev underlay noudpcsum");

            ip(&format!("-n {node} address add {local}/24 dev underlay"))?;
            ip(&format!("-n {node} link add tunnel master br0 up type vxlan {tunnel}"))?;
        }
        Ok(())
    }

    /// Returns whether frames cross with a tag. Without 802.1Q in the kernel, they are only bridged.
    pub fn join_by_vlan(&self) -> Result<bool> {
        for node in &self.names {
            ip(&format!("-n {node} link set underlay master br0"))?;
        }

        // With no default VLAN, no frame can cross untagged.
        let filter = |node: &String| {
            ip(&format!("-n {node} link set br0 type bridge vlan_filtering 1 vlan_default_pvid 0"))
        };
        if let Err(error) = filter(&self.names[0]) {
            eprintln!("Linux's bridges will not tag frames: {error}");
            return Ok(false);
        }
        filter(&self.names[1])?;

        for (node, pod) in self.names.iter().zip(self.pods) {
            run("bridge", &format!("-n {node} vlan add dev {} vid {SEGMENT} pvid untagged", pod.name))?;
            run("bridge", &format!("-n {node} vlan add dev underlay vid {SEGMENT}"))?;
        }
        Ok(true)
    }
}
