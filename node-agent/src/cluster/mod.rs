//! The agent in a cluster: feeds the engine from the API server and the CNI plugin, and reports back.

mod abridge;
mod cni;
mod feed;
mod installer;
mod lapses;
mod namespaces;
mod options;
mod pods;
mod probe;
mod releases;
mod reporter;
mod uninstall;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, ensure};
use kube::{Client, Config};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
pub use options::Options;
use p4k_cni::Installation;
use p4k_datapath::Datapath;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
pub use uninstall::uninstall;

use crate::api::{Api, Authority, Credentials};
use crate::engine::{Devices, Engine, Handle, Status};

/// The pause before something that has failed is tried again.
const RETRY: Duration = Duration::from_secs(2);
/// A connection whose packets are being dropped would otherwise hold a request for minutes.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

/// Runs until a signal ends it. The datapath and the CNI plugin stay in place.
pub async fn run(options: Options) -> anyhow::Result<()> {
    ensure!(!options.node_name.is_empty(), "set --node-name or P4K_NODE_NAME");
    let config = Config::infer().await.context("cannot find the API server's address")?;
    let client = Client::try_from(config.clone())?;
    let engine = start_engine(&options)?;
    let (ready, metrics) = (Arc::new(AtomicBool::new(false)), crate::metrics::registry(&engine));
    let address = options.http_address;
    let http =
        p4k_service::http::listen(address).await.with_context(|| format!("cannot listen on {address}"))?;

    let mut tasks = JoinSet::new();
    if let Some(folder) = options.api_tls_dir.clone() {
        let (credentials, authority) =
            (Credentials { folder, client: client.clone() }, Authority::new(client.clone()));
        tasks.spawn(Api::new(engine.clone()).serve_tls(
            api_listeners(&options).await?,
            credentials,
            authority,
        ));
    }

    let (subject, owner) = watch::channel(None);
    let installation = options.installation()?;
    if let Some(installation) = installation.clone() {
        engine.send(|engine| engine.set_plugin_problem(Some("it is being installed".into())));
        tasks.spawn(cni::serve(cni::listen(&options.cni_socket)?, engine.clone()));
        tasks.spawn(installer::keep_installed(
            installation,
            options.cni_keep_copy,
            owner.clone(),
            engine.clone(),
        ));
    } else if options.cni_required {
        let problem = "the chart's cni.enabled is false; set cni.required to false as well to accept that a pod's \
                       first packets pass unseen";
        engine.send(|engine| engine.set_plugin_problem(Some(problem.into())));
    }

    let (published, reports) = watch::channel(None);
    tasks.spawn(p4k_service::http::serve(http, Arc::new(metrics), ready.clone()));
    tasks.spawn(feed::run(client.clone(), options.clone(), engine.clone(), subject));
    tasks.spawn(probe::run(config, engine.clone()));
    tasks.spawn(reporter::run(client, options.node_name.clone(), owner, reports));
    tasks.spawn(publish(engine.clone(), installation, options, published, ready));

    tokio::select! {
        signal = p4k_service::terminated() => signal?,
        ended = tasks.join_next() => anyhow::bail!("a part of the agent has stopped: {ended:?}"),
    }
    tasks.shutdown().await;
    engine.stop().await?;
    Ok(())
}

/// On the address of the metrics, and on the loopback, which is where a port-forward arrives.
async fn api_listeners(options: &Options) -> anyhow::Result<Vec<TcpListener>> {
    let (ip, mut listeners) = (options.http_address.ip(), Vec::new());
    let loopback = (!ip.is_loopback() && !ip.is_unspecified()).then_some(Ipv4Addr::LOCALHOST.into());
    for address in loopback.into_iter().chain([ip]).map(|ip| SocketAddr::new(ip, options.api_port)) {
        listeners
            .push(TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?);
    }
    Ok(listeners)
}

fn start_engine(options: &Options) -> anyhow::Result<Handle> {
    // Every map of every pipeline takes a descriptor.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let mut datapath = Datapath::open(&options.pin_dir)?;
    if options.clsact {
        datapath.use_clsact();
    }
    tracing::info!(pipelines = datapath.pipelines().count(), "opened the datapath");
    let mut engine = Engine::new(datapath)?;
    engine.world.host_access = options.host_access();
    engine.guard_host_interfaces();
    engine.serve_controllers(Devices::OptIn);
    Ok(Handle::spawn(engine)?)
}

/// Passes each status on once the CNI plugin knows whose pods to hold, so that `Ready` covers new pods too.
async fn publish(
    engine: Handle,
    installation: Option<Installation>,
    options: Options,
    published: watch::Sender<Option<Status>>,
    ready: Arc<AtomicBool>,
) {
    let mut statuses = engine.status();
    while statuses.changed().await.is_ok() {
        let Some(mut status) = statuses.borrow_and_update().clone() else { continue };
        let settings = cni::settings(&options, &status);
        let outcome = installation.as_ref().map_or(Ok(()), |installation| installation.configure(&settings));
        if let Err(error) = &outcome {
            tracing::error!(%error, "cannot configure the CNI plugin; retrying");
            status.pipelines.iter_mut().for_each(|report| report.waiting = Some(error.to_string()));
        }
        status.holds_new_pods &= installation.is_some() && outcome.is_ok();
        published.send_replace(Some(status));
        ready.store(outcome.is_ok(), Ordering::Relaxed);
        if outcome.is_err() {
            tokio::time::sleep(RETRY).await;
            statuses.mark_changed();
        }
    }
}
