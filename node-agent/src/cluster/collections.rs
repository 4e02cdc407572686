//! Watches nodes, Services and NetworkPolicies, each only once something has asked for it.
//!
//! Most clusters never use `forEachService`, and their agents should not hold every Service and endpoint.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::stream::BoxStream;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::networking::v1 as networking;
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use p4k_plan::{Collection, EndpointSlice, NetworkPolicy, Node, ObjectName, Service};
use p4k_service::Lean;
use p4k_service::watch::{Change, watch};
use tokio::sync::watch::Sender;

use super::forward::Forwarder;
use super::{endpoint_slices, releases};
use crate::engine::{Handle, World};
use crate::network::NodeNetwork;
use crate::network::health::HealthCheck;

/// What the node's side of the pod network is told.
pub struct NetworkFeeds {
    pub nodes: Sender<Vec<NodeNetwork>>,
    pub health_checks: Sender<BTreeMap<u16, HealthCheck>>,
}

pub struct Collections {
    client: Client,
    engine: Handle,
    network: Arc<Option<NetworkFeeds>>,
    started: BTreeSet<Collection>,
    watches: Vec<Forwarder>,
}

/// Applies a change to the world, and returns whether that calls for a pass.
type Apply<T> = fn(&mut World, Change<T>) -> bool;

impl Collections {
    pub fn new(client: Client, engine: Handle, network: Option<NetworkFeeds>) -> Self {
        Self { client, engine, network: Arc::new(network), started: BTreeSet::new(), watches: Vec::new() }
    }

    /// Returns once the engine has been sent all of `collection`, so that no object is planned against a part.
    pub async fn follow(&mut self, collection: Collection) {
        if !self.started.insert(collection) {
            return;
        }

        let client = self.client.clone();
        let everything = Config::default();
        match collection {
            Collection::Nodes => {
                let slim = |Lean(node): Lean<core::Node>| Arc::new(Node::from_api(&node));
                self.forward(watch(Api::all(client), everything, slim), apply_node, publish_nodes).await;
            }
            Collection::Services => {
                let slices = endpoint_slices::watch(&client).await;
                self.forward(slices, apply_slice, publish_health_checks).await;

                let slim = |Lean(service): Lean<core::Service>| Service::from_api(&service);
                self.forward(watch(Api::all(client), everything, slim), apply_service, publish_health_checks)
                    .await;
            }
            Collection::NetworkPolicies => {
                let slim = |Lean(policy): Lean<networking::NetworkPolicy>| NetworkPolicy::from_api(&policy);
                self.forward(watch(Api::all(client), everything, slim), apply_policy, |_, _| {}).await;
            }
            // The engine reads these from the kernel.
            Collection::Routes => {}
        }
    }

    /// Which endpoints are local depends on this node, which may be read after the Services.
    pub fn publish_health_checks(&self) {
        let network = self.network.clone();
        self.engine.send(move |engine| {
            network.iter().for_each(|network| publish_health_checks(&engine.world, network))
        });
    }

    /// Sends the first list to the engine, and leaves a task to send what follows.
    async fn forward<T: Send + 'static>(
        &mut self,
        changes: BoxStream<'static, Change<T>>,
        apply: Apply<T>,
        publish: fn(&World, &NetworkFeeds),
    ) {
        let engine = self.engine.clone();
        let network = self.network.clone();
        let send = move |change| {
            let network = network.clone();
            engine.send(move |engine| {
                if apply(&mut engine.world, change) {
                    engine.request_pass();
                    network.iter().for_each(|network| publish(&engine.world, network));
                }
            });
        };

        self.watches.push(Forwarder::start(changes, send).await);
    }
}

fn apply_node(world: &mut World, change: Change<Arc<Node>>) -> bool {
    let nodes = &mut world.cluster.nodes;
    // Most changes to a Node are to its conditions.
    if matches!(&change, Change::Applied(node) if nodes.get(&node.name) == Some(node)) {
        return false;
    }

    releases::apply(nodes, change.map(|node| (node.name.clone(), node)));
    true
}

fn apply_policy(world: &mut World, change: Change<NetworkPolicy>) -> bool {
    releases::apply(&mut world.cluster.policies, change.map(|policy| (policy.name.clone(), policy)));
    true
}

fn apply_service(world: &mut World, change: Change<Service>) -> bool {
    let services = &mut world.cluster.services;
    match change {
        Change::Applied(service) => return services.apply(service),
        Change::Listed(all) => services.replace(all),
        Change::Deleted(service) => services.remove(&service.name),
    }
    true
}

fn apply_slice(world: &mut World, change: Change<EndpointSlice>) -> bool {
    let services = &mut world.cluster.services;
    match change {
        Change::Applied(slice) => services.apply_slice(slice),
        Change::Deleted(slice) => services.remove_slice(&ObjectName::of(&slice.metadata)),
        Change::Listed(all) => {
            services.replace_slices(all);
            true
        }
    }
}

fn publish_nodes(world: &World, network: &NetworkFeeds) {
    let slim = |node: &Arc<Node>| NodeNetwork {
        name: node.name.clone(),
        ips: node.ips.clone(),
        pod_cidrs: node.pod_cidrs.clone(),
    };

    publish(&network.nodes, world.cluster.nodes.values().map(slim).collect());
}

fn publish_health_checks(world: &World, network: &NetworkFeeds) {
    let checks = world.cluster.services.health_checks(&world.node).into_iter().map(|(port, check)| {
        let ObjectName { namespace, name } = check.service;
        (port, HealthCheck { namespace, name, local_endpoints: check.local_endpoints })
    });

    publish(&network.health_checks, checks.collect());
}

fn publish<T: PartialEq>(sender: &Sender<T>, value: T) {
    sender.send_if_modified(|known| std::mem::replace(known, value) != *known);
}
