//! Asks the kernel about interfaces and routes, and about the far ends of veths without entering their namespaces.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use p4k_netlink::{Netlink, TokenBucket};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::address::{AddressAttribute, AddressMessage, AddressScope};
use rtnetlink::packet_route::link::{
    InfoData, InfoIpVlan, InfoKind, IpVlanMode, LinkAttribute, LinkExtentMask, LinkFlags, LinkInfo,
    LinkLayerType, LinkMessage, LinkXdp, Prop,
};

use super::{IfIndex, Interface, Interfaces, Kind, Monitor, Peer, PodInterface, Route, route};
use crate::error::{Doing, Result};

/// Lists the interfaces and the routes, and caches each list until netlink reports a change.
#[derive(Debug)]
pub struct Survey {
    netlink: Netlink,
    monitor: Monitor,
    known: Option<Arc<Interfaces>>,
    /// By namespace. It is emptied whenever `known` is renewed.
    in_pods: BTreeMap<i32, Arc<[PodInterface]>>,
    routes: Arc<Vec<Route>>,
    are_routes_stale: bool,
}

impl Survey {
    pub fn open() -> Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            monitor: Monitor::open()?,
            known: None,
            in_pods: BTreeMap::new(),
            routes: Arc::default(),
            are_routes_stale: true,
        })
    }

    /// The interfaces as they are now. It is the same `Arc` as last time unless netlink has reported a change.
    pub fn interfaces(&mut self) -> Result<Arc<Interfaces>> {
        if self.monitor.interfaces_changed() {
            self.known = None;
        }
        if let Some(known) = &self.known {
            return Ok(known.clone());
        }

        self.in_pods.clear();
        let replies = self.netlink.dump(link_request(IfIndex(0), None)).doing("list the interfaces")?;
        let has_rates = replies.iter().any(has_token_bucket);
        let token_buckets = if has_rates { self.netlink.token_buckets()? } else { Default::default() };

        let mut found = Vec::new();
        for mut interface in replies.into_iter().filter_map(decode) {
            interface.token_bucket = token_buckets.get(&interface.index.0).copied();
            if let Kind::Veth(peer) | Kind::Netkit(peer) = &mut interface.kind {
                // A veth whose peer cannot be found is being deleted.
                let Some(far) = self.far_end(peer)? else { continue };
                peer.name = far.name;
                peer.mac = far.mac;
                peer.has_xdp = far.xdp_program.is_some();
            }
            found.push(interface);
        }

        Ok(self.known.insert(Arc::new(found.into_iter().collect())).clone())
    }

    /// The interfaces that need a detour in the namespace with this number, as of the last [`Self::interfaces`].
    pub fn pod_interfaces(&mut self, namespace: i32) -> Result<Arc<[PodInterface]>> {
        if let Some(known) = self.in_pods.get(&namespace) {
            return Ok(known.clone());
        }

        let replies = unless_gone(self.netlink.dump(link_request(IfIndex(0), Some(namespace))));
        let replies = replies.doing("list a pod's interfaces")?.into_iter().filter(needs_detour);
        let in_pod = |Interface { index, name, mac, mtu, .. }| PodInterface { index, name, mac, mtu };

        let found = replies.filter_map(decode).map(in_pod).collect();
        Ok(self.in_pods.entry(namespace).or_insert(found).clone())
    }

    /// The main table's unicast routes and the local table's local ones, of both families. It is the same `Arc` as
    /// last time unless they have changed.
    pub fn routes(&mut self) -> Result<Arc<Vec<Route>>> {
        self.are_routes_stale |= self.monitor.routes_changed();
        if !self.are_routes_stale {
            return Ok(self.routes.clone());
        }

        let addresses = self.netlink.global_addresses()?;
        let listed = self.netlink.routes()?;
        let routes: Vec<_> =
            listed.iter().flat_map(|listed| route::by_next_hop(listed, &addresses)).collect();
        if routes != *self.routes {
            self.routes = Arc::new(routes);
        }

        self.are_routes_stale = false;
        Ok(self.routes.clone())
    }

    /// Drops the caches, for a change that netlink does not announce.
    pub(crate) fn forget(&mut self) {
        self.known = None;
        self.are_routes_stale = true;
    }

    /// The addresses of the far end of a veth, but for link-local ones.
    pub fn addresses(&mut self, peer: &Peer) -> Result<Vec<IpAddr>> {
        let mut request = AddressMessage::default();
        request.attributes.extend(peer.namespace.map(AddressAttribute::TargetNetNsId));
        let replies = unless_gone(self.netlink.dump(Message::GetAddress(request))).doing("list addresses")?;

        let own = |reply| match reply {
            Message::NewAddress(address)
                if address.header.index == peer.index.0 && address.header.scope == AddressScope::Universe =>
            {
                // On a point-to-point link, `Address` is the other side's and `Local` ours.
                let ranked = address.attributes.into_iter().filter_map(|attribute| match attribute {
                    AddressAttribute::Local(ip) => Some((0, ip)),
                    AddressAttribute::Address(ip) => Some((1, ip)),
                    _ => None,
                });
                ranked.min().map(|(_, ip)| ip)
            }
            _ => None,
        };

        Ok(replies.into_iter().filter_map(own).collect())
    }

    /// The number by which we know the network namespace that `file` refers to, as in `Peer::namespace`.
    pub fn namespace_id(&mut self, file: &std::fs::File) -> Option<i32> {
        super::namespace::id_of(&mut self.netlink, file)
    }

    fn far_end(&mut self, peer: &Peer) -> Result<Option<Interface>> {
        if peer.index == IfIndex(0) {
            return Ok(None);
        }
        let replies = unless_gone(self.netlink.request(link_request(peer.index, peer.namespace), 0));
        Ok(replies.doing("look up the peer of a veth")?.into_iter().find_map(decode))
    }
}

