//! Reads what the API server knows of a cluster and of p4k in it.

use anyhow::{Context, Result, bail};
use futures::{StreamExt, stream};
use k8s_openapi::api::apps::v1::{DaemonSet, Deployment};
use k8s_openapi::api::core::v1::{Namespace, Node, Pod};
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};
use p4k_crds::P4NodeState;
use p4k_node_agent::doctor::{Finding, Level};

use super::node::{self, Agent};
use super::probe;
use crate::inspect::{Target, load_config};

const OLDEST_MINOR: u32 = 20;
const CONCURRENT_PROBES: usize = 32;
const POD_SECURITY: &str = "pod-security.kubernetes.io/enforce";

/// What is installed.
struct Installed {
    operator: Option<Deployment>,
    agents: Vec<Pod>,
    states: Vec<P4NodeState>,
}

/// The findings on the cluster and then on each node, under their titles.
pub async fn check(target: &Target, probe_image: Option<&str>) -> Result<Vec<(String, Vec<Finding>)>> {
    let client = Client::try_from(load_config(target).await.context("no cluster is configured")?)?;
    let namespace = target.p4k_namespace.as_deref().unwrap_or("p4k-system");

    let version = client.apiserver_version().await.context("cannot reach the cluster")?.git_version;
    let nodes = list_nodes(&client, &target.nodes).await?;
    let installed = Installed::read(&client, namespace).await.context("cannot read p4k's workloads")?;
    let home = Api::<Namespace>::all(client.clone()).get_opt(namespace).await?;
    if home.is_none() && probe_image.is_some() {
        bail!(
            "probes run in the namespace {namespace}, which does not exist; create it, or see --p4k-namespace"
        );
    }

    let mut general = vec![server(&version)];
    general.extend(nodes.iter().find_map(|node| node::platform(node, &version)).map(|platform| {
        Level::Ok
            .of("chart", format!("this looks like {platform}, for which there is --set platform={platform}"))
    }));
    general.extend(home.as_ref().and_then(pod_security));
    general.push(match &installed {
        Some(installed) => installed.check_operator(),
        None => Level::Note.of("p4k", format!("not installed in {namespace}")),
    });
    if installed.is_none() && probe_image.is_none() {
        general.push(Level::Note.of("probe", "kernels and CNI folders were not tried; see --probe"));
    }

    let pods = Api::<Pod>::namespaced(client, namespace);
    let check_node = async |node: &Node| {
        let name = node.name_any();
        let mut findings = node::check(node, installed.as_ref().map(|installed| installed.agent_on(&name)));
        if let Some(image) = probe_image.filter(|_| node::can_run_pods(node)) {
            findings.extend(probe::run(&pods, &name, image).await);
        }
        (format!("node {name}"), findings)
    };

    let of_nodes: Vec<_> = stream::iter(&nodes).map(check_node).buffered(CONCURRENT_PROBES).collect().await;
    Ok([vec![("cluster".into(), general)], of_nodes].concat())
}

/// No names means all nodes.
async fn list_nodes(client: &Client, names: &[String]) -> Result<Vec<Node>> {
    let listed = Api::<Node>::all(client.clone()).list(&ListParams::default()).await;
    let mut nodes = listed.context("cannot list the nodes")?.items;

    if let Some(unknown) = names.iter().find(|name| nodes.iter().all(|node| node.name_any() != **name)) {
        bail!("the cluster has no node {unknown}");
    }
    nodes.retain(|node| names.is_empty() || names.contains(&node.name_any()));
    Ok(nodes)
}

fn server(version: &str) -> Finding {
    match version.split('.').nth(1).and_then(|minor| minor.parse::<u32>().ok()) {
        Some(..OLDEST_MINOR) => {
            Level::Lacks.of("server", format!("{version} is older than 1.{OLDEST_MINOR}"))
        }
        _ => Level::Ok.of("server", version),
    }
}

fn pod_security(namespace: &Namespace) -> Option<Finding> {
    let level = namespace.labels().get(POD_SECURITY).filter(|level| *level != "privileged")?;
    let name = namespace.name_any();

    Some(
        Level::Lacks
            .of("policy", format!("{name} allows {level} pods; agents need {POD_SECURITY}=privileged")),
    )
}

impl Installed {
    async fn read(client: &Client, namespace: &str) -> kube::Result<Option<Self>> {
        if Api::<DaemonSet>::namespaced(client.clone(), namespace).get_opt("p4k-agent").await?.is_none() {
            return Ok(None);
        }

        let agents =
            ListParams::default().labels("app.kubernetes.io/name=p4k,app.kubernetes.io/component=agent");
        Ok(Some(Self {
            operator: Api::namespaced(client.clone(), namespace).get_opt("p4k-operator").await?,
            agents: Api::namespaced(client.clone(), namespace).list(&agents).await?.items,
            states: Api::all(client.clone()).list(&ListParams::default()).await?.items,
        }))
    }

    fn check_operator(&self) -> Finding {
        match self.operator.as_ref().and_then(|operator| operator.status.as_ref()?.ready_replicas) {
            Some(ready @ 1..) => {
                Level::Ok.of("p4k", format!("installed; replicas of the operator that are ready: {ready}"))
            }
            _ => Level::Lacks
                .of("p4k", "no replica of the operator is ready; describe deployment/p4k-operator"),
        }
    }

    fn agent_on(&self, node: &str) -> Agent<'_> {
        let is_here = |pod: &&Pod| pod.spec.as_ref().and_then(|spec| spec.node_name.as_deref()) == Some(node);
        let state = self.states.iter().find(|state| state.metadata.name.as_deref() == Some(node));

        Agent { pod: self.agents.iter().find(is_here), report: state.and_then(|state| state.status.as_ref()) }
    }
}
