//! The stage that frames notice. Whatever a write makes reachable is complete before it.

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
        // A pod's hook stops before anything sends the pod frames that the hook would take for redirected ones.
        for (index, _) in self.node.hooks.attached() {
            if !wiring.guards_pod(index) {
                self.node.hooks.edit_record(index, |record| record.guarded = 0)?;
            }
        }

        // Links wait while they might lead a frame in XDP to a program that has no XDP half, or to a new
        // version whose own ports are not written yet.
        let names: Vec<_> = wiring.ports.keys().collect();
        for name in &names {
            self.write_ports(name, wiring, |held| held.is_none())?;
        }
        for name in &names {
            self.write_ports(name, wiring, |held| !matches!(held, Some(PortRecord::Link { .. })))?;
            self.fill(name);
        }
        let leaving_xdp = self.chains_without_successor(wiring, Hook::Xdp);
        for &index in &leaving_xdp {
            self.point(wiring, index, Hook::Ingress)?;
            self.node.hooks.point(index, Hook::Xdp, 0)?;
        }
        if !leaving_xdp.is_empty() {
            grace_period()?;
        }
        for name in &names {
            self.write_ports(name, wiring, |_| true)?;
        }
        for (&index, plan) in &wiring.interfaces {
            let platform = self.node.chains.start_of(&plan.platform)?;
            self.node.hooks.edit_record(index, |record| record.platform = platform)?;
            for (&hook, _) in plan.chains.iter().filter(|(_, chain)| !chain.is_empty()) {
                self.point(wiring, index, hook)?;
            }
        }
        // A frame that XDP let by just before its chain went live must still meet the one in TC.
        let leaving_tc = self.chains_without_successor(wiring, Hook::Ingress);
        if leaving_tc.iter().any(|index| wiring.has_hook(*index, Hook::Xdp)) {
            grace_period()?;
        }
        for (index, hook) in self.node.hooks.attached() {
            self.point(wiring, index, hook)?;
        }
        Ok(())
    }

    /// The interfaces on which `hook` runs a chain now, and is to run none.
    fn chains_without_successor(&self, wiring: &Wiring, hook: Hook) -> Vec<IfIndex> {
        let ends = |index| {
            let next = wiring.interfaces.get(&index).and_then(|plan| plan.chains.get(&hook));
            self.node.hooks.entry(index, hook).is_some_and(|first| first != 0)
                && next.is_none_or(Vec::is_empty)
        };
        let attached = self.node.hooks.attached().into_iter();
        attached
            .filter(|&(index, attached)| attached == hook && ends(index))
            .map(|(index, _)| index)
            .collect()
    }

    fn point(&mut self, wiring: &Wiring, index: IfIndex, hook: Hook) -> Result<()> {
        let chain = wiring.interfaces.get(&index).and_then(|plan| plan.chains.get(&hook));
        let first = self.node.chains.start_of(chain.map_or(&[], Vec::as_slice))?;
        self.node.hooks.point(index, hook, first)
    }

    fn fill(&mut self, name: &PipelineName) {
        let (pipeline, report) = (&self.desired[name], self.report.entry(name.clone()).or_default());
        let Some(version) = self.node.pipelines.running.get_mut(name) else { return };
        let program = pipeline.program.as_ref().filter(|program| program.artifact == version.artifact);
        report.state_error =
            version.fill(program.map(|program| &program.state), flood_set(pipeline)).err().map(Arc::new);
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
            if is_due(version.ports.held().get(&id)) {
                version.ports.set(id, record)?;
            }
        }
        Ok(())
    }

    pub(super) fn port_records(
        &mut self,
        name: &PipelineName,
        wiring: &Wiring,
        is_hooked: impl Fn(&Self, IfIndex) -> bool,
    ) -> Result<PortRecords> {
        let mut records = PortRecords::new();
        for (id, target) in wiring.ports.get(name).into_iter().flatten() {
            let record = match target {
                Target::Interface(index) => {
                    let interface = self.interfaces.get(*index);
                    let port = self.desired.get(name).and_then(|pipeline| pipeline.ports.get(id));
                    let mtu = interface.map_or(0, |interface| interface.mtu);
                    PortRecord::Interface(InterfacePort {
                        index: index.0,
                        mtu: mtu.try_into().unwrap_or(u16::MAX),
                        hooked: is_hooked(self, *index),
                        is_veth: interface.and_then(Interface::peer).is_some(),
                        wire_frames: matches!(
                            port,
                            Some(Port::Interface { offloads: Offloads::Disable, .. })
                        ),
                        is_shared: wiring.is_shared(name, *index),
                        through_tc: wiring.is_sent_through_tc(name, *index),
                        peer_mac: interface.and_then(shortcut),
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

/// The peer's address, if frames may go straight to it. That skips the veth's queue and the peer's XDP.
fn shortcut(interface: &Interface) -> Option<[u8; 6]> {
    let peer = interface.peer()?;
    (peer.namespace.is_some() && !peer.has_xdp && !interface.has_queue).then_some(peer.mac)
}
