//! Attaches, upgrades and detaches hooks.

use std::collections::BTreeSet;
use std::os::fd::AsFd;

use super::attachment::AttachMethod;
use super::interface::{AttachedHook, HookedInterface, PodHook};
use super::{Hooks, pod, release};
use crate::abi::{Hook, InterfaceRecord, MAX_INTERFACES};
use crate::error::{Error, Result};
use crate::kernel::{Features, bpffs};
use crate::net::{IfIndex, Interface};
use crate::shared::SharedMaps;

impl Hooks {
    /// Attaches those of `hooks` that are missing, in this order and with empty chains. Hooks of another release
    /// are replaced.
    pub fn attach(
        &mut self,
        index: IfIndex,
        hooks: &[Hook],
        shared: &SharedMaps,
        features: Features,
    ) -> Result<()> {
        self.allocate_slot(index)?;
        let Some(hooked) = self.interfaces.get_mut(&index) else { return Ok(()) };
        let slot = hooked.slot;

        let missing: Vec<_> = hooks.iter().copied().filter(|hook| !hooked.hooks.contains_key(hook)).collect();
        let outdated = hooked.hooks.keys().filter(|_| hooked.is_outdated);
        let programs: Vec<_> = missing.iter().chain(outdated).map(|hook| hook.program()).collect();
        if programs.is_empty() {
            return Ok(());
        }
        let loaded = release::load(shared, slot, features, &programs)?;

        if hooked.is_outdated {
            for (&hook, attached) in &hooked.hooks {
                let program = loaded.program(hook.program())?;
                hooked.attach_point(index, hook, &self.identity).replace(attached.method, program.as_fd())?;
            }
            release::mark(&hooked.folder)?;
            hooked.is_outdated = false;
        }

        for hook in missing {
            let method = if hook == Hook::Xdp { AttachMethod::Link } else { tc_method(features) };
            self.entries.write(hook.entry(slot), &[0])?;

            let attach_point = hooked.attach_point(index, hook, &self.identity);
            attach_point.attach(method, loaded.program(hook.program())?.as_fd())?;
            if attach_point.is_overtaken(method) {
                hooked.overtaken.insert(hook);
            }
            hooked.hooks.insert(hook, AttachedHook { method, first_hop: 0 });
        }
        Ok(())
    }

    fn allocate_slot(&mut self, index: IfIndex) -> Result<()> {
        if self.interfaces.contains_key(&index) {
            return Ok(());
        }

        let taken: BTreeSet<_> = self.interfaces.values().map(|hooked| hooked.slot).collect();
        let free = (0..MAX_INTERFACES).find(|slot| !taken.contains(slot));
        let slot = free.ok_or(Error::Full { what: "interfaces", limit: MAX_INTERFACES })?;

        let hooked = HookedInterface::new(self.folder.join(format!("{}-{slot}", index.0)), slot);
        self.records.write(slot * InterfaceRecord::WORDS, &hooked.record.encode())?;
        release::mark(&hooked.folder)?;
        self.interfaces.insert(index, hooked);
        Ok(())
    }

    /// Attaches the hook inside the pod behind a hooked veth. It does nothing until the record's `guarded` is set.
    pub fn attach_in_pod(
        &mut self,
        interface: &Interface,
        shared: &SharedMaps,
        features: Features,
    ) -> Result<()> {
        let Some(hooked) = self.interfaces.get_mut(&interface.index) else { return Ok(()) };
        if hooked.in_pod.is_some_and(|hook| hook.is_current) {
            return Ok(());
        }

        let method = hooked.in_pod.map_or(tc_method(features), |hook| hook.method);
        let program = release::load(shared, hooked.slot, features, &[pod::PROGRAM])?.program(pod::PROGRAM)?;
        hooked.pod_end(interface, &self.identity)?.attach(method, program.as_fd(), &mut self.namespaces)?;

        release::mark(&pod::folder(&hooked.folder))?;
        hooked.in_pod = Some(PodHook { method, is_current: true });
        Ok(())
    }

    pub fn detach(&mut self, index: IfIndex, hook: Hook) -> Result<()> {
        if let Some(hooked) = self.interfaces.get_mut(&index)
            && let Some(attached) = hooked.hooks.get(&hook)
        {
            hooked.attach_point(index, hook, &self.identity).detach(attached.method)?;
            hooked.hooks.remove(&hook);
            hooked.overtaken.remove(&hook);
        }
        Ok(())
    }

    pub fn detach_in_pod(&mut self, interface: &Interface) -> Result<()> {
        let Some(hooked) = self.interfaces.get_mut(&interface.index) else { return Ok(()) };
        let Some(hook) = hooked.in_pod.take() else { return Ok(()) };

        hooked.pod_end(interface, &self.identity)?.detach(hook.method, &mut self.namespaces)?;
        bpffs::remove(&pod::folder(&hooked.folder))
    }

    /// Gives up the slots and folders of interfaces that have no hook.
    pub fn remove_unhooked(&mut self) -> Result<()> {
        let mut unhooked = self.interfaces.extract_if(.., |_, hooked| hooked.hooks.is_empty());
        unhooked.try_for_each(|(_, hooked)| bpffs::remove(&hooked.folder))
    }
}

fn tc_method(features: Features) -> AttachMethod {
    if features.tcx { AttachMethod::Link } else { AttachMethod::Filter }
}