/// Takes an interface or a namespace that has gone for an empty reply. The latter gives `EINVAL`.
fn unless_gone(replies: io::Result<Vec<Message>>) -> io::Result<Vec<Message>> {
    match replies {
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENODEV | libc::EINVAL)) => Ok(Vec::new()),
        replies => replies,
    }
}

fn link_request(index: IfIndex, namespace: Option<i32>) -> Message {
    let mut request = LinkMessage::default();
    request.header.index = index.0;
    request.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
    request.attributes.extend(namespace.map(LinkAttribute::IfNetnsId));
    Message::GetLink(request)
}

fn has_token_bucket(message: &Message) -> bool {
    let Message::NewLink(link) = message else { return false };
    link.attributes.iter().any(|it| matches!(it, LinkAttribute::Qdisc(kind) if kind == TokenBucket::KIND))
}

/// Whether a pod's link is no veth, leads out of the pod, and shows TC the frames of both directions.
fn needs_detour(message: &Message) -> bool {
    let Message::NewLink(link) = message else { return false };
    let is_rooted_elsewhere = link.attributes.iter().any(|it| matches!(it, LinkAttribute::LinkNetNsId(_)));
    let infos = link.attributes.iter().find_map(|attribute| match attribute {
        LinkAttribute::LinkInfo(infos) => Some(&infos[..]),
        _ => None,
    });

    let mut leads_out = link.header.link_layer_type == LinkLayerType::Ether;
    for info in infos.unwrap_or_default() {
        leads_out &= match info {
            LinkInfo::Kind(InfoKind::Netkit | InfoKind::MacVlan | InfoKind::IpVlan | InfoKind::Vlan) => {
                is_rooted_elsewhere
            }
            // Hardware, such as an SR-IOV function, has no kind.
            LinkInfo::Kind(_) => false,
            // In this mode the IP layer moves a received packet to the ipvlan, after TC.
            LinkInfo::Data(InfoData::IpVlan(facts)) => !facts.contains(&InfoIpVlan::Mode(IpVlanMode::L3S)),
            _ => true,
        };
    }
    leads_out
}

fn decode(message: Message) -> Option<Interface> {
    let Message::NewLink(link) = message else { return None };
    let mut interface = Interface { index: IfIndex(link.header.index), ..Interface::default() };
    interface.is_up = link.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp);
    let mut kind = None;
    let mut peer = Peer::default();

    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => interface.name = name,
            LinkAttribute::Address(mac) => interface.mac = mac.try_into().unwrap_or_default(),
            LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
            LinkAttribute::GsoMaxSegs(most) => interface.gso_max_segs = most,
            LinkAttribute::Qdisc(name) => interface.has_queue = !matches!(&*name, "noqueue" | "noop"),
            LinkAttribute::Link(index) => peer.index = IfIndex(index),
            LinkAttribute::LinkNetNsId(id) => peer.namespace = Some(id),
            LinkAttribute::LinkInfo(infos) => {
                kind = infos.into_iter().find_map(|info| match info {
                    LinkInfo::Kind(kind) => Some(kind),
                    _ => None,
                });
            }
            LinkAttribute::Xdp(facts) => {
                interface.xdp_program = facts.into_iter().find_map(|fact| match fact {
                    LinkXdp::ProgId(id) | LinkXdp::DrvProgId(id) | LinkXdp::SkbProgId(id) => Some(id),
                    _ => None,
                });
            }
            LinkAttribute::PropList(properties) => {
                interface.other_names.extend(properties.into_iter().filter_map(|property| match property {
                    Prop::AltIfName(name) => Some(name),
                    _ => None,
                }));
            }
            _ => {}
        }
    }

    interface.kind = match (link.header.link_layer_type, kind) {
        (LinkLayerType::Ether, Some(InfoKind::Veth)) => Kind::Veth(peer),
        (LinkLayerType::Ether, Some(InfoKind::Netkit)) => Kind::Netkit(peer),
        (LinkLayerType::Ether, None) => Kind::Nic,
        (LinkLayerType::Ether | LinkLayerType::Loopback, _) => Kind::Virtual,
        _ => Kind::NotEthernet,
    };
    Some(interface)
}
