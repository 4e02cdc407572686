//! Sends one request to every agent, and gathers the answers.

mod addresses;
mod agent;
mod cluster;
mod credentials;
mod target;

use std::sync::Arc;

use anyhow::anyhow;
use futures::stream::{self, LocalBoxStream, StreamExt};
use p4k_artifact::names::NameError;
use p4k_inspect::{PipelineStatus, Query, Request, Selection, Snapshot};
use serde::de::DeserializeOwned;

pub use self::agent::Agent;
use self::agent::AgentError;
use self::cluster::Cluster;
pub use self::cluster::load_config;
pub use self::target::Target;
use crate::exit::Failure;
use crate::terminal;

const CONCURRENT_REQUESTS: usize = 32;

pub struct Agents {
    all: Vec<Agent>,
    /// Under `p4k run` there may be none, and a pipeline is then looked for in every namespace.
    namespace: Option<String>,
    pub client: Option<kube::Client>,
}

/// What to do when only some agents answer.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Quorum {
    Any,
    All,
}

impl Agents {
    pub async fn find(target: &Target) -> Result<Self, Failure> {
        let sockets = target.sockets();
        let namespace = target.namespace.clone();
        if !sockets.is_empty() {
            return Ok(Self {
                all: sockets.into_iter().map(Agent::Local).collect(),
                namespace,
                client: None,
            });
        }

        let (cluster, mut addresses) = Cluster::find(target).await.map_err(Failure::Environment)?;
        if let Some(unknown) = target.nodes.iter().find(|node| addresses.iter().all(|it| it.node != **node)) {
            let known = addresses.iter().map(|address| &*address.node);
            return Err(Failure::input(NameError::unknown("node", unknown, known)));
        }

        addresses.retain(|it| target.nodes.is_empty() || target.nodes.contains(&it.node));
        if addresses.is_empty() {
            return Err(Failure::environment(anyhow!("no p4k agent is running")));
        }

        let client = cluster.client.clone();
        let cluster = Arc::new(cluster);
        Ok(Self {
            all: addresses.into_iter().map(|address| Agent::Remote(cluster.clone(), address)).collect(),
            namespace: namespace.or(Some(client.default_namespace().into())),
            client: Some(client),
        })
    }

    /// The pipelines, sorted by namespace, name and node.
    pub async fn list(&self, in_all_namespaces: bool) -> Result<Vec<PipelineStatus>, Failure> {
        let request = Request::List { namespace: self.namespace.clone().filter(|_| !in_all_namespaces) };
        let lists =
            self.ask_all(Quorum::Any, async |agent| agent.ask::<Vec<PipelineStatus>>(&request).await).await?;

        let mut all: Vec<_> = lists.into_iter().flat_map(|(_, list)| list).collect();
        all.sort_by(|a, b| (&a.namespace, &a.name).cmp(&(&b.namespace, &b.name)));
        Ok(all)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Agent> {
        self.all.iter()
    }

    /// For each agent, the pipelines of all namespaces, or else of this one, or else none, as the user's rights allow.
    pub async fn list_visible(agents: &[&Agent], namespace: &str) -> Vec<Vec<PipelineStatus>> {
        let list = async |agent: &&Agent| match agent.ask(&Request::List { namespace: None }).await {
            Err(AgentError::Denied(_)) => agent.list(namespace).await.unwrap_or_default(),
            all => all.unwrap_or_default(),
        };
        stream::iter(agents).map(list).buffered(CONCURRENT_REQUESTS).collect().await
    }

    pub async fn read(&self, pipeline: &str, selection: Selection) -> Result<Vec<Snapshot>, Failure> {
        Ok(self.read_each(pipeline, selection).await?.into_iter().map(|(_, snapshot)| snapshot).collect())
    }

    /// Each agent's snapshot of the pipeline. It fails rather than return none.
    pub async fn read_each(
        &self,
        pipeline: &str,
        selection: Selection,
    ) -> Result<Vec<(Agent, Snapshot)>, Failure> {
        let request = self.request(pipeline, Query::Read(selection)).await?;
        self.ask_about_pipeline(pipeline, Quorum::Any, async |agent| agent.ask(&request).await).await
    }

    /// Returns the full name of what was written, on each node.
    pub async fn write(&self, pipeline: &str, query: Query) -> Result<Vec<(Agent, String)>, Failure> {
        let request = self.request(pipeline, query).await?;
        self.ask_about_pipeline(pipeline, Quorum::All, async |agent| agent.ask(&request).await).await
    }

    /// Each item comes with its node's name.
    pub async fn follow<T: DeserializeOwned + 'static>(
        &self,
        pipeline: &str,
        query: Query,
    ) -> Result<LocalBoxStream<'static, (String, anyhow::Result<T>)>, Failure> {
        let request = self.request(pipeline, query).await?;
        let streams = self
            .ask_about_pipeline(pipeline, Quorum::Any, async |agent| agent.follow::<T>(&request).await)
            .await?;

