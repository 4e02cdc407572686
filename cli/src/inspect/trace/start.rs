//! Works out the frame, and the node and the port at which it enters.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result, anyhow, bail, ensure};
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use p4k_artifact::ports::{CPU, FROM_HOST};
use p4k_inspect::{PipelineStatus, PortStatus};

use super::frame::{self, Endpoint, Protocol};
use super::{Args, pod_network};
use crate::inspect::capture::unknown_port;

const SOURCE_PORT: u16 = 49152;
/// For endpoints whose addresses are not known. The IP addresses are reserved for documentation.
const PLACEHOLDER_MACS: [[u8; 6]; 2] = [[2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]];
const PLACEHOLDER_IPS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1))];

/// A port, and its node's position among the statuses.
type PortOnNode<'a> = (usize, &'a PortStatus);

pub struct Start {
    pub frame: Vec<u8>,
    pub node: usize,
    pub ingress_port: u32,
    /// The user has said where the frame enters, so the pipelines before that place are left out.
    pub is_explicit: bool,
}

/// What `--from` or `--to` names.
#[derive(Default)]
struct EndpointArgument<'a> {
    place: Option<PortOnNode<'a>>,
    ips: Vec<IpAddr>,
    port: Option<u16>,
}

pub async fn find(
    args: &Args,
    given: Option<Vec<u8>>,
    nodes: &[PipelineStatus],
    pods: Option<Api<Pod>>,
) -> Result<Start> {
    let from = EndpointArgument::find(args.from.as_deref(), nodes, pods.as_ref()).await?;
    let to = EndpointArgument::find(args.to.as_deref(), nodes, pods.as_ref()).await?;

    let direction = if args.from_host { FROM_HOST } else { 0 };
    let (node, ingress_port) = match (args.port.as_deref(), from.place, to.place) {
        (Some(word), ..) => match find_port(word, nodes)? {
            Some((node, port)) => (node, port.id | direction),
            None if word == "cpu" => (0, CPU.0),
            None => return Err(unknown_port(word, all_ports(nodes).map(|(_, port)| port)).into()),
        },
        (None, Some((node, port)), _) if !args.from_host => (node, port.id),
        (None, _, Some((node, port))) if port.both_ways => (node, port.id | FROM_HOST),
        _ => match Vec::from_iter(all_ports(nodes))[..] {
            [(node, port)] if port.pod.is_none() || given.is_some() => (node, port.id | direction),
            _ => bail!(
                "it is not clear that the frame meets this pipeline; say where it enters with --port (`p4k status` lists them)"
            ),
        },
    };

    let frame = given.map_or_else(|| make_frame(&from, &to, node, args.protocol), Ok)?;
    Ok(Start { frame, node, ingress_port, is_explicit: args.port.is_some() || args.from_host })
}

fn make_frame(
    from: &EndpointArgument,
    to: &EndpointArgument,
    node: usize,
    protocol: Option<Protocol>,
) -> Result<Vec<u8>> {
    ensure!(!to.ips.is_empty(), "--to needs an address, or a pod that has one");

    let sources = if from.ips.is_empty() { &PLACEHOLDER_IPS[..] } else { &from.ips };
    let pair = |to: &IpAddr| Some((*sources.iter().find(|from| from.is_ipv4() == to.is_ipv4())?, *to));
    let (source, destination) =
        to.ips.iter().find_map(pair).context("--from and --to have no address family in common")?;

    let protocol = protocol.unwrap_or(if to.port.is_some() { Protocol::Tcp } else { Protocol::Icmp });
    ensure!(to.port.is_some() || protocol == Protocol::Icmp, "--to needs a port, as in web:80");

    let endpoint = |peer: &EndpointArgument, ip, placeholder_mac, default_port| {
        let pod = peer.place.filter(|(home, _)| *home == node).and_then(|(_, port)| port.pod.as_ref());
        let mac = pod.and_then(|pod| frame::from_hex(&pod.mac).ok()?.try_into().ok());
        Endpoint { mac: mac.unwrap_or(placeholder_mac), ip, port: peer.port.unwrap_or(default_port) }
    };
    let sender = endpoint(from, source, PLACEHOLDER_MACS[0], SOURCE_PORT);
    let mut receiver = endpoint(to, destination, PLACEHOLDER_MACS[1], 0);

    // On p4k's own network, a pod sends everything to its gateway.
    if from.place.is_some_and(|(_, port)| port.pod.is_some() && pod_network::pipeline_on(port).is_some()) {
        receiver.mac = p4k_cni::GATEWAY_MAC;
    }
    frame::synthesize(sender, receiver, protocol)
}

