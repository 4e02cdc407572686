//! Keeps the CNI plugin installed, and tells the engine whenever it would not hold new pods.

use std::time::{Duration, Instant};

use p4k_cni::{Chain, InstallError, Installation, Placement, Watcher};
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;

use super::removals::Removals;
use super::reporter::NodeIdentity;
use crate::engine::Handle;

const RETRY_DELAY: Duration = Duration::from_millis(200);
/// How often to check whether repeated removals of the plugin have stopped.
const RECHECK_INTERVAL: Duration = Duration::from_secs(5);

type Outcome = Result<Chain, InstallError>;
type NodeWatch = watch::Receiver<Option<NodeIdentity>>;

/// Pods that start while the plugin is out of the configuration are found by their addresses.
pub async fn keep_installed(
    installation: Installation,
    keep_copy: bool,
    mut node: NodeWatch,
    engine: Handle,
) {
    // Only the Node object names the container runtime. A plugin that is already installed stays where it is until
    // that has been read, so that it is kept in place even while the API server is down.
    let mut drop_in = match installation.uses_drop_in() {
        Some(uses) => uses,
        None => await_runtime(&mut node, |_| true).await,
    };

    loop {
        let placement = Placement { drop_in, copy: keep_copy };
        tracing::info!(?placement, "installing the CNI plugin");

        drop_in = tokio::select! {
            reads = await_runtime(&mut node, |reads| reads != placement.drop_in) => reads,
            () = keep_placed(placement, &installation, &engine) => return,
        };
    }
}

/// Returns whether the node's runtime reads drop-in folders, once that is known and `is_wanted`.
async fn await_runtime(node: &mut NodeWatch, is_wanted: impl Fn(bool) -> bool) -> bool {
    loop {
        let reads = node.borrow_and_update().as_ref().map(|node| p4k_cni::reads_drop_ins(&node.runtime));
        if let Some(reads) = reads.filter(|reads| is_wanted(*reads)) {
            return reads;
        }

        if node.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}

/// Returns only if the watcher's thread has died.
async fn keep_placed(placement: Placement, installation: &Installation, engine: &Handle) {
    let set_problem = |problem: Option<String>| engine.send(|engine| engine.set_plugin_problem(problem));
    let (_watcher, mut outcomes) = loop {
        match start_watcher(placement, installation) {
            Ok(started) => break started,
            Err(problem) => set_problem(Some(problem)),
        }
        sleep(RETRY_DELAY).await;
    };

    let mut removals = Removals::default();
    let Some(mut last) = outcomes.recv().await else { return };
    loop {
        set_problem(match &last {
            Ok(Chain::Present | Chain::Inserted) => removals.problem(Instant::now()),
            Ok(Chain::NoPrimary) => Some(installation.no_primary_message()),
            Err(error) => Some(error.to_string()),
        });

        let Ok(next) = tokio::time::timeout(RECHECK_INTERVAL, outcomes.recv()).await else { continue };
        let Some(next) = next else { return };
        if matches!(next, Ok(Chain::Inserted)) {
            tracing::warn!(
                "the CNI plugin was missing from the configuration, so pods may have started unseen"
            );
            removals.record(Instant::now());
        }
        last = next;
    }
}

fn start_watcher(
    placement: Placement,
    installation: &Installation,
) -> Result<(Watcher, mpsc::UnboundedReceiver<Outcome>), String> {
    if let Some(problem) = installation.folder_problem() {
        return Err(problem);
    }

    let (sender, outcomes) = mpsc::unbounded_channel();
    let watcher = installation.watch_in(placement, move |outcome| _ = sender.send(outcome));
    Ok((watcher.map_err(|error| error.to_string())?, outcomes))
}
