//! What is known of the hooks of one interface.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::attachment::{AttachMethod, AttachPoint};
use super::owner::DatapathIdentity;
use super::pod::{self, PodEnd};
use super::release;
use crate::abi::{Hook, InterfaceRecord};
use crate::error::Result;
use crate::net::{IfIndex, Interface};

#[derive(Debug)]
pub struct HookedInterface {
    /// Holds the pins, and is named `ifindex-slot`.
    pub folder: PathBuf,
    pub slot: u32,
    pub hooks: BTreeMap<Hook, AttachedHook>,
    /// The hooks before which someone else has attached a program.
    pub overtaken: BTreeSet<Hook>,
    pub in_pod: Option<PodHook>,
    /// Its element of `p4k_hooked`.
    pub record: InterfaceRecord,
    /// The attached programs are another release's.
    pub is_outdated: bool,
    pub may_have_abandoned_hooks: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct AttachedHook {
    pub method: AttachMethod,
    pub first_hop: u32,
}

/// The hook at the far end of a veth.
#[derive(Clone, Copy, Debug)]
pub struct PodHook {
    pub method: AttachMethod,
    /// Its program is this release's.
    pub is_current: bool,
}

impl HookedInterface {
    pub fn new(folder: PathBuf, slot: u32) -> Self {
        Self {
            folder,
            slot,
            hooks: BTreeMap::new(),
            overtaken: BTreeSet::new(),
            in_pod: None,
            record: InterfaceRecord::default(),
            is_outdated: false,
            may_have_abandoned_hooks: true,
        }
    }

    /// Finds the hooks that are pinned in `folder`. `first_hops` is the whole of `p4k_entries`.
    pub fn adopt(
        folder: PathBuf,
        index: IfIndex,
        slot: u32,
        first_hops: &[u64],
        identity: &DatapathIdentity,
    ) -> Self {
        let mut hooked = Self::new(folder, slot);
        hooked.is_outdated = !release::is_marked(&hooked.folder);

        for hook in Hook::ALL {
            let Some(method) = hooked.attach_point(index, hook, identity).method() else { continue };
            let first_hop = first_hops.get(hook.entry(slot) as usize).map_or(0, |&first| first as u32);
            hooked.hooks.insert(hook, AttachedHook { method, first_hop });
        }

        let pod_folder = pod::folder(&hooked.folder);
        let in_pod = AttachPoint { folder: &pod_folder, interface: index, hook: Hook::Ingress, identity };
        hooked.in_pod =
            in_pod.method().map(|method| PodHook { method, is_current: release::is_marked(&pod_folder) });
        hooked
    }

    pub fn attach_point<'a>(
        &'a self,
        interface: IfIndex,
        hook: Hook,
        identity: &'a DatapathIdentity,
    ) -> AttachPoint<'a> {
        AttachPoint { folder: &self.folder, interface, hook, identity }
    }

    /// Fails unless the interface is a veth into another network namespace.
    pub fn pod_end<'a>(&self, interface: &Interface, identity: &'a DatapathIdentity) -> Result<PodEnd<'a>> {
        PodEnd::of(interface, &self.folder, identity)
    }
}
