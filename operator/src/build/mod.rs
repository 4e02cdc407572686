//! Fetches a pipeline's sources, compiles them in a child process, and publishes the artifact.

pub mod child;
mod cpu_time;
mod sandbox;
mod slots;
mod store;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client};
use p4k_crds::release::ArtifactRef;
use p4k_plan::{Files, PipelineName, Sources};
use sha2::{Digest, Sha256};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};

use self::child::Reply;
use self::slots::JobSlots;
use self::store::ArtifactStore;
use crate::index::{BuildRequest, Input, Program, Readiness};
use crate::metrics::Metrics;
use crate::settings::{CompileLimits, Settings};

const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Runs one build for each pipeline at most; a newer request ends the older.
pub struct Builder {
    shared: Arc<Shared>,
    tasks: JoinSet<()>,
    builds: HashMap<PipelineName, AbortHandle>,
    results: mpsc::UnboundedReceiver<Input>,
}

/// What every build task needs.
struct Shared {
    client: Client,
    store: ArtifactStore,
    slots: JobSlots,
    limits: CompileLimits,
    metrics: Metrics,
    results: mpsc::UnboundedSender<Input>,
}

impl Builder {
    pub fn new(client: Client, settings: &Settings, metrics: Metrics) -> Self {
        let (sender, results) = mpsc::unbounded_channel();
        let shared = Shared {
            store: ArtifactStore::new(&client, &settings.namespace),
            client,
            slots: JobSlots::new(settings.compile_jobs.into()),
            limits: settings.limits,
            metrics,
            results: sender,
        };

        Self { shared: Arc::new(shared), tasks: JoinSet::new(), builds: HashMap::new(), results }
    }

    /// The next result. It is cancel-safe.
    pub async fn next(&mut self) -> Input {
        while self.tasks.try_join_next().is_some() {}

        match self.results.recv().await {
            Some(result) => result,
            None => std::future::pending().await,
        }
    }

    pub fn build(&mut self, request: BuildRequest) {
        let pipeline = request.pipeline.clone();
        self.cancel(&pipeline);

        let task = self.tasks.spawn(self.shared.clone().build_with_retries(request));
        self.builds.insert(pipeline, task);
    }

    /// Reads back an artifact that an earlier leader published.
    pub fn load(&mut self, pipeline: PipelineName, artifact: ArtifactRef) {
        self.tasks.spawn(self.shared.clone().load_with_retries(pipeline, artifact));
    }

    pub fn cancel(&mut self, pipeline: &PipelineName) {
        if let Some(task) = self.builds.remove(pipeline) {
            task.abort();
        }
    }
}

impl Shared {
    async fn build_with_retries(self: Arc<Self>, request: BuildRequest) {
        let report = |outcome| self.report(Input::Built(request.pipeline.clone(), request.id, outcome));

        loop {
            match self.build(&request).await {
                Ok(outcome) => return report(outcome),
                Err(error) => {
                    tracing::warn!(pipeline = %request.pipeline, "cannot build; retrying: {error:#}");
                    report(Err(Readiness::reconciling("Retrying", format!("{error:#}"))));
                }
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    async fn load_with_retries(self: Arc<Self>, pipeline: PipelineName, artifact: ArtifactRef) {
        loop {
            match self.store.load(&artifact).await {
                Ok(interface) => return self.report(Input::Loaded(pipeline, artifact.digest, interface)),
                Err(error) => tracing::warn!(%pipeline, %error, "cannot read an artifact; retrying"),
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    fn report(&self, result: Input) {
        // The receiver is gone only when this replica has stopped leading.
        self.results.send(result).ok();
    }

    /// The inner error is the program's fault. The outer one is not, so it is worth a retry.
    async fn build(&self, request: &BuildRequest) -> anyhow::Result<Result<Program, Readiness>> {
        let sources = match Sources::of(&request.spec, self.read_config_map(request).await?) {
            Ok(sources) => serde_json::to_vec(&sources)?,
            Err(problem) => return Ok(Err(Readiness::from(&problem))),
        };

        let input = input_digest(&sources);
        if let Some(artifact) = request.published.iter().find(|artifact| artifact.input == input)
            && let Some(interface) = self.store.load(artifact).await?
        {
            return Ok(Ok(Program { artifact: artifact.clone(), interface, warnings: String::new() }));
        }

        let slot = self.slots.acquire(&request.pipeline.namespace).await?;
        let started = Instant::now();
        let (reply, bytes) = sandbox::compile(&sources, self.limits).await?;
        drop(slot);
        self.metrics.compile_seconds.observe(started.elapsed().as_secs_f64());

        let count = |result| self.metrics.compiles.get_or_create(&[("result", result)]).inc();
        match reply {
            Reply::Built { interface, map_bytes, warnings } => {
                count("ok");
                let artifact = self.store.publish(&bytes, input, map_bytes).await?;
                Ok(Ok(Program { artifact, interface: *interface, warnings }))
            }
            Reply::Refused(message) => {
                count("refused");
                Ok(Err(Readiness::stalled("CompileFailed", message)))
            }
            Reply::Unable(message) => {
                count("error");
                Err(anyhow::Error::msg(message))
            }
        }
    }

    /// Returns `None` if the spec names no ConfigMap, or one that does not exist.
    async fn read_config_map(&self, request: &BuildRequest) -> kube::Result<Option<Files>> {
        let Some(source) = &request.spec.source.config_map else { return Ok(None) };

        let maps = Api::<ConfigMap>::namespaced(self.client.clone(), &request.pipeline.namespace);
        let Some(map) = maps.get_opt(&source.name).await? else { return Ok(None) };

        let text = map.data.into_iter().flatten().map(|(key, text)| (key, text.into_bytes()));
        let binary = map.binary_data.into_iter().flatten().map(|(key, bytes)| (key, bytes.0));
        Ok(Some(text.chain(binary).collect()))
    }
}

/// The compiler's version is part of the digest, so that an upgrade compiles each pipeline again.
fn input_digest(sources: &[u8]) -> String {
    let compiler = format!("{} {}", env!("CARGO_PKG_VERSION"), p4k_artifact::FORMAT_VERSION);
    hex::encode(Sha256::new().chain_update(compiler).chain_update(sources).finalize())
}