        let named =
            streams.into_iter().map(|(agent, items)| items.map(move |item| (agent.name().to_owned(), item)));
        Ok(stream::select_all(named).boxed_local())
    }

    async fn request(&self, pipeline: &str, query: Query) -> Result<Request, Failure> {
        let name = bare_name(pipeline).to_owned();
        let mut namespaces = Vec::from_iter(self.namespace.clone());
        if namespaces.is_empty() {
            let pipelines = self.list(true).await?;
            namespaces.extend(pipelines.into_iter().filter(|it| it.name == name).map(|it| it.namespace));
            namespaces.dedup();
        }

        match &namespaces[..] {
            [] => Err(self.unknown(pipeline).await),
            [namespace] => Ok(Request::Pipeline { namespace: namespace.clone(), name, query }),
            _ => Err(Failure::input(anyhow!(
                "there is a pipeline `{name}` in each of {}; choose with -n",
                namespaces.join(", ")
            ))),
        }
    }

    async fn ask_about_pipeline<T>(
        &self,
        pipeline: &str,
        quorum: Quorum,
        ask: impl AsyncFn(&Agent) -> Result<T, AgentError>,
    ) -> Result<Vec<(Agent, T)>, Failure> {
        let answers = self.ask_all(quorum, ask).await?;
        if answers.is_empty() { Err(self.unknown(pipeline).await) } else { Ok(answers) }
    }

    async fn ask_all<T>(
        &self,
        quorum: Quorum,
        ask: impl AsyncFn(&Agent) -> Result<T, AgentError>,
    ) -> Result<Vec<(Agent, T)>, Failure> {
        let outcomes: Vec<_> =
            stream::iter(&self.all).map(|agent| ask(agent)).buffered(CONCURRENT_REQUESTS).collect().await;

        let mut answers = Vec::new();
        let mut errors = Vec::new();
        for (agent, outcome) in self.all.iter().zip(outcomes) {
            match outcome {
                Ok(answer) => answers.push((agent.clone(), answer)),
                Err(AgentError::NotFound) => {}
                Err(error) => errors.push((agent.name(), error)),
            }
        }

        // When no agent has answered, one agent's refusal tells the user more than a count of failures.
        if answers.is_empty()
            && let Some(refusal) =
                errors.iter().position(|(_, error)| !matches!(error, AgentError::Unreachable(_)))
        {
            let (_, error) = errors.swap_remove(refusal);
            return Err(error.into());
        }

        let has_failed = !errors.is_empty() && (answers.is_empty() || quorum == Quorum::All);
        for (node, error) in errors {
            terminal::report("warning", &format!("node {node} is left out: {error}"));
        }
        if has_failed {
            return Err(Failure::environment(anyhow!(
                "{} of {} agents did as asked",
                answers.len(),
                self.all.len()
            )));
        }

        Ok(answers)
    }

    /// The error for a pipeline that no agent runs.
    pub async fn unknown(&self, pipeline: &str) -> Failure {
        let name = bare_name(pipeline);
        let known = self.list(false).await.unwrap_or_default();
        if let Some(it) = known.iter().find(|it| it.name == name) {
            let why = it.problem.as_deref().unwrap_or("its status says why");
            return Failure::input(anyhow!("pipeline `{name}` has no program running: {why}"));
        }

        let mut names: Vec<_> = known.iter().map(|it| it.name.as_str()).collect();
        names.dedup();
        let place =
            self.namespace.as_ref().map_or(String::new(), |namespace| format!("namespace {namespace}: "));
        Failure::input(anyhow!("{place}{}", NameError::unknown("pipeline", name, names)))
    }
}

/// The name without a leading kind, so that `p4pipeline/NAME` is accepted as kubectl prints it.
pub fn bare_name(pipeline: &str) -> &str {
    let kinds = ["p4pipeline", "p4pipelines", "p4p", "p4pipeline.p4k.dev"];
    pipeline
        .split_once('/')
        .filter(|(kind, _)| kinds.contains(&&*kind.to_lowercase()))
        .map_or(pipeline, |(_, name)| name)
}
