//! The last stage of a change: what nothing leads to any more is freed, once the frames that were using it are done.

use std::collections::BTreeSet;

use super::Change;
use crate::abi::Hook;
use crate::error::Result;
use crate::kernel::grace_period;
use crate::net::IfIndex;
use crate::offloads::{Device, Requirement};
use crate::wiring::Wiring;

/// Unused chains are left until there are this many, so that a pod's departure waits for no grace period.
const IDLE_CHAINS: usize = 256;

impl Change<'_> {
    pub(super) fn retire(&mut self, wiring: &Wiring) -> Result<()> {
        let mut hooks = self.node.hooks.attached();
        hooks.retain(|&(index, hook)| !wiring.has_hook(index, hook));

        let mut chains = self.node.chains.other_than(&wiring.chains());
        if chains.len() < IDLE_CHAINS && !self.node.pipelines.any_retiring() {
            chains.clear();
        }

        // Wait for the frames that entered an old chain before the switch.
        if !hooks.is_empty() || !chains.is_empty() || self.node.pipelines.any_retiring() {
            grace_period()?;
        }

        // Only now can old ports be removed.
        for name in wiring.ports.keys() {
            let records = self.port_records(name, wiring, |_, index| wiring.has_hook(index, Hook::Egress))?;
            if let Some(version) = self.node.pipelines.running.get_mut(name) {
                version.ports.sync(&records)?;
            }
        }

        // Wait again, for frames that XDP had handed to TC and for those that took a port that was just removed.
        if !chains.is_empty() || self.node.pipelines.any_retiring() {
            grace_period()?;
        }
        self.settle_pod_hooks(wiring)?;

        // In the order of `Hook`, so that the egress hook, which copies pass through, goes last.
        for (index, hook) in hooks {
            if hook == Hook::Xdp {
                self.enable_gro_before_detach(index);
            }
            self.node.hooks.detach(index, hook)?;
        }

        self.node.hooks.remove_unhooked()?;
        self.node.chains.erase(&chains)?;
        self.node.pipelines.free_retired(&self.node.shared)?;

        if let Err(error) = self.node.offloads.restore(&wiring.offloads(self.interfaces), self.interfaces) {
            tracing::warn!(%error, "cannot restore offloads");
        }
        Ok(())
    }

    /// Activates or detaches the hooks inside pods. Such a hook sends back frames without p4k's mark, so it can
    /// start only now that no old version sends the pod any.
    fn settle_pod_hooks(&mut self, wiring: &Wiring) -> Result<()> {
        for index in self.node.hooks.attached_in_pods() {
            let Some(interface) = self.interfaces.get(index) else { continue };
            if wiring.guards_pod(index) {
                self.node.hooks.edit_record(index, |record| record.guarded = index.0)?;
            } else if let Err(error) = self.node.hooks.detach_in_pod(interface) {
                tracing::warn!(interface = interface.name, %error, "cannot detach the idle hook inside the pod");
            }
        }
        Ok(())
    }

    /// A veth that loses its XDP program frees its receive ring, frames and all, unless GRO is on. Once the
    /// peer's offloads are back its frames bypass the ring, and GRO is restored after them.
    fn enable_gro_before_detach(&mut self, index: IfIndex) {
        let is_veth = self.interfaces.get(index).is_some_and(|interface| interface.peer().is_some());
        if !is_veth {
            return;
        }

        let gro = BTreeSet::from([Requirement::Gro]);
        if let Err(error) = self.node.offloads.require(Device::Local(index), &gro, self.interfaces) {
            tracing::debug!(%error, "detaching XDP may lose a frame");
        }
    }
}
