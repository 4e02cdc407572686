//! Compiles P4 pipelines, tells the agents what to run, and sums up their reports as status.
//!
//! [`index`] makes every decision, synchronously. [`controller`] feeds it from watches, and hands its effects to
//! [`build`], which compiles, and to [`writer`], which writes to the API server. Only the replica that holds the
//! lease in [`leader`] does any of this, applies the pod network's objects in [`network`], or deletes expired
//! [`sessions`].

mod build;
mod controller;
mod index;
mod leader;
mod metrics;
mod network;
mod sessions;
mod settings;
mod uninstall;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Context;
use clap::{Parser, Subcommand};
use kube::Client;
use tokio::task::JoinSet;

use crate::leader::Election;
use crate::metrics::Metrics;
use crate::settings::{CompileLimits, Settings};

/// Compiles P4 pipelines and reports their status.
#[derive(Parser)]
#[command(name = "p4k-operator", version)]
struct Cli {
    #[command(flatten)]
    settings: Settings,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Compiles one program for the operator that started this process.
    #[command(hide = true)]
    Compile(CompileLimits),
    /// Stops p4k and cleans every node. The chart runs this before it is uninstalled.
    Uninstall(uninstall::Options),
}

fn main() -> anyhow::Result<()> {
    let Cli { settings, command } = Cli::parse();
    if let Some(Command::Compile(limits)) = command {
        return build::child::run(limits);
    }

    settings.log.init();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let outcome = match command {
        Some(Command::Uninstall(options)) => runtime.block_on(uninstall::run(&settings.namespace, options)),
        _ => runtime.block_on(serve(settings)),
    };

    runtime.shutdown_background();
    outcome
}

async fn serve(settings: Settings) -> anyhow::Result<()> {
    let (metrics, registry) = Metrics::new();
    let ready = Arc::new(AtomicBool::new(false));
    let listener = p4k_service::http::listen(settings.http_address)
        .await
        .with_context(|| format!("cannot listen on {}", settings.http_address))?;
    tokio::spawn(p4k_service::http::serve(listener, Arc::new(registry), ready.clone()));

    let client = Client::try_default().await.context("cannot configure the Kubernetes client")?;
    let election = Election::new(&client, &settings.namespace, settings.identity());

    let lead = async {
        loop {
            election.acquire(|| ready.store(true, Ordering::Relaxed)).await;
            tracing::info!("leading");
            metrics.leader.set(1);

            // A task of its own, so that a long computation there cannot delay the lease's renewal.
            let mut controller = JoinSet::new();
            controller.spawn(controller::run(client.clone(), settings.clone(), metrics.clone()));
            controller.spawn(sessions::run(client.clone()));
            if settings.pod_network {
                controller.spawn(network::run(client.clone(), settings.namespace.clone()));
            }

            tokio::select! {
                () = election.keep_renewing() => tracing::warn!("lost the lease; standing by"),
                Some(ended) = controller.join_next() => return ended.context("the controller failed"),
            }

            metrics.step_down();
        }
    };

    let outcome = tokio::select! {
        failed = lead => failed,
        signal = p4k_service::terminated() => signal.context("cannot wait for signals"),
    };

    election.release().await;
    outcome
}
