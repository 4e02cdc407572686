//! Finds and undoes what others have done to the hooks: detached them, or attached a program ahead of them.

use std::os::fd::AsFd;

use super::attachment::{self, AttachMethod};
use super::{Hooks, release};
use crate::error::Result;
use crate::kernel::Features;
use crate::net::{IfIndex, Interface, Interfaces};
use crate::shared::SharedMaps;

impl Hooks {
    /// Forgets the hooks that are no longer attached and notes those that are overtaken, so that they are repaired.
    pub fn verify(&mut self, interfaces: &Interfaces) -> Result<()> {
        for (index, hook) in self.attached() {
            let Some(hooked) = self.interfaces.get_mut(&index) else { continue };
            let method = hooked.hooks[&hook].method;
            let attach_point = hooked.attach_point(index, hook, &self.identity);

            if !attach_point.is_attached(method) {
                self.set_entry(index, hook, 0)?;
                self.detach(index, hook)?;
            } else if attach_point.is_overtaken(method) {
                hooked.overtaken.insert(hook);
            } else {
                hooked.overtaken.remove(&hook);
            }
        }

        for (index, hooked) in &mut self.interfaces {
            let Some(hook) = hooked.in_pod else { continue };
            let end = interfaces.get(*index).and_then(|it| hooked.pod_end(it, &self.identity).ok());
            if !end.is_some_and(|end| end.is_attached(hook.method, &mut self.namespaces)) {
                hooked.in_pod = None;
            }
        }
        Ok(())
    }

    /// Whether a link has been detached or overtaken. Unlike a change to a filter, netlink does not announce that.
    pub fn links_have_changed(&mut self, interfaces: &Interfaces) -> bool {
        for (&index, hooked) in &self.interfaces {
            let links = hooked.hooks.iter().filter(|(_, attached)| attached.method == AttachMethod::Link);
            for (&hook, _) in links {
                let attach_point = hooked.attach_point(index, hook, &self.identity);
                let was_overtaken = hooked.overtaken.contains(&hook);
                if !attach_point.is_attached(AttachMethod::Link)
                    || attach_point.is_overtaken(AttachMethod::Link) != was_overtaken
                {
                    return true;
                }
            }

            if hooked.in_pod.is_some_and(|hook| hook.method == AttachMethod::Link) {
                let end = interfaces.get(index).and_then(|it| hooked.pod_end(it, &self.identity).ok());
                if !end.is_some_and(|end| end.is_attached(AttachMethod::Link, &mut self.namespaces)) {
                    return true;
                }
            }
        }
        false
    }

    /// Puts an interface's hooks back ahead of whatever has overtaken them.
    pub fn restore_order(&mut self, index: IfIndex, shared: &SharedMaps, features: Features) -> Result<()> {
        let Some(hooked) = self.interfaces.get_mut(&index) else { return Ok(()) };

        for hook in hooked.overtaken.clone() {
            if let Some(attached) = hooked.hooks.get(&hook) {
                let name = hook.program();
                let program = release::load(shared, hooked.slot, features, &[name])?.program(name)?;
                hooked
                    .attach_point(index, hook, &self.identity)
                    .move_to_front(attached.method, program.as_fd())?;
                tracing::warn!(
                    interface = index.0,
                    ?hook,
                    "another program had overtaken the hook, which is first again"
                );
            }
            hooked.overtaken.remove(&hook);
        }
        Ok(())
    }

    /// Looks once for abandoned hooks on an interface that has ours. Returns whether it detached any.
    pub fn evict_abandoned(&mut self, interface: &Interface) -> Result<bool> {
        let Some(hooked) = self.interfaces.get_mut(&interface.index) else { return Ok(false) };
        if !std::mem::take(&mut hooked.may_have_abandoned_hooks) {
            return Ok(false);
        }

        let datapaths = attachment::evict_abandoned(interface, &self.identity)?;
        if !datapaths.is_empty()
            && let Ok(end) = hooked.pod_end(interface, &self.identity)
            && let Err(error) = end.evict(&datapaths, &mut self.namespaces)
        {
            tracing::warn!(interface = interface.name, %error, "cannot look for an abandoned hook inside the pod");
        }
        Ok(!datapaths.is_empty())
    }
}
