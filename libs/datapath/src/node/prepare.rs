//! The stage that no frame notices: programs are loaded and filled, and interfaces made ready.

use std::os::fd::AsFd;
use std::sync::{Arc, Weak};

use libbpf_rs::{Xdp, XdpFlags};
use p4k_artifact::ports::PASS_ON;

use super::Change;
use crate::abi::{Hook, mac_word};
use crate::error::{Error, Result};
use crate::net::{IfIndex, Interface};
use crate::offloads::{Device, Wishes};
use crate::pipeline::Pipelines;
use crate::wiring::{self, InterfacePlan, Member, Refusals, Wiring};
use crate::{Mode, Xdp2Tc};

const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;
const NETDEV_XDP_ACT_NDO_XMIT_SG: u64 = 64;

impl Change<'_> {
    /// Returns the wiring that the programs and the drivers turned out to allow.
    pub(super) fn prepare(&mut self) -> Wiring {
        self.node.pipelines.retire_others(self.desired);
        self.load_programs();
        let mut refusals = self.known_refusals();
        let wiring = loop {
            let Pipelines { running, inlets, .. } = &self.node.pipelines;
            let members = self.desired.iter().filter_map(|(name, pipeline)| {
                let (version, inlet) = (running.get(name)?, inlets.get(name).and_then(Weak::upgrade));
                let inlet = inlet.map(|inlet| inlet.interface);
                let object = version.record.object;
                let takes_jumbo_in_xdp = object.handles_offloads && self.node.shared.multi_buffer_xdp;
                let member = Member {
                    pipeline,
                    slot: version.slot,
                    traits: version.traits(),
                    // A port with the id 0 turns passing on into sending.
                    forwards: (object.forwards || pipeline.ports.contains_key(&PASS_ON))
                        && !version.record.role.is_audit,
                    is_format_1: !object.handles_offloads,
                    is_platform: version.record.role.is_platform,
                    is_audit: version.record.role.is_audit,
                    takes_jumbo_in_xdp,
                    inlet,
                };
                Some((name, member))
            });
            let wiring = wiring::wire(
                &members.collect(),
                self.interfaces,
                &refusals,
                self.node.has_foreign_programs(),
            );
            let known = refusals.len();
            refusals.extend(self.prepare_each(&wiring, Self::prepare_for_xdp));
            if refusals.len() == known {
                break wiring;
            }
        };
        let name = |index| self.interfaces.get(index).map_or("", |interface| &interface.name);
        let failures = self.prepare_each(&wiring, Self::prepare_for_tc);
        self.failures =
            failures.into_iter().map(|(index, why)| (index, format!("{}: {why}", name(index)))).collect();
        wiring
    }

    pub(super) fn load_programs(&mut self) {
        let in_xdp = wiring::may_run_in_xdp(self.desired, self.interfaces);
        for (name, pipeline) in self.desired {
            let Some(program) = &pipeline.program else { continue };
            let xdp = (program.artifact.traits.has_xdp && in_xdp.contains(name)).then_some(pipeline.xdp2tc);
            let outcome =
                xdp.map(|wish| self.hand_over(wish)).transpose().map_err(Arc::new).and_then(|xdp| {
                    self.node.pipelines.ensure((name, pipeline), program, xdp, &self.node.shared)
                });
            self.report.entry(name.clone()).or_default().program_error = outcome.err();
        }
    }

    fn hand_over(&self, wish: Xdp2Tc) -> Result<Xdp2Tc> {
        match (wish, self.features.xdp_meta) {
            (Xdp2Tc::Auto, true) => Ok(Xdp2Tc::Meta),
            (Xdp2Tc::Auto, false) => Ok(Xdp2Tc::CpuMap),
            (Xdp2Tc::Meta, false) => Err(Error::Unsupported(
                "this kernel refuses XDP metadata, which `xdp2tc: Meta` needs; use Auto, Head or CpuMap"
                    .into(),
            )),
            (wish, _) => Ok(wish),
        }
    }

    fn known_refusals(&mut self) -> Refusals {
        let (interfaces, node) = (self.interfaces, &mut *self.node);
        let any_wants_xdp = self.desired.values().any(|pipeline| pipeline.mode != Mode::Tc);
        node.driver_refusals.retain(|index, (mtu, _)| {
            any_wants_xdp && interfaces.get(*index).is_some_and(|interface| interface.mtu == *mtu)
        });
        node.driver_refusals.iter().map(|(index, (_, why))| (*index, why.clone())).collect()
    }

    fn prepare_each(
        &mut self,
        wiring: &Wiring,
        prepare: fn(&mut Self, &Interface, &InterfacePlan) -> Result<()>,
    ) -> Vec<(IfIndex, String)> {
        let failure = |(index, plan): (&IfIndex, _)| {
            Some((*index, prepare(self, self.interfaces.get(*index)?, plan).err()?.to_string()))
        };
        wiring.interfaces.iter().filter_map(failure).collect()
    }

    fn prepare_for_xdp(&mut self, interface: &Interface, plan: &InterfacePlan) -> Result<()> {
        let has_hook = plan.chains.contains_key(&Hook::Xdp);
        if !has_hook && !plan.needs.takes_redirects {
            return Ok(());
        }
        let is_new = has_hook && self.node.hooks.entry(interface.index, Hook::Xdp).is_none();
        if is_new && interface.xdp_program.is_some_and(|program| !self.node.hooks.is_ours(program)) {
            return Err(Error::Unsupported("it has another XDP program".into()));
        }
        self.set_offloads(interface, plan)?;
        if interface.peer().is_some()
            && !self.node.offloads.peer_takes_redirects(interface, self.interfaces)?
        {
            return Err(Error::Unsupported("its peer has GRO off, and would drop what XDP sends it".into()));
        }
        if !has_hook {
            return Ok(());
        }
        if interface.peer().is_some()
            && !self.node.offloads.peer_finishes_checksums(interface, self.interfaces)?
        {
            return Err(Error::Unsupported(
                "its peer has checksum offload on, which XDP cannot honour".into(),
            ));
        }
        let attached =
            self.node.hooks.attach(interface.index, &[Hook::Xdp], &self.node.shared, self.features);
        let outcome = attached.and_then(|()| if is_new { check_driver(interface) } else { Ok(()) });
        if let Err(error) = &outcome
            && interface.peer().is_none()
        {
            self.node.driver_refusals.insert(interface.index, (interface.mtu, error.to_string()));
        }
        outcome
    }

    /// The egress hook comes first: the copies that a program makes at ingress go through it.
    fn prepare_for_tc(&mut self, interface: &Interface, plan: &InterfacePlan) -> Result<()> {
        let mut hooks = vec![Hook::Egress, Hook::Ingress];
        hooks.retain(|hook| plan.chains.contains_key(hook));
        self.node.hooks.attach(interface.index, &hooks, &self.node.shared, self.features)?;

        let is_xdp_on_veth = plan.needs.runs_xdp && interface.peer().is_some();
        let mac = if is_xdp_on_veth { mac_word(interface.mac) } else { 0 };
        self.node.hooks.edit_record(interface.index, |record| record.mac = mac)?;
        self.set_offloads(interface, plan)?;

        let in_order = self.node.hooks.restore_order(interface.index, &self.node.shared, self.features);
        let in_pod = if plan.guards_pod { self.attach_in_pod(interface) } else { Ok(()) };
        in_order.and(in_pod)
    }

    /// While no one else has a program that could redirect into the pod, it is covered without that hook.
    fn attach_in_pod(&mut self, interface: &Interface) -> Result<()> {
        match self.node.hooks.attach_in_pod(interface, &self.node.shared, self.features) {
            Err(error) if self.node.has_foreign_programs() => {
                Err(Error::Unsupported(format!("other programs could redirect frames past it: {error}")))
            }
            Err(error) => {
                tracing::debug!(interface = interface.name, %error, "no hook inside the pod");
                Ok(())
            }
            Ok(()) => Ok(()),
        }
    }

    fn set_offloads(&mut self, interface: &Interface, plan: &InterfacePlan) -> Result<()> {
        let mut wishes = Wishes::default();
        wishes.add(interface, plan.needs);
        let grant =
            |(device, wishes): (&Device, _)| self.node.offloads.grant(*device, wishes, self.interfaces);
        wishes.0.iter().try_for_each(grant)
    }
}

/// Whether a driver that has an XDP program also sends redirected frames. Kernels before 6.3 do not say.
fn check_driver(interface: &Interface) -> Result<()> {
    // libbpf-rs wants a descriptor even for a query.
    let answer = Xdp::new(std::io::stdin().as_fd()).query(interface.index.0 as i32, XdpFlags::NONE);
    let features = answer.map_or(0, |answer| answer.feature_flags);
    if interface.peer().is_some() || features == 0 {
        return Ok(());
    }

    if features & NETDEV_XDP_ACT_NDO_XMIT == 0 {
        return Err(Error::Unsupported("its driver does not send frames that XDP redirects".into()));
    }
    if wiring::is_jumbo(interface) && features & NETDEV_XDP_ACT_NDO_XMIT_SG == 0 {
        return Err(Error::Unsupported("its driver does not send jumbo frames that XDP redirects".into()));
    }
    Ok(())
}
