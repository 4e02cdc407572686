//! The second stage of a change, which moves frames to the new programs.
//!
//! Each write takes effect at once, so they are ordered: whatever a write makes reachable is complete before it.

use std::sync::Arc;

use super::Change;
use crate::abi::{Hook, InterfacePort, PortRecord};
use crate::error::Result;
use crate::kernel::grace_period;
use crate::net::{IfIndex, Interface};
use crate::pipeline::{PortRecords, flood_set};
use crate::wiring::{Target, Wiring};
use crate::{Offloads, PipelineName, Port};

impl Change<'_> {
    pub(super) fn switch(&mut self, wiring: &Wiring) -> Result<()> {
        self.deactivate_pod_hooks(wiring)?;

        // An existing link is rewritten last. Until then it might lead a frame in XDP to a pipeline that has no
        // XDP program, or to a new version whose own ports are not written yet.
        for name in wiring.ports.keys() {
            self.write_queues(name, wiring)?;
            self.write_ports(name, wiring, |installed| installed.is_none())?;
        }
        for name in wiring.ports.keys() {
            self.write_ports(name, wiring, |installed| !matches!(installed, Some(PortRecord::Link { .. })))?;
            self.fill(name);
        }
        self.leave_xdp(wiring)?;
        for name in wiring.ports.keys() {
            self.write_ports(name, wiring, |_| true)?;
        }

        self.start_new_chains(wiring)?;
        self.stop_old_chains(wiring)
    }

    /// A pod's hook must stop before anything sends the pod unmarked frames, which it would take for redirected.
    fn deactivate_pod_hooks(&mut self, wiring: &Wiring) -> Result<()> {
        for (index, _) in self.node.hooks.attached() {
            if !wiring.guards_pod(index) {
                self.node.hooks.edit_record(index, |record| record.guarded = 0)?;
            }
        }
        Ok(())
    }

    /// Moves interfaces from XDP to TC. The TC chain starts before the XDP chain stops, so no frame misses both.
    fn leave_xdp(&mut self, wiring: &Wiring) -> Result<()> {
        let leaving_xdp = self.chains_without_successor(wiring, Hook::Xdp);
        for &index in &leaving_xdp {
            self.switch_hook(wiring, index, Hook::Ingress)?;
            self.node.hooks.set_entry(index, Hook::Xdp, 0)?;
        }

        if !leaving_xdp.is_empty() {
            grace_period()?;
        }
        Ok(())
    }

    /// Points each hook that is to run pipelines at its chain.
    fn start_new_chains(&mut self, wiring: &Wiring) -> Result<()> {
        for (&index, plan) in &wiring.interfaces {
            let platform = self.node.chains.start_of(&plan.platform)?;
            self.node.hooks.edit_record(index, |record| record.platform = platform)?;

            for (&hook, chain) in &plan.chains {
                if !chain.is_empty() {
                    self.switch_hook(wiring, index, hook)?;
                }
            }
        }
        Ok(())
    }

    /// Points the remaining hooks at the empty chain.
    fn stop_old_chains(&mut self, wiring: &Wiring) -> Result<()> {
        // A frame that XDP let by just before its chain went live must still meet the one in TC.
        let leaving_tc = self.chains_without_successor(wiring, Hook::Ingress);
        if leaving_tc.iter().any(|index| wiring.has_hook(*index, Hook::Xdp)) {
            grace_period()?;
        }

        for (index, hook) in self.node.hooks.attached() {
            self.switch_hook(wiring, index, hook)?;
        }
        Ok(())
    }

    /// The interfaces on which `hook` runs a chain now, and is to run none.
    fn chains_without_successor(&self, wiring: &Wiring, hook: Hook) -> Vec<IfIndex> {
        let mut ending = Vec::new();
        for (index, attached) in self.node.hooks.attached() {
            let runs_chain = self.node.hooks.entry(index, hook).is_some_and(|first| first != 0);
            if attached == hook && runs_chain && wiring.chain(index, hook).is_empty() {
                ending.push(index);
            }
        }
        ending
    }

    /// Points a hook at the chain that the wiring has for it.
    fn switch_hook(&mut self, wiring: &Wiring, index: IfIndex, hook: Hook) -> Result<()> {
        let first = self.node.chains.start_of(wiring.chain(index, hook))?;
        self.node.hooks.set_entry(index, hook, first)
    }

    /// Syncs a pipeline's tables, externs and replica lists. A failure goes into its report.
    fn fill(&mut self, name: &PipelineName) {
        let pipeline = &self.desired[name];
        let report = self.report.entry(name.clone()).or_default();
        let Some(version) = self.node.pipelines.running.get_mut(name) else { return };

        // If the desired program did not load, its state does not fit the one that runs.
        let program = pipeline.program.as_ref().filter(|program| program.artifact == version.artifact);
        let state = program.map(|program| &program.state);
        report.state_error = version.fill(state, flood_set(pipeline)).err().map(Arc::new);
    }

    fn write_queues(&mut self, name: &PipelineName, wiring: &Wiring) -> Result<()> {
        let version = self.node.pipelines.running.get_mut(name);
        let Some(queues) = version.and_then(|version| version.queues.as_mut()) else { return Ok(()) };

        let targets = wiring.ports.get(name).into_iter().flat_map(|ports| ports.values());
        let buckets = targets.filter_map(|target| match target {
            Target::Interface(index) => Some((*index, self.interfaces.get(*index)?.token_bucket?)),
            _ => None,
        });
        queues.sync(&buckets.collect())
    }

    /// Adds and changes the ports whose present record `is_due` accepts; it removes none.
    fn write_ports(
        &mut self,
        name: &PipelineName,
        wiring: &Wiring,
        is_due: fn(Option<&PortRecord>) -> bool,
    ) -> Result<()> {
        let records = self.port_records(name, wiring, |change, index| {
            change.node.hooks.entry(index, Hook::Egress).is_some()
        })?;

        let Some(version) = self.node.pipelines.running.get_mut(name) else { return Ok(()) };
        for (id, record) in records {
            if is_due(version.ports.installed().get(&id)) {
                version.ports.set(id, record)?;
            }
        }
        Ok(())
    }

    /// What a pipeline's port maps should hold. `is_hooked` says whether an interface has our egress hook.
    pub(super) fn port_records(
        &mut self,
        name: &PipelineName,
        wiring: &Wiring,
        is_hooked: impl Fn(&Self, IfIndex) -> bool,
    ) -> Result<PortRecords> {
        let reads_queues =
            self.node.pipelines.running.get(name).is_some_and(|version| version.queues.is_some());

        let mut records = PortRecords::new();
        for (id, target) in wiring.ports.get(name).into_iter().flatten() {
            let record = match target {
                Target::Interface(index) => {
                    let interface = self.interfaces.get(*index);
                    let port = self.desired.get(name).and_then(|pipeline| pipeline.ports.get(id));
                    let mtu = interface.map_or(0, |interface| interface.mtu);
                    let is_queued = reads_queues && interface.is_some_and(|it| it.token_bucket.is_some());
                    // Each segment of a batch finds a longer queue than the one before it.
                    let wire_frames = is_queued
                        || matches!(port, Some(Port::Interface { offloads: Offloads::Disable, .. }));

                    PortRecord::Interface(InterfacePort {
                        index: index.0,
                        mtu: mtu.try_into().unwrap_or(u16::MAX),
                        hooked: is_hooked(self, *index),
                        is_veth: interface.and_then(Interface::peer).is_some(),
                        wire_frames,
                        is_shared: wiring.is_shared(name, *index),
                        through_tc: wiring.is_sent_through_tc(name, *index),
                        is_queued,
                        peer_mac: interface.and_then(redirect_peer_mac),
                    })
                }
                Target::Link(hop) => PortRecord::Link { hop: self.node.chains.start_of(&[*hop])? },
                Target::Down | Target::Refused(_) => PortRecord::Down,
            };
            records.insert(*id, record);
        }
        Ok(records)
    }
}

/// The peer's address, if `bpf_redirect_peer` may be used. It skips the veth's qdisc and the peer's XDP program.
fn redirect_peer_mac(interface: &Interface) -> Option<[u8; 6]> {
    let peer = interface.peer()?;
    (peer.namespace.is_some() && !peer.has_xdp && !interface.has_queue).then_some(peer.mac)
}
