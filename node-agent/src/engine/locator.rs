//! Finds which veths belong to which pod.
//!
//! The CNI plugin names the veth of each pod that it holds. Any other pod is found by the address in its status.
//! It then stays bound to that veth while its status keeps the address, so that a pod cannot escape a pipeline,
//! or take another pod's, by changing its own interface. A pod's other veths are those that end in the same
//! *sandbox*, which is the pod's network namespace.
//!
//! A netkit pair counts as a veth here. But pipelines attach to it through a *detour*, as they do to the sandbox's
//! macvlans, ipvlans and hardware.
//!
//! For the pod `web`, whose status has the address 10.0.0.1:
//!
//! ```text
//! host end   sandbox   pod's end
//! veth1      4         net1  10.9.0.7    web's too, since it ends in sandbox 4
//! veth2      4         eth0  10.0.0.1    has the address, so web is recorded as its owner
//! veth3      5         eth0  10.0.0.2    another pod's
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use p4k_cni::protocol;
use p4k_datapath::net::{IfIndex, Interface, Interfaces, Peer, Survey};
use p4k_datapath::{DetourId, Error};
use p4k_plan::{Attachment, Pod};
use serde::{Deserialize, Serialize};

use super::world::{KnownPod, World};

/// The name that Kubernetes gives to a pod's first interface.
pub const PRIMARY_INTERFACE: &str = "eth0";

pub type VethOwners = BTreeMap<IfIndex, VethOwner>;

/// The pod that a veth leads to. The field names are a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VethOwner {
    namespace: String,
    name: String,
    /// The container runtime's UID. If the runtime passes none, it is filled in once the Pod object is seen.
    uid: Option<String>,
    ips: Vec<IpAddr>,
    /// Whether the CNI plugin named this veth. Otherwise it was found by its address.
    is_certain: bool,
    /// The pod's interfaces that the plugin was called for, and that no veth leads to.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    other_interfaces: BTreeSet<String>,
}

#[derive(Debug, Default)]
pub struct PodLocator {
    pub owners: VethOwners,
    /// The pods that have veths here, by UID. A pod's containers may outlive its object, so it stays, as
    /// terminating, until its veths are gone.
    located: BTreeMap<String, KnownPod>,
    /// The veth that each of those was located by.
    anchors: BTreeMap<String, IfIndex>,
}

/// A veth that ends in another network namespace.
#[derive(Clone, Copy)]
pub struct Veth<'a> {
    pub host: &'a Interface,
    pub peer: &'a Peer,
}

impl VethOwner {
    pub fn of(attachment: &protocol::Attachment) -> Self {
        let protocol::Pod { namespace, name, uid } = attachment.pod.clone();
        Self {
            namespace,
            name,
            uid,
            ips: attachment.ips.clone(),
            is_certain: true,
            other_interfaces: BTreeSet::new(),
        }
    }

    fn found_by_address(known: &KnownPod) -> Self {
        Self {
            namespace: known.pod.namespace.clone(),
            name: known.pod.name.clone(),
            uid: Some(known.runtime_uid.clone()),
            ips: known.pod.ips.clone(),
            is_certain: false,
            other_interfaces: BTreeSet::new(),
        }
    }

    pub fn matches(&self, known: &KnownPod) -> bool {
        known.is_local
            && known.pod.namespace == self.namespace
            && known.pod.name == self.name
            && self.uid.as_ref().is_none_or(|uid| *uid == known.runtime_uid)
    }
}

impl PodLocator {
    /// Records the owner that the CNI plugin names. The plugin may be called for one veth more than once.
    pub fn record_veth(&mut self, veth: IfIndex, attachment: &protocol::Attachment) {
        let other_interfaces =
            self.owners.remove(&veth).map(|known| known.other_interfaces).unwrap_or_default();

        self.owners.insert(veth, VethOwner { other_interfaces, ..VethOwner::of(attachment) });
    }

    /// Records a further interface of a pod, which no veth leads to.
    pub fn record_other_interface(&mut self, attachment: &protocol::Attachment) {
        let protocol::Pod { namespace, name, uid } = &attachment.pod;
        let is_same_pod = |owner: &&mut VethOwner| {
            owner.namespace == *namespace && owner.name == *name && (uid.is_none() || owner.uid == *uid)
        };

        for owner in self.owners.values_mut().filter(is_same_pod) {
            owner.other_interfaces.insert(attachment.id.interface.clone());
        }
    }

