//! The agent in a cluster: feeds the engine from the API server and the CNI plugin, and reports back.
//!
//! [`run`] starts these tasks around the engine, and fails if any of them ends:
//!
//! | Task | Job |
//! | --- | --- |
//! | `feed` | Watches the cluster's resources, and updates the engine's world |
//! | `cni` | Answers the CNI plugin once a new pod's pipelines are attached |
//! | `installer` | Keeps the plugin in the container runtime's configuration |
//! | [`network`] | In its place where p4k is the pod network: keeps the node's routes and the plugin's own configuration |
//! | `probe` | Probes the API server for the cut-off guard |
//! | `publish_statuses` | Tells the plugin whose pods to hold, and then passes the engine's status on |
//! | `reporter` | Writes that status to the node's `P4NodeState` |

mod bpffs;
mod cni;
mod collections;
mod endpoint_slices;
mod feed;
mod forward;
mod installer;
mod namespaces;
mod objects;
mod options;
mod pod_sources;
mod pods;
mod probe;
mod releases;
mod removals;
mod reporter;
mod truncate;
mod uninstall;
mod unsupported;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, ensure};
use kube::{Client, Config};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use p4k_cni::Installation;
use p4k_datapath::Datapath;
use p4k_plan::PipelineName;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

pub use self::bpffs::mount_bpffs;
use self::collections::NetworkFeeds;
pub use self::options::{NetworkOptions, Options};
pub use self::uninstall::uninstall;
use crate::api::{Api, Authority, Credentials};
use crate::engine::{Devices, Engine, EngineStatus, Handle};
use crate::network;

/// The pause before something that has failed is tried again.
const RETRY_DELAY: Duration = Duration::from_secs(2);
/// A connection whose packets are being dropped would otherwise hold a request for minutes.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

/// Runs until a signal ends it. The datapath and the CNI plugin stay in place.
pub async fn run(options: Options) -> anyhow::Result<()> {
    ensure!(!options.node_name.is_empty(), "set --node-name or P4K_NODE_NAME");

    let config = Config::infer().await.context("cannot find the API server's address")?;
    let client = Client::try_from(config.clone())?;
    if let Some(why) = crate::doctor::why_unsupported() {
        return unsupported::run(client, options, why).await;
    }
    let engine = start_engine(&options)?;

    let ready = Arc::new(AtomicBool::new(false));
    let metrics = crate::metrics::registry(&engine);
    let address = options.http_address;
    let http =
        p4k_service::http::listen(address).await.with_context(|| format!("cannot listen on {address}"))?;

    let mut tasks = JoinSet::new();
    if let Some(folder) = options.api_tls_dir.clone() {
        let credentials = Credentials { folder, client: client.clone() };
        let authority = Authority::new(client.clone());
        let listeners = api_listeners(&options).await?;
        tasks.spawn(Api::new(engine.clone()).serve_tls(listeners, credentials, authority));
    }

    let (identity_sender, identity) = watch::channel(None);
    let mut network_feeds = None;
    let installation = options.installation()?;
    if options.network.pod_network.is_none()
        && let Err(error) = network::remove(installation.as_ref())
    {
        tracing::warn!(%error, "cannot remove what is left of the pod network");
    }

    if let Some(installation) = installation.clone() {
        engine.send(|engine| engine.set_plugin_problem(Some("it is being installed".into())));
        tasks.spawn(cni::serve(cni::listen(&options.cni_socket)?, engine.clone()));
        if options.network.pod_network.is_some() {
            let feeds = NetworkFeeds { nodes: Default::default(), health_checks: Default::default() };
            tasks.spawn(network::run(options.clone(), feeds.nodes.subscribe(), engine.clone()));
            tasks.spawn(network::health::serve(feeds.health_checks.subscribe()));
            network_feeds = Some(feeds);
        } else {
            tasks.spawn(installer::keep_installed(
                installation,
                options.cni_keep_copy,
                identity.clone(),
                engine.clone(),
            ));
        }
    } else if options.cni_required {
        let problem = "the chart's cni.enabled is false; set cni.required to false as well to accept that a pod's \
                       first packets pass unseen";
        engine.send(|engine| engine.set_plugin_problem(Some(problem.into())));
    }

    let (published, reports) = watch::channel(None);
    tasks.spawn(p4k_service::http::serve(http, Arc::new(metrics), ready.clone()));
    tasks.spawn(feed::run(client.clone(), options.clone(), engine.clone(), identity_sender, network_feeds));
    tasks.spawn(probe::run(config, engine.clone()));
    tasks.spawn(reporter::run(client, options.node_name.clone(), identity, reports));
    tasks.spawn(publish_statuses(engine.clone(), installation, options, published, ready));

    tokio::select! {
        signal = p4k_service::terminated() => signal?,
        ended = tasks.join_next() => anyhow::bail!("a part of the agent has stopped: {ended:?}"),
    }

    tasks.shutdown().await;
    engine.stop().await?;
    Ok(())
}

/// Listens on the address of the metrics, and on the loopback, which is where a port-forward arrives.
async fn api_listeners(options: &Options) -> anyhow::Result<Vec<TcpListener>> {
    let ip = options.http_address.ip();
    let loopback = (!ip.is_loopback() && !ip.is_unspecified()).then_some(Ipv4Addr::LOCALHOST.into());

    let mut listeners = Vec::new();
    for ip in loopback.into_iter().chain([ip]) {
        let address = SocketAddr::new(ip, options.api_port);
        let listener =
            TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
        listeners.push(listener);
    }
    Ok(listeners)
}

fn start_engine(options: &Options) -> anyhow::Result<Handle> {
    // Every map of every pipeline takes a descriptor.
    let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit)?;

    let mut datapath = Datapath::open(&options.pin_dir)?;
    if options.clsact {
        datapath.use_clsact();
    }
    tracing::info!(pipelines = datapath.pipelines().count(), "opened the datapath");

    let mut engine = Engine::new(datapath)?;
    engine.world.host_access = options.host_access();
    if options.network.pod_network.is_some() {
        engine.require_pipeline(PipelineName::new(&options.namespace, network::PIPELINE));
    }
    engine.guard_host_interfaces();
    engine.serve_controllers(Devices::OptIn);

    let handle = Handle::spawn(engine)?;
    let waker = handle.clone();
    handle.send(|engine| engine.load_in_background(move || waker.send(Engine::request_pass)));
    Ok(handle)
}

/// Passes each status on once the CNI plugin knows whose pods to hold, so that `Ready` covers new pods too.
async fn publish_statuses(
    engine: Handle,
    installation: Option<Installation>,
    options: Options,
    published: watch::Sender<Option<EngineStatus>>,
    ready: Arc<AtomicBool>,
) {
    let mut statuses = engine.status();
    while statuses.changed().await.is_ok() {
        let Some(mut status) = statuses.borrow_and_update().clone() else { continue };

        let settings = cni::settings(&options, &status);
        let outcome = installation.as_ref().map_or(Ok(()), |installation| installation.configure(&settings));
        if let Err(error) = &outcome {
            tracing::error!(%error, "cannot configure the CNI plugin; retrying");
            status.plugin_problem = Some(error.to_string());
            for report in &mut status.pipelines {
                report.waiting = Some(error.to_string());
            }
        }

        status.holds_new_pods &= installation.is_some() && outcome.is_ok();
        published.send_replace(Some(status));
        ready.store(outcome.is_ok(), Ordering::Relaxed);

        if outcome.is_err() {
            tokio::time::sleep(RETRY_DELAY).await;
            statuses.mark_changed();
        }
    }
}