impl<'a> EndpointArgument<'a> {
    /// Tries the text as an address, as a pod on one of the pipeline's ports, as any pod, and as a port.
    async fn find(text: Option<&str>, nodes: &'a [PipelineStatus], pods: Option<&Api<Pod>>) -> Result<Self> {
        let Some(text) = text else { return Ok(Self::default()) };
        let (name, port) = split_host_port(text.strip_prefix("pod/").unwrap_or(text))?;

        if let Ok(ip) = name.parse() {
            let place =
                all_ports(nodes).find(|(_, it)| it.pod.as_ref().is_some_and(|pod| pod.ips.contains(&ip)));
            return Ok(Self { place, ips: vec![ip], port });
        }

        for place @ (_, status) in all_ports(nodes) {
            if let Some(pod) = status.pod.as_ref().filter(|pod| pod.answers_to(&name)) {
                return Ok(Self { place: Some(place), ips: pod.ips.clone(), port });
            }
        }

        if let Some(pods) = pods
            && let Some(pod) = pods
                .get_opt(&name)
                .await
                .map_err(|error| anyhow!("cannot look up the pod {name}: {error}"))?
        {
            let ips = pod.status.and_then(|status| status.pod_ips).into_iter().flatten();
            return Ok(Self { place: None, ips: ips.filter_map(|it| it.ip.parse().ok()).collect(), port });
        }

        let place = find_port(&name, nodes)?.ok_or_else(|| {
            anyhow!(
                "`{name}` is neither a pod nor an address: {}",
                unknown_port(&name, all_ports(nodes).map(|(_, port)| port))
            )
        })?;
        let ips = place.1.pod.iter().flat_map(|pod| pod.ips.clone()).collect();
        Ok(Self { place: Some(place), ips, port })
    }
}

fn split_host_port(text: &str) -> Result<(String, Option<u16>)> {
    if let Ok(address) = text.parse::<SocketAddr>() {
        return Ok((address.ip().to_string(), Some(address.port())));
    }

    match text.rsplit_once(':').filter(|_| text.parse::<IpAddr>().is_err()) {
        Some((name, port)) => {
            let port = port.parse().with_context(|| format!("`{port}` is not a port from 0 to 65535"))?;
            Ok((name.into(), Some(port)))
        }
        None => Ok((text.into(), None)),
    }
}

fn all_ports(nodes: &[PipelineStatus]) -> impl Iterator<Item = PortOnNode<'_>> {
    nodes.iter().enumerate().flat_map(|(node, status)| status.ports.iter().map(move |port| (node, port)))
}

/// The port that `word` names, on the first node that has one.
fn find_port<'a>(word: &str, nodes: &'a [PipelineStatus]) -> Result<Option<PortOnNode<'a>>> {
    let mut found = all_ports(nodes).filter(|(_, port)| port.answers_to(word));
    let first = found.next();

    if let Some(((node, port), (other_node, other))) = first.zip(found.next()) {
        ensure!(
            node != other_node
                || port.pod.as_ref().map(|it| &it.name) == other.pod.as_ref().map(|it| &it.name),
            "the port {word} has several pods; name one"
        );
    }

    Ok(first)
}