    /// Locates the pods of `namespaces`. `addresses` gives those of a veth's far end.
    pub fn update(
        &mut self,
        world: &World,
        namespaces: &BTreeSet<String>,
        interfaces: &Interfaces,
        mut addresses: impl FnMut(&Peer) -> Vec<IpAddr>,
    ) {
        let mut cache = BTreeMap::new();
        let mut addresses =
            |veth: Veth| cache.entry(veth.host.index).or_insert_with(|| addresses(veth.peer)).clone();

        // The pods of every namespace count here, since any may have been given an address that another pod's
        // status still shows.
        let local: Vec<_> = world.all_pods().filter(|known| known.is_local).collect();
        self.forget_stale(&local, interfaces);
        self.discover(&local, namespaces, interfaces, &mut addresses);

        let previous = std::mem::take(&mut self.located);
        self.anchors.clear();
        for (index, owner) in self.owners.iter().filter(|(_, owner)| namespaces.contains(&owner.namespace)) {
            let current = local.iter().copied().find(|known| owner.matches(known));
            let known = current.or_else(|| previous.values().find(|known| owner.matches(known)));
            let Some(known) = known else { continue };
            let Some(sandbox) = sandbox_of(*index, interfaces) else { continue };

            let mut pod = known.pod.clone();
            pod.terminating |= current.is_none();
            pod.attachments = self.attachments(sandbox, interfaces, &mut addresses);
            pod.other_interfaces = self.other_interfaces(sandbox, interfaces, &pod.attachments);

            // The status may still describe the sandbox before this one.
            if owner.is_certain && !pod.attachments.iter().any(|found| overlap(&found.ips, &pod.ips)) {
                pod.ips.clear();
            }

            // Interface indexes grow, so if a pod has two sandboxes, the newer is inserted last and stays.
            self.anchors.insert(pod.uid.clone(), *index);
            self.located.insert(pod.uid.clone(), KnownPod { pod, ..known.clone() });
        }
    }

    /// Adds the interfaces that have no end on the node to the pods that [`Self::update`] has just located.
    pub fn add_detours(&mut self, interfaces: &Interfaces, survey: &mut Survey) -> Result<(), Error> {
        for (uid, KnownPod { pod, .. }) in &mut self.located {
            let Some(&anchor) = self.anchors.get(uid) else { continue };
            let Some(sandbox) = sandbox_of(anchor, interfaces) else { continue };

            for interface in survey.pod_interfaces(sandbox)?.iter() {
                if pod.attachments.iter().any(|known| known.pod_interface == interface.name) {
                    continue;
                }

                let end = Peer { namespace: Some(sandbox), index: interface.index, ..Peer::default() };
                pod.other_interfaces.remove(&interface.name);
                pod.attachments.push(Attachment {
                    host_interface: DetourId { anchor, interface: interface.index }.port(),
                    pod_interface: interface.name.clone(),
                    mac: interface.mac,
                    ips: survey.addresses(&end)?,
                });
            }
        }
        Ok(())
    }

    /// The cluster's pods in a namespace, with their attachments if they are here.
    pub fn pods_in<'a>(&'a self, world: &'a World, namespace: &str) -> Vec<&'a Pod> {
        let others = world.pods_in(namespace).filter(|known| !self.located.contains_key(&known.pod.uid));
        let located = self.located.values().filter(|known| known.pod.namespace == namespace);

        others.chain(located).map(|known| &known.pod).collect()
    }

    pub fn all_pods<'a>(&'a self, world: &'a World) -> Vec<&'a Pod> {
        let others = world.all_pods().filter(|known| !self.has_located(&known.pod));

        others.chain(self.located.values()).map(|known| &known.pod).collect()
    }

    /// This node's pods, with their attachments.
    pub fn local_pods<'a>(&'a self, world: &'a World) -> Vec<&'a Pod> {
        let others = world.all_pods().filter(|known| known.is_local && !self.has_located(&known.pod));

        others.chain(self.located.values()).map(|known| &known.pod).collect()
    }

    /// The pod with its attachments, if it has any.
    pub fn locate(&self, pod: &Pod) -> Option<&Pod> {
        self.located.get(&pod.uid).map(|known| &known.pod)
    }

    /// The namespace of each pod that has been located.
    pub fn namespaces(&self) -> impl Iterator<Item = &String> {
        self.located.values().map(|known| &known.pod.namespace)
    }

    pub fn has_located(&self, pod: &Pod) -> bool {
        self.located.contains_key(&pod.uid)
    }

    /// The veths that end in `sandbox`, the primary one first.
    fn attachments(
        &self,
        sandbox: i32,
        interfaces: &Interfaces,
        addresses: &mut impl FnMut(Veth) -> Vec<IpAddr>,
    ) -> Vec<Attachment> {
        let attachment = |veth: Veth| Attachment {
            host_interface: match veth.host.peer() {
                Some(_) => veth.host.name.clone(),
                None => DetourId { anchor: veth.host.index, interface: veth.peer.index }.port(),
            },
            pod_interface: veth.peer.name.clone(),
            mac: veth.peer.mac,
            ips: match self.owners.get(&veth.host.index) {
                Some(owner) => owner.ips.clone(),
                None => addresses(veth),
            },
        };

        let mut attachments: Vec<_> =
            veths(interfaces).filter(|veth| veth.peer.namespace == Some(sandbox)).map(attachment).collect();
        attachments.sort_by_key(|attachment| attachment.pod_interface != PRIMARY_INTERFACE);
        attachments
    }

