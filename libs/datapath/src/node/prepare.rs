//! The first stage of a change: programs are loaded and filled, and interfaces are made ready. No frame reaches
//! anything new yet.

use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};

use libbpf_rs::{Xdp, XdpFlags};
use p4k_artifact::ports::PASS_ON;

use super::{Change, DriverRefusal, Node};
use crate::abi::{Hook, mac_word};
use crate::error::{Error, Result};
use crate::kernel::Features;
use crate::net::{IfIndex, Interface};
use crate::offloads::Requirements;
use crate::wiring::{self, InterfacePlan, LoadedPipeline, LoadedPipelines, Wiring, XdpRefusals};
use crate::{Desired, Mode, OnLoaded, Pipeline, PipelineName, Program, Xdp2Tc};

const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;
const NETDEV_XDP_ACT_NDO_XMIT_SG: u64 = 64;

impl Change<'_> {
    /// Returns the wiring that the programs and the drivers turned out to allow.
    pub(super) fn prepare(&mut self) -> Wiring {
        self.node.pipelines.retire_others(self.desired);
        self.load_programs();

        // Only trying shows whether an interface takes XDP. A refusal can move other interfaces to TC too, so
        // the wiring is redone until there is no new one.
        let mut refusals = self.known_refusals();
        let wiring = loop {
            let pipelines = self.node.loaded_pipelines(self.desired, self.features);
            let wiring =
                wiring::wire(&pipelines, self.interfaces, &refusals, self.node.has_foreign_programs());

            let known = refusals.len();
            refusals.extend(self.prepare_each(&wiring, Self::prepare_for_xdp));
            if refusals.len() == known {
                break wiring;
            }
        };

        for (index, why) in self.prepare_each(&wiring, Self::prepare_for_tc) {
            let name = self.interfaces.get(index).map_or("", |interface| &interface.name);
            self.failures.insert(index, format!("{name}: {why}"));
        }
        wiring
    }

    pub(super) fn load_programs(&mut self) {
        let in_xdp = wiring::may_run_in_xdp(self.desired, self.interfaces);
        for (name, pipeline) in self.desired {
            let Some(program) = &pipeline.program else { continue };

            let outcome = match self.xdp_for(pipeline, program, in_xdp.contains(name)) {
                Ok(xdp) => self.node.pipelines.ensure(name, pipeline, program, xdp, &self.node.shared),
                Err(error) => Err(Arc::new(error)),
            };
            self.report.entry(name.clone()).or_default().program_error = outcome.err();
        }
    }

    /// Returns those of `names` whose programs the verifier has yet to finish with.
    pub(super) fn preload_programs(
        &mut self,
        names: &BTreeSet<PipelineName>,
        on_loaded: &OnLoaded,
    ) -> BTreeSet<PipelineName> {
        self.node.pipelines.retain_preloads(names);
        let in_xdp = wiring::may_run_in_xdp(self.desired, self.interfaces);

        let mut loading = BTreeSet::new();
        for (name, pipeline) in self.desired.iter().filter(|(name, _)| names.contains(name)) {
            if let Some(program) = &pipeline.program
                && let Ok(xdp) = self.xdp_for(pipeline, program, in_xdp.contains(name))
                && self.node.pipelines.preload(
                    name,
                    pipeline,
                    &program.artifact,
                    xdp,
                    &self.node.shared,
                    on_loaded,
                )
            {
                loading.insert(name.clone());
            }
        }
        loading
    }

    /// How to load a pipeline's XDP program, or `None` to leave it out.
    fn xdp_for(
        &self,
        pipeline: &Pipeline,
        program: &Program,
        may_run_in_xdp: bool,
    ) -> Result<Option<Xdp2Tc>> {
        let loads_xdp = program.artifact.traits.has_xdp && may_run_in_xdp;

        loads_xdp.then(|| self.resolve_xdp2tc(pipeline.xdp2tc)).transpose()
    }

    /// Picks the way to hand frames from XDP to TC on this kernel.
    fn resolve_xdp2tc(&self, requested: Xdp2Tc) -> Result<Xdp2Tc> {
        match (requested, self.features.xdp_meta) {
            (Xdp2Tc::Auto, true) => Ok(Xdp2Tc::Meta),
            (Xdp2Tc::Auto, false) => Ok(Xdp2Tc::CpuMap),
            (Xdp2Tc::Meta, false) => Err(Error::Unsupported(
                "this kernel refuses XDP metadata, which `xdp2tc: Meta` needs; use Auto, Head or CpuMap"
                    .into(),
            )),
            _ => Ok(requested),
        }
    }

    /// The drivers' earlier refusals that still hold. The others are forgotten.
    fn known_refusals(&mut self) -> XdpRefusals {
        let any_wants_xdp = self.desired.values().any(|pipeline| pipeline.mode != Mode::Tc);
        self.node.driver_refusals.retain(|index, refusal| {
            any_wants_xdp && self.interfaces.get(*index).is_some_and(|interface| interface.mtu == refusal.mtu)
        });

        self.node.driver_refusals.iter().map(|(index, refusal)| (*index, refusal.reason.clone())).collect()
    }

    /// Runs `prepare` on each interface of the wiring. Returns those on which it failed, and why.
    fn prepare_each(
        &mut self,
        wiring: &Wiring,
        prepare: fn(&mut Self, &Interface, &InterfacePlan) -> Result<()>,
    ) -> Vec<(IfIndex, String)> {
        let mut failures = Vec::new();
        for (&index, plan) in &wiring.interfaces {
            if let Some(interface) = self.interfaces.get(index)
                && let Err(error) = prepare(self, interface, plan)
            {
                failures.push((index, error.to_string()));
            }
        }
        failures
    }

    /// Readies an interface to run XDP, or to be the target of XDP's redirects.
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
            let refusal = DriverRefusal { mtu: interface.mtu, reason: error.to_string() };
            self.node.driver_refusals.insert(interface.index, refusal);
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

    /// A failure matters only while a foreign program exists that could redirect frames into the pod.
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
        let mut requirements = Requirements::default();
        requirements.add(interface, plan.needs);

        for (device, requirements) in &requirements.0 {
            self.node.offloads.require(*device, requirements, self.interfaces)?;
        }
        Ok(())
    }
}

impl Node {
    /// Describes those of the desired pipelines that have a program in the kernel.
    fn loaded_pipelines<'a>(&self, desired: &'a Desired, features: Features) -> LoadedPipelines<'a> {
        let mut pipelines = LoadedPipelines::new();
        for (name, pipeline) in desired {
            let Some(version) = self.pipelines.running.get(name) else { continue };
            let injector = self.pipelines.injectors.get(name).and_then(Weak::upgrade);
            let object = version.record.object;
            let role = version.record.role;

            // A port with the id 0 turns passing on into sending.
            let may_send = object.forwards || pipeline.ports.contains_key(&PASS_ON);
            // Before 6.3 the kernel drops a redirected frame of several buffers. Of what can be probed, tcx came next.
            let can_send_jumbo = features.tcx || !may_send;

            let loaded = LoadedPipeline {
                pipeline,
                slot: version.slot,
                traits: version.traits(),
                forwards: may_send && !role.is_audit,
                is_format_1: !object.handles_offloads,
                is_platform: role.is_platform,
                is_audit: role.is_audit,
                takes_jumbo_in_xdp: object.handles_offloads && self.shared.multi_buffer_xdp && can_send_jumbo,
                injector: injector.map(|injector| injector.interface),
            };
            pipelines.insert(name, loaded);
        }
        pipelines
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
