//! Works out the frame, and the node and the port at which it enters.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result, anyhow, bail, ensure};
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use p4k_artifact::ports::{CPU, FROM_HOST};
use p4k_inspect::{PipelineStatus, PortStatus};

use super::Args;
use super::frame::{self, End, Protocol};
use crate::inspect::capture::unknown_port;

const SOURCE_PORT: u16 = 49152;
/// For ends whose addresses are not known; the IP ones are reserved for documentation.
const STAND_IN_MACS: [[u8; 6]; 2] = [[2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]];
const STAND_IN_IPS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1))];

/// A port, and its node's position among the statuses.
type Place<'a> = (usize, &'a PortStatus);

pub struct Start {
    pub frame: Vec<u8>,
    pub node: usize,
    pub ingress_port: u32,
    /// The user has said where the frame enters, so the pipelines before that place are left out.
    pub is_chosen: bool,
}

#[derive(Default)]
struct Party<'a> {
    place: Option<Place<'a>>,
    ips: Vec<IpAddr>,
    port: Option<u16>,
}

pub async fn find(
    args: &Args,
    given: Option<Vec<u8>>,
    nodes: &[PipelineStatus],
    pods: Option<Api<Pod>>,
) -> Result<Start> {
    let from = Party::find(args.from.as_deref(), nodes, pods.as_ref()).await?;
    let to = Party::find(args.to.as_deref(), nodes, pods.as_ref()).await?;
    let towards = if args.from_host { FROM_HOST } else { 0 };
    let all = || places(nodes);
    let (node, ingress_port) = match (args.port.as_deref(), from.place, to.place) {
        (Some(word), ..) => match one_place(word, nodes)? {
            Some((node, port)) => (node, port.id | towards),
            None if word == "cpu" => (0, CPU.0),
            None => return Err(unknown_port(word, all().map(|(_, port)| port)).into()),
        },
        (None, Some((node, port)), _) if !args.from_host => (node, port.id),
        (None, _, Some((node, port))) if port.both_ways => (node, port.id | FROM_HOST),
        _ => match Vec::from_iter(all())[..] {
            [(node, port)] if port.pod.is_none() || given.is_some() => (node, port.id | towards),
            _ => bail!(
                "it is not clear that the frame meets this pipeline; say where it enters with --port (`p4k status` lists them)"
            ),
        },
    };
    let frame = given.map_or_else(|| make_frame(&from, &to, node, args.protocol), Ok)?;
    Ok(Start { frame, node, ingress_port, is_chosen: args.port.is_some() || args.from_host })
}

fn make_frame(from: &Party, to: &Party, node: usize, protocol: Option<Protocol>) -> Result<Vec<u8>> {
    ensure!(!to.ips.is_empty(), "--to needs an address, or a pod that has one");
    let sources = if from.ips.is_empty() { &STAND_IN_IPS[..] } else { &from.ips };
    let pair = |to: &IpAddr| Some((*sources.iter().find(|from| from.is_ipv4() == to.is_ipv4())?, *to));
    let (source, destination) =
        to.ips.iter().find_map(pair).context("--from and --to have no address family in common")?;
    let protocol = protocol.unwrap_or(if to.port.is_some() { Protocol::Tcp } else { Protocol::Icmp });
    ensure!(to.port.is_some() || protocol == Protocol::Icmp, "--to needs a port, as in web:80");
    let end = |party: &Party, ip, stand_in, usual_port| {
        let pod = party.place.filter(|(home, _)| *home == node).and_then(|(_, port)| port.pod.as_ref());
        let mac = pod.and_then(|pod| frame::from_hex(&pod.mac).ok()?.try_into().ok());
        End { mac: mac.unwrap_or(stand_in), ip, port: party.port.unwrap_or(usual_port) }
    };
    frame::opening(
        end(from, source, STAND_IN_MACS[0], SOURCE_PORT),
        end(to, destination, STAND_IN_MACS[1], 0),
        protocol,
    )
}

impl<'a> Party<'a> {
    async fn find(text: Option<&str>, nodes: &'a [PipelineStatus], pods: Option<&Api<Pod>>) -> Result<Self> {
        let Some(text) = text else { return Ok(Self::default()) };
        let (name, port) = split(text.strip_prefix("pod/").unwrap_or(text))?;
        if let Ok(ip) = name.parse() {
            let place =
                places(nodes).find(|(_, it)| it.pod.as_ref().is_some_and(|pod| pod.ips.contains(&ip)));
            return Ok(Self { place, ips: vec![ip], port });
        }
        if let Some((place, pod)) =
            places(nodes).find_map(|it| Some((it, it.1.pod.as_ref().filter(|pod| pod.answers_to(&name))?)))
        {
            return Ok(Self { place: Some(place), ips: pod.ips.clone(), port });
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
        let place = one_place(&name, nodes)?.ok_or_else(|| {
            anyhow!(
                "`{name}` is neither a pod nor an address: {}",
                unknown_port(&name, places(nodes).map(|(_, port)| port))
            )
        })?;
        Ok(Self {
            place: Some(place),
            ips: place.1.pod.iter().flat_map(|pod| pod.ips.clone()).collect(),
            port,
        })
    }
}

fn split(text: &str) -> Result<(String, Option<u16>)> {
    if let Ok(address) = text.parse::<SocketAddr>() {
        return Ok((address.ip().to_string(), Some(address.port())));
    }
    match text.rsplit_once(':').filter(|_| text.parse::<IpAddr>().is_err()) {
        Some((name, port)) => Ok((
            name.into(),
            Some(port.parse().with_context(|| format!("`{port}` is not a port from 0 to 65535"))?),
        )),
        None => Ok((text.into(), None)),
    }
}

fn places(nodes: &[PipelineStatus]) -> impl Iterator<Item = Place<'_>> {
    nodes.iter().enumerate().flat_map(|(node, status)| status.ports.iter().map(move |port| (node, port)))
}

/// Of the nodes that have such a port, the first.
fn one_place<'a>(word: &str, nodes: &'a [PipelineStatus]) -> Result<Option<Place<'a>>> {
    let mut found = places(nodes).filter(|(_, port)| port.answers_to(word));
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
