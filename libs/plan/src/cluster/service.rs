//! What planning needs to know of a Service.

use std::net::IpAddr;

use ipnet::IpNet;
use k8s_openapi::api::core::v1 as api;
use p4k_crds::Labels;

use super::ObjectName;
use crate::Protocol;
use crate::facts::port_number;

/// Kubernetes' default for `sessionAffinityConfig.clientIP.timeoutSeconds`.
const DEFAULT_AFFINITY_SECONDS: u32 = 10_800;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Service {
    pub name: ObjectName,
    pub(crate) labels: Labels,
    pub(crate) created: i64,
    /// A headless or `ExternalName` Service has none.
    pub(crate) cluster_ips: Vec<IpAddr>,
    pub(crate) external_addresses: Vec<ExternalAddress>,
    pub(crate) source_ranges: Vec<IpNet>,
    pub(crate) ports: Vec<PortSpec>,
    /// Zero without session affinity.
    pub(crate) affinity_seconds: u32,
    pub(crate) is_external_local: bool,
    pub(crate) is_internal_local: bool,
    pub(crate) health_check_port: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ExternalAddress {
    pub ip: IpAddr,
    /// Whether only the Service's source ranges may connect to it.
    pub is_restricted: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortSpec {
    /// Empty for a Service's only port. EndpointSlices refer to the port by it.
    pub name: String,
    pub protocol: Protocol,
    pub port: u16,
    pub node_port: Option<u16>,
}

impl Service {
    pub fn from_api(service: &api::Service) -> Self {
        let name = ObjectName::of(&service.metadata);
        let Some(spec) = &service.spec else { return Self { name, ..Self::default() } };

        // Without the dual-stack feature, Kubernetes 1.20 may fill in only the singular field.
        let cluster_ips = spec.cluster_ips.as_deref().unwrap_or(spec.cluster_ip.as_slice());
        let is_local = |policy: &Option<String>| policy.as_deref() == Some("Local");

        Self {
            name,
            labels: service.metadata.labels.clone().unwrap_or_default(),
            created: service.metadata.creation_timestamp.as_ref().map_or(0, |time| time.0.as_second()),
            cluster_ips: cluster_ips.iter().filter_map(|ip| ip.parse().ok()).collect(),
            external_addresses: external_addresses(service, spec),
            source_ranges: source_ranges(service, spec).filter_map(|range| range.parse().ok()).collect(),
            ports: spec.ports.iter().flatten().filter_map(port).collect(),
            affinity_seconds: affinity_seconds(spec),
            is_external_local: is_local(&spec.external_traffic_policy),
            is_internal_local: is_local(&spec.internal_traffic_policy),
            health_check_port: spec.health_check_node_port.and_then(port_number),
        }
    }
}

fn port(port: &api::ServicePort) -> Option<PortSpec> {
    Some(PortSpec {
        name: port.name.clone().unwrap_or_default(),
        protocol: Protocol::named(port.protocol.as_deref())?,
        port: port_number(port.port)?,
        node_port: port.node_port.and_then(port_number),
    })
}

fn external_addresses(service: &api::Service, spec: &api::ServiceSpec) -> Vec<ExternalAddress> {
    let address = |ip: &String, is_restricted| Some(ExternalAddress { ip: ip.parse().ok()?, is_restricted });
    let is_restricted = source_ranges(service, spec).next().is_some();

    // A balancer in `Proxy` mode must see the traffic itself, even that of pods.
    let balancer = service.status.as_ref().and_then(|status| status.load_balancer.as_ref());
    let ingresses = balancer.into_iter().flat_map(|balancer| balancer.ingress.iter().flatten());
    let direct = ingresses.filter(|ingress| ingress.ip_mode.as_deref() != Some("Proxy"));

    let of_balancer = direct.filter_map(|ingress| address(ingress.ip.as_ref()?, is_restricted));
    let external = spec.external_ips.iter().flatten().filter_map(|ip| address(ip, false));
    of_balancer.chain(external).collect()
}

fn source_ranges<'a>(service: &'a api::Service, spec: &'a api::ServiceSpec) -> impl Iterator<Item = &'a str> {
    let listed = spec.load_balancer_source_ranges.as_deref().unwrap_or_default();

    // The annotation is the field's predecessor, and counts only without it.
    let annotations = service.metadata.annotations.as_ref().filter(|_| listed.is_empty());
    let annotated =
        annotations.and_then(|all| all.get("service.beta.kubernetes.io/load-balancer-source-ranges"));

    let texts = listed.iter().chain(annotated).flat_map(|text| text.split(','));
    texts.map(str::trim).filter(|text| !text.is_empty())
}

fn affinity_seconds(spec: &api::ServiceSpec) -> u32 {
    if spec.session_affinity.as_deref() != Some("ClientIP") {
        return 0;
    }

    let config = spec.session_affinity_config.as_ref().and_then(|config| config.client_ip.as_ref());
    let seconds = config.and_then(|config| config.timeout_seconds);
    seconds.and_then(|seconds| seconds.try_into().ok()).unwrap_or(DEFAULT_AFFINITY_SECONDS)
}