    fn other_interfaces(
        &self,
        sandbox: i32,
        interfaces: &Interfaces,
        veths: &[Attachment],
    ) -> BTreeSet<String> {
        let owners = self.owners.iter().filter(|(index, _)| sandbox_of(**index, interfaces) == Some(sandbox));
        let names = owners.flat_map(|(_, owner)| &owner.other_interfaces);

        // A veth is recorded here by mistake if the plugin's call had neither a visible namespace nor an address.
        names.filter(|name| veths.iter().all(|veth| veth.pod_interface != **name)).cloned().collect()
    }

    /// Forgets the owners whose veth has gone, and those found by an address that can no longer be trusted.
    fn forget_stale(&mut self, local: &[&KnownPod], interfaces: &Interfaces) {
        let certain = self.owners.iter().filter(|(_, owner)| owner.is_certain);
        let certain_sandboxes: BTreeSet<_> =
            certain.filter_map(|(index, _)| sandbox_of(*index, interfaces)).collect();

        self.owners.retain(|index, owner| {
            let Some(sandbox) = sandbox_of(*index, interfaces) else { return false };

            let known = local.iter().find(|known| owner.matches(known));
            if owner.uid.is_none() {
                owner.uid = known.map(|known| known.runtime_uid.clone());
            }

            let is_doubtful = match known {
                Some(KnownPod { pod, .. }) => {
                    let has_moved = !pod.ips.is_empty() && !overlap(&pod.ips, &owner.ips);
                    has_moved || is_contested(pod, local)
                }
                // The pod has gone and another has its address, so the veth may have been the other's all along.
                None => local.iter().any(|known| overlap(&known.pod.ips, &owner.ips)),
            };
            owner.is_certain || !(is_doubtful || certain_sandboxes.contains(&sandbox))
        });

        // Once the plugin has named a pod's veth, any that was found by address is not that pod's.
        let certain_uids: Vec<_> =
            self.owners.values().filter(|owner| owner.is_certain).map(|owner| owner.uid.clone()).collect();
        self.owners.retain(|_, owner| owner.is_certain || !certain_uids.contains(&owner.uid));
    }

    /// Finds by address the veths of the pods that have none yet.
    fn discover(
        &mut self,
        local: &[&KnownPod],
        namespaces: &BTreeSet<String>,
        interfaces: &Interfaces,
        addresses: &mut impl FnMut(Veth) -> Vec<IpAddr>,
    ) {
        let should_search = |known: &&KnownPod| {
            let pod = &known.pod;
            // A terminating pod's status keeps its address after its sandbox has given it up.
            namespaces.contains(&pod.namespace)
                && !pod.terminating
                && !pod.ips.is_empty()
                && !self.owners.values().any(|owner| owner.matches(known))
                && !is_contested(pod, local)
        };
        let mut unlocated: Vec<_> = local.iter().copied().filter(should_search).collect();

        // Of two pods with one address, the newer has it.
        unlocated.sort_by_key(|known| std::cmp::Reverse(known.pod.created));

        let mut taken: BTreeSet<_> = self.owners.keys().map(|index| sandbox_of(*index, interfaces)).collect();
        for known in unlocated {
            let free = veths(interfaces).filter(|veth| !taken.contains(&veth.peer.namespace));
            let with_address = free.filter(|veth| overlap(&addresses(*veth), &known.pod.ips));

            // A secondary network may use the same addresses as the cluster's, so a primary interface wins.
            if let Some(veth) = with_address.min_by_key(|veth| veth.peer.name != PRIMARY_INTERFACE) {
                taken.insert(veth.peer.namespace);
                self.owners.insert(veth.host.index, VethOwner::found_by_address(known));
            }
        }
    }
}

/// Whether a pod of another namespace claims its address too. A guess could hand one tenant the other's frames.
fn is_contested(pod: &Pod, local: &[&KnownPod]) -> bool {
    let mut rivals = local.iter().map(|known| &known.pod).filter(|other| other.namespace != pod.namespace);
    rivals.any(|other| !other.terminating && overlap(&other.ips, &pod.ips))
}

pub fn veths(interfaces: &Interfaces) -> impl Iterator<Item = Veth<'_>> {
    interfaces.iter().filter_map(|host| {
        let peer = host.far_end().filter(|peer| peer.namespace.is_some() && !host.is_internal())?;
        Some(Veth { host, peer })
    })
}

pub fn overlap(some: &[IpAddr], others: &[IpAddr]) -> bool {
    some.iter().any(|ip| others.contains(ip))
}

