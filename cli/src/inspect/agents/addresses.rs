//! Lists the agents, from the EndpointSlices of their Service.

use std::net::SocketAddr;

use k8s_openapi::api::core::v1::{Endpoints, ObjectReference};
use k8s_openapi::api::discovery::v1::{EndpointConditions, EndpointPort};
use kube::Client;
use kube::api::{Api, ListParams};
use kube::core::Request;
use p4k_crds::Labels;
use p4k_inspect::SERVICE;
use serde::Deserialize;

const PORT_NAME: &str = "api";
/// Where a slice of `v1beta1` has the name of an endpoint's node.
const HOSTNAME_LABEL: &str = "kubernetes.io/hostname";

#[derive(Clone)]
pub struct Address {
    pub node: String,
    pub pod: String,
    pub socket: SocketAddr,
}

/// The fields that we need of `discovery.k8s.io/v1`, and of Kubernetes 1.20's `v1beta1`.
#[derive(Deserialize)]
struct SliceList {
    items: Option<Vec<Slice>>,
}

#[derive(Deserialize)]
struct Slice {
    endpoints: Option<Vec<Endpoint>>,
    ports: Option<Vec<EndpointPort>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Endpoint {
    addresses: Option<Vec<String>>,
    conditions: Option<EndpointConditions>,
    node_name: Option<String>,
    topology: Option<Labels>,
    target_ref: Option<ObjectReference>,
}

/// One for each node, in order of name.
pub async fn find(client: &Client, namespace: &str) -> kube::Result<Vec<Address>> {
    let slices = match list_slices(client, namespace, "v1").await {
        Err(kube::Error::Api(status)) if status.code == 404 => {
            list_slices(client, namespace, "v1beta1").await
        }
        outcome => outcome,
    };

    let mut all = match slices {
        Ok(slices) => from_slices(slices),
        // An older chart lets users read only the Endpoints, which stop at 1,000.
        Err(kube::Error::Api(status)) if status.code == 403 => {
            from_endpoints(Api::namespaced(client.clone(), namespace).get(SERVICE).await?)
        }
        Err(error) => return Err(error),
    };

    all.sort_by(|a, b| a.node.cmp(&b.node));
    all.dedup_by(|a, b| a.node == b.node);
    Ok(all)
}

async fn list_slices(client: &Client, namespace: &str, version: &str) -> kube::Result<SliceList> {
    let url = format!("/apis/discovery.k8s.io/{version}/namespaces/{namespace}/endpointslices");
    let ours = ListParams::default().labels(&format!("kubernetes.io/service-name={SERVICE}"));

    client.request(Request::new(url).list(&ours).map_err(kube::Error::BuildRequest)?).await
}

/// An agent that is being replaced comes after its successor.
fn from_slices(list: SliceList) -> Vec<Address> {
    let mut all = Vec::new();
    for slice in list.items.into_iter().flatten() {
        let port = slice.ports.iter().flatten().find(|port| port.name.as_deref() == Some(PORT_NAME));
        let port = port.and_then(|port| port.port);

        for endpoint in slice.endpoints.into_iter().flatten() {
            let is_terminating =
                endpoint.conditions.and_then(|conditions| conditions.terminating) == Some(true);
            let node = endpoint.node_name.or_else(|| endpoint.topology?.remove(HOSTNAME_LABEL));
            let ip = endpoint.addresses.into_iter().flatten().next();

            all.extend(address(node, endpoint.target_ref, ip, port).map(|address| (is_terminating, address)));
        }
    }

    all.sort_by_key(|(is_terminating, _)| *is_terminating);
    all.into_iter().map(|(_, address)| address).collect()
}

fn from_endpoints(endpoints: Endpoints) -> Vec<Address> {
    let mut all = Vec::new();
    for subset in endpoints.subsets.into_iter().flatten() {
        let port = subset.ports.iter().flatten().find(|port| port.name.as_deref() == Some(PORT_NAME));
        let port = port.map(|port| port.port);

        let listed = subset.addresses.into_iter().chain(subset.not_ready_addresses).flatten();
        all.extend(listed.filter_map(|it| address(it.node_name, it.target_ref, Some(it.ip), port)));
    }
    all
}

fn address(
    node: Option<String>,
    pod: Option<ObjectReference>,
    ip: Option<String>,
    port: Option<i32>,
) -> Option<Address> {
    let socket = SocketAddr::new(ip?.parse().ok()?, port?.try_into().ok()?);

    Some(Address { node: node?, pod: pod?.name?, socket })
}
