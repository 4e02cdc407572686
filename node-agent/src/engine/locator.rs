//! Finds which veths are which pod's.
//!
//! The CNI plugin says so for the pods that it holds. Any other is found by its address, and then stays bound
//! to that veth while its status keeps the address, so that nothing a pod does to its own interface moves or
//! sheds a pipeline. A pod's other veths are those that end in the same network namespace.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use p4k_cni::protocol;
use p4k_datapath::net::{IfIndex, Interface, Interfaces, Peer};
use p4k_plan::{Attachment, Pod};
use serde::{Deserialize, Serialize};

use super::{KnownPod, World};

/// The name that Kubernetes gives to a pod's first interface.
pub const PRIMARY_INTERFACE: &str = "eth0";

pub type Owners = BTreeMap<IfIndex, Owner>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    namespace: String,
    name: String,
    /// As the runtime has it; absent until the pod is seen, if the runtime passes none.
    uid: Option<String>,
    ips: Vec<IpAddr>,
    /// The CNI plugin said so.
    is_certain: bool,
    /// The pod's interfaces that the plugin was called for, and that no veth leads to.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    other_interfaces: BTreeSet<String>,
}

#[derive(Debug, Default)]
pub struct Locator {
    pub owners: Owners,
    /// The pods that have veths here, by UID. A pod's containers may outlive its object, so it stays, as
    /// terminating, until its veths are gone.
    located: BTreeMap<String, KnownPod>,
}

impl Owner {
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

    pub fn is(&self, known: &KnownPod) -> bool {
        known.is_local
            && (&known.pod.namespace, &known.pod.name) == (&self.namespace, &self.name)
            && self.uid.as_ref().is_none_or(|uid| *uid == known.runtime_uid)
    }
}

impl Locator {
    /// Takes the CNI plugin's word for whose `veth` is. It may say so again.
    pub fn note_veth(&mut self, veth: IfIndex, attachment: &protocol::Attachment) {
        let other_interfaces =
            self.owners.remove(&veth).map(|known| known.other_interfaces).unwrap_or_default();

        self.owners.insert(veth, Owner { other_interfaces, ..Owner::of(attachment) });
    }