fn sandbox_of(index: IfIndex, interfaces: &Interfaces) -> Option<i32> {
    interfaces.get(index)?.far_end()?.namespace
}

#[cfg(test)]
mod tests {
    use p4k_datapath::net::Kind;

    use super::*;

    /// A veth's index, its sandbox, its name there, and the last byte of its address.
    type Wire = (u32, i32, &'static str, u8);

    fn ip(last: u8) -> IpAddr {
        [10, 0, 0, last].into()
    }

    /// The host interfaces of each of `pods`, given as a name and the last byte of the status's address.
    /// A pod named `foreign` is in a namespace with no pipeline, and one named `leaving` is terminating.
    fn locate(locator: &mut PodLocator, pods: &[(&str, u8)], wires: &[Wire]) -> Vec<String> {
        let mut world = World::default();
        for &(name, last) in pods {
            let namespace = if name == "foreign" { "b" } else { "a" };
            let pod = Pod {
                namespace: namespace.into(),
                terminating: name == "leaving",
                name: name.into(),
                uid: name.into(),
                ips: vec![ip(last)],
                ..Pod::default()
            };
            let known = KnownPod { pod, is_local: true, runtime_uid: name.into() };
            world.pods.entry(namespace.into()).or_default().insert(name.into(), known);
        }

        let interface = |&(index, sandbox, name, last): &Wire| {
            let peer =
                Peer { namespace: Some(sandbox), name: name.into(), mac: [last; 6], ..Peer::default() };
            Interface {
                index: IfIndex(index),
                name: format!("v{index}"),
                kind: Kind::Veth(peer),
                ..Interface::default()
            }
        };
        locator.update(&world, &["a".into()].into(), &wires.iter().map(interface).collect(), |peer| {
            vec![ip(peer.mac[0])]
        });

        let places = |pod: &&Pod| {
            Vec::from_iter(pod.attachments.iter().map(|at| format!("{}@{}", pod.name, at.host_interface)))
        };
        locator.pods_in(&world, "a").iter().flat_map(places).collect()
    }

    #[test]
    fn a_pod_is_found_by_its_address_with_its_primary_interface_first() {
        let wires = [(1, 0, "net1", 9), (2, 0, "eth0", 1), (3, 1, "net1", 1), (4, 1, "eth0", 2)];
        assert_eq!(locate(&mut PodLocator::default(), &[("web", 1)], &wires), ["web@v2", "web@v1"]);
    }

    #[test]
    fn a_pod_stays_bound_when_interfaces_change_addresses_but_follows_its_status() {
        let mut locator = PodLocator::default();
        locate(&mut locator, &[("web", 1)], &[(2, 0, "eth0", 1)]);

        let swapped = [(1, 1, "eth0", 1), (2, 0, "eth0", 7), (3, 2, "eth0", 3)];
        assert_eq!(locate(&mut locator, &[("web", 1)], &swapped), ["web@v2"]);
        assert_eq!(locate(&mut locator, &[("web", 3)], &swapped), ["web@v3"]);
    }

    #[test]
    fn a_deleted_pod_stays_until_its_veth_goes() {
        let mut locator = PodLocator::default();
        let wires = [(2, 0, "eth0", 1)];

        locate(&mut locator, &[("web", 1)], &wires);
        assert_eq!(locate(&mut locator, &[], &wires), ["web@v2"]);
        assert!(locate(&mut locator, &[], &[]).is_empty() && locator.owners.is_empty());
    }

    #[test]
    fn a_stale_status_takes_no_veth_from_another_namespace() {
        let mut locator = PodLocator::default();
        let wires = [(2, 0, "eth0", 1)];

        assert!(locate(&mut locator, &[("leaving", 1)], &wires).is_empty());
        assert_eq!(locate(&mut locator, &[("web", 1)], &wires), ["web@v2"]);
        assert!(locate(&mut locator, &[("web", 1), ("foreign", 1)], &wires).is_empty());

        locate(&mut locator, &[("web", 1)], &wires);
        assert!(locate(&mut locator, &[("foreign", 1)], &wires).is_empty());
    }

    #[test]
    fn the_plugins_word_beats_a_stale_status() {
        let mut locator = PodLocator::default();
        let wires = [(1, 0, "eth0", 1), (2, 1, "eth0", 2)];
        assert_eq!(locate(&mut locator, &[("web", 1)], &wires), ["web@v1"]);

        let owner = VethOwner {
            namespace: "a".into(),
            name: "web".into(),
            uid: None,
            ips: vec![ip(2)],
            is_certain: true,
            other_interfaces: BTreeSet::new(),
        };
        locator.owners.insert(IfIndex(2), owner);
        assert_eq!(locate(&mut locator, &[("web", 1)], &wires), ["web@v2"]);
        assert!(locator.located["web"].pod.ips.is_empty());
    }
}
