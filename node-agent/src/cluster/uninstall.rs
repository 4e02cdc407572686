//! Takes everything of ours off a node.

use std::time::{Duration, Instant};
use std::{fs, thread};

use p4k_datapath::{Datapath, Error};

use super::Options;
use crate::network::Host;

/// How long the node's agent may take to exit.
const AGENT_EXIT_TIMEOUT: Duration = Duration::from_secs(60);

/// Removes the CNI plugin, the pod network and every pipeline, without the API server.
///
/// The plugin goes first, so that pods can start whatever else fails.
pub fn uninstall(options: &Options) -> anyhow::Result<()> {
    let started = Instant::now();
    let datapath = loop {
        match Datapath::open(&options.pin_dir) {
            Err(Error::InUse(_)) if started.elapsed() < AGENT_EXIT_TIMEOUT => {
                thread::sleep(Duration::from_millis(100))
            }
            datapath => break datapath,
        }
    };

    let plugin_removed = options.installation()?.map_or(Ok(()), |installation| installation.remove());
    fs::remove_file(&options.cni_socket).ok();
    fs::remove_file(options.boot_marker()).ok();
    let network_removed = Host::remove();

    match datapath {
        // Nothing can have been pinned.
        Err(Error::NotBpffs(_)) => {}
        datapath => {
            datapath?.clear()?;
            fs::remove_dir(&options.pin_dir).ok();
        }
    }

    plugin_removed?;
    network_removed?;
    tracing::info!("removed the CNI plugin and every pipeline");
    Ok(())
}