    /// Notes a further interface of a pod, which no veth leads to.
    pub fn note_other_interface(&mut self, attachment: &protocol::Attachment) {
        let protocol::Pod { namespace, name, uid } = &attachment.pod;
        let is_its = |owner: &&mut Owner| {
            (&owner.namespace, &owner.name) == (namespace, name) && (uid.is_none() || owner.uid == *uid)
        };

        for owner in self.owners.values_mut().filter(is_its) {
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
        let mut known_addresses = BTreeMap::new();
        let mut addresses = |(interface, peer): Veth| {
            known_addresses.entry(interface.index).or_insert_with(|| addresses(peer)).clone()
        };
        // Every namespace's, since any of them may have been given an address that another's status still shows.
        let local: Vec<_> = world.all_pods().filter(|known| known.is_local).collect();
        self.forget_stale(&local, interfaces);
        self.discover(&local, namespaces, interfaces, &mut addresses);

        let departed = std::mem::take(&mut self.located);
        for (index, owner) in &self.owners {
            let present = local.iter().copied().find(|known| owner.is(known));
            let known = present.or_else(|| departed.values().find(|known| owner.is(known)));
            let (Some(known), Some(sandbox)) = (known, sandbox_of(*index, interfaces)) else { continue };
            if !namespaces.contains(&owner.namespace) {
                continue;
            }
            let attachment = |(interface, peer): Veth| Attachment {
                host_interface: interface.name.clone(),
                pod_interface: peer.name.clone(),
                mac: peer.mac,
                ips: self
                    .owners
                    .get(&interface.index)
                    .map_or_else(|| addresses((interface, peer)), |owner| owner.ips.clone()),
            };
            let mut pod = known.pod.clone();
            pod.terminating |= present.is_none();
            pod.attachments = veths(interfaces)
                .filter(|(_, peer)| peer.namespace == Some(sandbox))
                .map(attachment)
                .collect();
            pod.attachments.sort_by_key(|attachment| attachment.pod_interface != PRIMARY_INTERFACE);
            pod.other_interfaces = self.other_interfaces(sandbox, interfaces, &pod.attachments);
            // The status may still describe the sandbox before this one.
            if owner.is_certain && !pod.attachments.iter().any(|found| overlap(&found.ips, &pod.ips)) {
                pod.ips.clear();
            }
            // Owners come oldest first, so of two sandboxes the newer stays.
            self.located.insert(pod.uid.clone(), KnownPod { pod, ..known.clone() });
        }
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

    fn other_interfaces(
        &self,
        sandbox: i32,
        interfaces: &Interfaces,
        veths: &[Attachment],
    ) -> BTreeSet<String> {
        let owners = self.owners.iter().filter(|(index, _)| sandbox_of(**index, interfaces) == Some(sandbox));
        let names = owners.flat_map(|(_, owner)| &owner.other_interfaces);

        // The plugin's call is matched to no veth if it has neither a visible namespace nor an address.
        names.filter(|name| veths.iter().all(|veth| veth.pod_interface != **name)).cloned().collect()
    }

    fn forget_stale(&mut self, local: &[&KnownPod], interfaces: &Interfaces) {
        let certain = self.owners.iter().filter(|(_, owner)| owner.is_certain);
        let taken: BTreeSet<_> = certain.filter_map(|(index, _)| sandbox_of(*index, interfaces)).collect();
        self.owners.retain(|index, owner| {
            let Some(sandbox) = sandbox_of(*index, interfaces) else { return false };
            let known = local.iter().find(|known| owner.is(known));
            owner.uid = owner.uid.take().or(known.map(|known| known.runtime_uid.clone()));
            let has_moved =
                known.is_some_and(|known| !known.pod.ips.is_empty() && !overlap(&known.pod.ips, &owner.ips));
            // An address is handed out again once its pod has gone, and so may be the wrong one's at first.
            let is_reused = known.is_none() && local.iter().any(|known| overlap(&known.pod.ips, &owner.ips));
            let is_contested = known.is_some_and(|known| is_contested(&known.pod, local));
            owner.is_certain || !(has_moved || is_reused || is_contested || taken.contains(&sandbox))
        });
        let certain: Vec<_> =
            self.owners.values().filter(|owner| owner.is_certain).map(|owner| owner.uid.clone()).collect();
        self.owners.retain(|_, owner| owner.is_certain || !certain.contains(&owner.uid));
    }

    fn discover(
        &mut self,
        local: &[&KnownPod],
        namespaces: &BTreeSet<String>,
        interfaces: &Interfaces,
        addresses: &mut impl FnMut(Veth) -> Vec<IpAddr>,
    ) {
        let is_lost = |known: &&&KnownPod| {
            let pod = &known.pod;
            // A terminating pod's status keeps its address after its sandbox has given it up.
            namespaces.contains(&pod.namespace)
                && !pod.terminating
                && !pod.ips.is_empty()
                && !self.owners.values().any(|owner| owner.is(known))
                && !is_contested(pod, local)
        };
        let mut lost: Vec<_> = local.iter().filter(is_lost).collect();
        // Of two pods with one address, the newer has it.
        lost.sort_by_key(|known| std::cmp::Reverse(known.pod.created));
        let mut taken: BTreeSet<_> = self.owners.keys().map(|index| sandbox_of(*index, interfaces)).collect();
        for KnownPod { pod, runtime_uid, .. } in lost {
            let free = veths(interfaces).filter(|(_, peer)| !taken.contains(&peer.namespace));
            let holders = free.filter(|veth| overlap(&addresses(*veth), &pod.ips));
            // A secondary network may use the same addresses as the cluster's.
            if let Some((interface, peer)) = holders.min_by_key(|(_, peer)| peer.name != PRIMARY_INTERFACE) {
                taken.insert(peer.namespace);
                let (namespace, name, uid) =
                    (pod.namespace.clone(), pod.name.clone(), Some(runtime_uid.clone()));
                self.owners.insert(
                    interface.index,
                    Owner {
                        namespace,
                        name,
                        uid,
                        ips: pod.ips.clone(),
                        is_certain: false,
                        other_interfaces: BTreeSet::new(),
                    },
                );
            }
        }
    }
}

/// Whether a pod of another namespace claims its address too. A guess could hand one tenant the other's frames.
fn is_contested(pod: &Pod, local: &[&KnownPod]) -> bool {
    let mut rivals = local.iter().map(|known| &known.pod).filter(|other| other.namespace != pod.namespace);
    rivals.any(|other| !other.terminating && overlap(&other.ips, &pod.ips))
}

pub type Veth<'a> = (&'a Interface, &'a Peer);

/// The veths that end in another network namespace.
pub fn veths(interfaces: &Interfaces) -> impl Iterator<Item = Veth<'_>> {
    interfaces
        .iter()
        .filter_map(|interface| Some((interface, interface.peer().filter(|peer| peer.namespace.is_some())?)))
}

pub fn overlap(some: &[IpAddr], others: &[IpAddr]) -> bool {
    some.iter().any(|ip| others.contains(ip))
}

fn sandbox_of(index: IfIndex, interfaces: &Interfaces) -> Option<i32> {
    interfaces.get(index)?.peer()?.namespace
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
    fn locate(locator: &mut Locator, pods: &[(&str, u8)], wires: &[Wire]) -> Vec<String> {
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
        assert_eq!(locate(&mut Locator::default(), &[("web", 1)], &wires), ["web@v2", "web@v1"]);
    }

    #[test]
    fn a_pod_stays_bound_when_interfaces_change_addresses_but_follows_its_status() {
        let mut locator = Locator::default();
        locate(&mut locator, &[("web", 1)], &[(2, 0, "eth0", 1)]);
        let swapped = [(1, 1, "eth0", 1), (2, 0, "eth0", 7), (3, 2, "eth0", 3)];
        assert_eq!(locate(&mut locator, &[("web", 1)], &swapped), ["web@v2"]);
        assert_eq!(locate(&mut locator, &[("web", 3)], &swapped), ["web@v3"]);
    }

    #[test]
    fn a_deleted_pod_stays_until_its_veth_goes() {
        let (mut locator, wires) = (Locator::default(), [(2, 0, "eth0", 1)]);
        locate(&mut locator, &[("web", 1)], &wires);
        assert_eq!(locate(&mut locator, &[], &wires), ["web@v2"]);
        assert!(locate(&mut locator, &[], &[]).is_empty() && locator.owners.is_empty());
    }

    #[test]
    fn a_stale_status_takes_no_veth_from_another_namespace() {
        let (mut locator, wires) = (Locator::default(), [(2, 0, "eth0", 1)]);
        assert!(locate(&mut locator, &[("leaving", 1)], &wires).is_empty());
        assert_eq!(locate(&mut locator, &[("web", 1)], &wires), ["web@v2"]);
        assert!(locate(&mut locator, &[("web", 1), ("foreign", 1)], &wires).is_empty());

        locate(&mut locator, &[("web", 1)], &wires);
        assert!(locate(&mut locator, &[("foreign", 1)], &wires).is_empty());
    }

    #[test]
    fn the_plugins_word_beats_a_stale_status() {
        let (mut locator, wires) = (Locator::default(), [(1, 0, "eth0", 1), (2, 1, "eth0", 2)]);
        assert_eq!(locate(&mut locator, &[("web", 1)], &wires), ["web@v1"]);
        let owner = Owner {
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
