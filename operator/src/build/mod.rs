//! Fetches a pipeline's sources, compiles them in a child process, and publishes the artifact.

pub mod child;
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
pub use self::sandbox::Limits;
use self::slots::Slots;
use self::store::Store;
use crate::index::{BuildRequest, Input, Program, Verdict};
use crate::metrics::Metrics;
use crate::settings::Settings;

const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Runs one build for each pipeline at most; a newer request ends the older.
pub struct Builder {
    shared: Arc<Shared>,
    tasks: JoinSet<()>,
    builds: HashMap<PipelineName, AbortHandle>,
    results: mpsc::UnboundedReceiver<Input>,
}

struct Shared {
    client: Client,
    store: Store,
    slots: Slots,
    limits: Limits,
    metrics: Metrics,
    results: mpsc::UnboundedSender<Input>,
}

impl Builder {
    pub fn new(client: Client, settings: &Settings, metrics: Metrics) -> Self {
        let (sender, results) = mpsc::unbounded_channel();
        let shared = Shared {
            store: Store::new(&client, &settings.namespace),
            client,
            slots: Slots::new(settings.compile_jobs.into()),
            limits: settings.limits,
            metrics,
            results: sender,
        };
        Self { shared: Arc::new(shared), tasks: JoinSet::new(), builds: HashMap::new(), results }
    }

    /// The next result. Cancelling it loses nothing.
    pub async fn next(&mut self) -> Input {
        while self.tasks.try_join_next().is_some() {}
        match self.results.recv().await {
            Some(result) => result,
            None => std::future::pending().await,
        }
    }

    pub fn build(&mut self, request: BuildRequest) {
        let (shared, pipeline) = (self.shared.clone(), request.pipeline.clone());
        self.cancel(&pipeline);
        let task = self.tasks.spawn(async move {
            let report = |outcome| {
                drop(shared.results.send(Input::Built(request.pipeline.clone(), request.ticket, outcome)))
            };
            loop {
                match shared.build(&request).await {
                    Ok(outcome) => return report(outcome),
                    Err(error) => {
                        tracing::warn!(pipeline = %request.pipeline, "cannot build; retrying: {error:#}");
                        report(Err(Verdict::reconciling("Retrying", format!("{error:#}"))));
                    }
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        });
        self.builds.insert(pipeline, task);
    }

    /// Reads back an artifact that an earlier leader published.
    pub fn load(&mut self, pipeline: PipelineName, artifact: ArtifactRef) {
        let shared = self.shared.clone();
        self.tasks.spawn(async move {
            loop {
                match shared.store.load(&artifact).await {
                    Ok(interface) => {
                        return drop(shared.results.send(Input::Loaded(
                            pipeline,
                            artifact.digest,
                            interface,
                        )));
                    }
                    Err(error) => tracing::warn!(%pipeline, %error, "cannot read an artifact; retrying"),
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        });
    }

    pub fn cancel(&mut self, pipeline: &PipelineName) {
        if let Some(task) = self.builds.remove(pipeline) {
            task.abort();
        }
    }
}

impl Shared {
    /// The outer error is no fault of the program's, and may pass.
    async fn build(&self, request: &BuildRequest) -> anyhow::Result<Result<Program, Verdict>> {
        let sources = match Sources::of(&request.spec, self.config_map(request).await?) {
            Ok(sources) => serde_json::to_vec(&sources)?,
            Err(problem) => return Ok(Err(Verdict::from(&problem))),
        };
        // Another release's artifact is not reused, so an upgrade compiles each pipeline again.
        let compiler = format!("{} {}", env!("CARGO_PKG_VERSION"), p4k_artifact::FORMAT_VERSION);
        let input = hex::encode(Sha256::new().chain_update(compiler).chain_update(&sources).finalize());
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
                Ok(Err(Verdict::stalled("CompileFailed", message)))
            }
            Reply::Unable(message) => {
                count("error");
                Err(anyhow::Error::msg(message))
            }
        }
    }

    async fn config_map(&self, request: &BuildRequest) -> kube::Result<Option<Files>> {
        let Some(source) = &request.spec.source.config_map else { return Ok(None) };
        let maps = Api::<ConfigMap>::namespaced(self.client.clone(), &request.pipeline.namespace);
        Ok(maps.get_opt(&source.name).await?.map(|map| {
            let text = map.data.into_iter().flatten().map(|(key, text)| (key, text.into_bytes()));
            text.chain(map.binary_data.into_iter().flatten().map(|(key, bytes)| (key, bytes.0))).collect()
        }))
    }
}
