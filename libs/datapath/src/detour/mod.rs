//! Gives a pod's interface that is no veth a veth on the node, where pipelines attach as to any other pod.
//!
//! A macvlan, an ipvlan or an SR-IOV function has no end on the node. A netkit pair has one, but the CNI's programs
//! run in the driver and redirect frames past it. Nor can pipelines run inside the pod, since their ports are the
//! node's interfaces. So TC filters lead each frame out to the node and back, through two veth pairs:
//!
//! ```text
//!          pod                                    |         node
//! sockets ◄──► net1's filters ◄──► p4kd3 ═══════════════ p4kd1f-3   the port, with p4k's hooks
//!                                                 |          ▲ what the pipelines pass on
//!                                                 |          ▼
//! network ◄──► net1's filters ◄──► p4ku3 ═══════════════ p4ku1f-3   the uplink
//! ```
//!
//! A frame that the pod sends on `net1` enters the port's ingress chain, and leaves through `net1` after all if the
//! chain passes it on. One that `net1` receives meets the port's egress chain. The CNI's own programs still see both.
//!
//! A detour exists while a desired port names it, as [`DetourId::port`] does. It needs no process to keep working.

mod filters;
mod id;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use p4k_netlink::{LinkChange, Netlink};

use self::filters::Indexes;
pub use self::id::DetourId;
use crate::error::Result;
use crate::kernel::{bpffs, grace_period};
use crate::net::namespace::{NamespaceFinder, run_in};
use crate::net::{IfIndex, Interface, Interfaces, PodInterface, Survey};
use crate::sandbox::Namespace;
use crate::{Desired, Port, PortStatus, Report};

/// Why each detour that could not be made could not.
pub type Failures = BTreeMap<DetourId, String>;

#[derive(Debug)]
pub struct Detours {
    /// Has an empty folder for each detour of this datapath, so that it removes no other's.
    folder: PathBuf,
    namespaces: NamespaceFinder,
    /// The detours whose filters this process has attached, and the interfaces when each was last found whole.
    checked: BTreeMap<DetourId, Arc<Interfaces>>,
}

impl Detours {
    pub fn new(folder: PathBuf) -> Result<Self> {
        Ok(Self { folder, namespaces: NamespaceFinder::new()?, checked: BTreeMap::new() })
    }

    /// Makes or repairs the detours that `desired` names.
    pub fn make(&mut self, desired: &Desired, survey: &mut Survey) -> Result<Failures> {
        let interfaces = survey.interfaces()?;

        let mut failures = Failures::new();
        for id in named_in(desired) {
            if self.checked.get(&id).is_some_and(|checked| Arc::ptr_eq(checked, &interfaces)) {
                continue;
            }

            // Without its pod or its interface, the port is down.
            let Some(namespace) = interfaces.get(id.anchor).and_then(|anchor| anchor.far_end()?.namespace)
            else {
                continue;
            };
            let inside = survey.pod_interfaces(namespace)?;
            let Some(interface) = inside.iter().find(|interface| interface.index == id.interface) else {
                continue;
            };

            let is_known = self.checked.remove(&id).is_some();
            match self.make_one(id, namespace, interface, is_known) {
                Ok(()) => _ = self.checked.insert(id, interfaces.clone()),
                Err(error) => _ = failures.insert(id, format!("{}: {error}", interface.name)),
            }
        }
        Ok(failures)
    }

    /// Filters that are there but not `is_known` may be another release's, or lead to veths that have gone.
    fn make_one(
        &mut self,
        id: DetourId,
        namespace: i32,
        interface: &PodInterface,
        is_known: bool,
    ) -> Result<()> {
        bpffs::create(&self.folder.join(id.port()))?;
        let node = Namespace::current()?;
        let pod = Namespace::of(self.namespaces.open(namespace)?);
        let mut in_node = Netlink::open()?;
        let mut in_pod = pod.run(Netlink::open)??;

        let mut is_new = !is_known;
        let mut pair = |near: String, far: String| -> Result<[IfIndex; 2]> {
            if in_node.link(&near)?.is_none() {
                node.add_veth(&near, &pod, &far, interface.mtu)?;
                is_new = true;
            }
            Ok([configure(&mut in_node, &near, interface.mtu)?, configure(&mut in_pod, &far, interface.mtu)?])
        };
        let [port, port_in_pod] = pair(id.port(), id.port_in_pod())?;
        let [uplink, uplink_in_pod] = pair(id.uplink(), id.uplink_in_pod())?;

        let indexes = Indexes { port, port_in_pod, uplink, uplink_in_pod };
        filters::attach_in_node(indexes, is_new)?;
        pod.run(|| filters::attach_in_pod(indexes, interface, is_new))?
    }

    /// Removes the detours that `desired` does not name. Frames then take the pod's interface directly again.
    pub fn remove_others(&mut self, desired: &Desired, survey: &mut Survey) -> Result<()> {
        let wanted = named_in(desired);
        let made = bpffs::list(&self.folder)?.into_iter().filter_map(|name| DetourId::of_port(&name));
        let unwanted: Vec<_> = made.filter(|id| !wanted.contains(id)).collect();
        if unwanted.is_empty() {
            return Ok(());
        }

        let interfaces = survey.interfaces()?;
        let mut has_frames_under_way = false;
        for &id in &unwanted {
            self.checked.remove(&id);

            // If none of these is left, the pod has gone, and its filters with it.
            let ways_in =
                [interfaces.named(&id.port()), interfaces.named(&id.uplink()), interfaces.get(id.anchor)];
            let namespace =
                ways_in.into_iter().flatten().filter_map(Interface::far_end).find_map(|end| end.namespace);
            if let Some(pod) = namespace.and_then(|namespace| self.namespaces.open(namespace).ok()) {
                run_in(&pod, || filters::detach_from(id.interface))?;
                has_frames_under_way = true;
            }
        }
        if has_frames_under_way {
            grace_period()?;
        }

        let mut netlink = Netlink::open()?;
        for id in unwanted {
            netlink.delete_link(&id.port())?;
            netlink.delete_link(&id.uplink())?;
            bpffs::remove(&self.folder.join(id.port()))?;
        }

        // The folder goes with its last detour. While it has others, this fails.
        std::fs::remove_dir(&self.folder).ok();
        Ok(())
    }
}

/// Fails the ports whose detours have failed. Their hooks may well be attached, but no frame reaches those.
pub fn report_failures(failures: &Failures, desired: &Desired, report: &mut Report) {
    for (name, pipeline) in desired.iter().filter(|_| !failures.is_empty()) {
        for (id, port) in &pipeline.ports {
            if let Some(why) = detour_of(port).and_then(|detour| failures.get(&detour)) {
                report.entry(name.clone()).or_default().ports.insert(*id, PortStatus::Failed(why.clone()));
            }
        }
    }
}

fn named_in(desired: &Desired) -> BTreeSet<DetourId> {
    desired.values().flat_map(|pipeline| pipeline.ports.values()).filter_map(detour_of).collect()
}

fn detour_of(port: &Port) -> Option<DetourId> {
    match port {
        Port::Interface { name, .. } => DetourId::of_port(name),
        _ => None,
    }
}

fn configure(netlink: &mut Netlink, name: &str, mtu: u32) -> Result<IfIndex> {
    let link = netlink.existing_link(name)?;
    netlink.change_link(&link, LinkChange { mtu: Some(mtu), is_up: Some(true), ..LinkChange::default() })?;

    Ok(IfIndex(link.index))
}
