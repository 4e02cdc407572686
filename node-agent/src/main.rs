//! `p4k-agent`: runs the cluster's pipelines on this node.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use p4k_node_agent::cluster::{self, Options};
use p4k_node_agent::doctor;
use p4k_service::LogOptions;

/// Runs the cluster's P4 pipelines on this node.
#[derive(Parser)]
#[command(name = "p4k-agent", version)]
struct Cli {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    log: LogOptions,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Remove the CNI plugin and every pipeline from this node, and restore its interfaces.
    Uninstall,
    /// Mount a BPF file system at /sys/fs/bpf, unless one is there.
    MountBpffs,
    /// Print what this node offers and lacks, as JSON for `p4k doctor`.
    Doctor {
        /// Where the node's root folder is mounted.
        #[arg(long)]
        root: PathBuf,
    },
}

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    let cli = Cli::parse();
    cli.log.init();

    let outcome = match cli.command {
        None => cluster::run(cli.options).await,
        Some(Command::Uninstall) => cluster::uninstall(&cli.options),
        Some(Command::MountBpffs) => cluster::mount_bpffs(),
        Some(Command::Doctor { root }) => doctor::print_for_node(&root),
    };

    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error:#}");
            ExitCode::FAILURE
        }
    }
}
