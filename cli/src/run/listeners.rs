//! What `p4k run` serves: the inspection socket, and on request P4Runtime and metrics.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use p4k_node_agent::api::{Api, LocalSocket};
use p4k_node_agent::engine::{Devices, Engine, Handle};
use p4k_plan::PipelineName;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::terminal;

#[derive(clap::Args)]
pub struct Listeners {
    /// Serve P4Runtime here, with neither TLS nor authentication
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    p4runtime: Option<SocketAddr>,
    /// The first pipeline's P4Runtime device id; the others count up from it [default: 1]
    #[arg(long, value_name = "ID")]
    device_id: Option<u64>,
    /// Serve /metrics and /healthz here
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    metrics: Option<SocketAddr>,
    /// The socket for `p4k status` and the like [default: one in /run/p4k, where they look]
    #[arg(long, env = "P4K_SOCKET", value_name = "PATH")]
    socket: Option<PathBuf>,
}

/// A port alone is on the loopback address.
fn address(text: &str) -> std::io::Result<SocketAddr> {
    match text.strip_prefix(':').unwrap_or(text).parse::<u16>() {
        Ok(port) => Ok(([127, 0, 0, 1], port).into()),
        Err(_) => {
            std::net::ToSocketAddrs::to_socket_addrs(text)?.min().ok_or(std::io::ErrorKind::NotFound.into())
        }
    }
}

impl Listeners {
    pub fn serve_controllers<'a>(
        &self,
        engine: &mut Engine,
        pipelines: impl Iterator<Item = &'a PipelineName>,
    ) {
        if let Some(first) = self.device_id {
            engine.assign_device_ids(pipelines.cloned().zip(first..=u64::MAX));
        }
        engine.serve_controllers(if self.p4runtime.is_some() {
            Devices::Numbered
        } else {
            Devices::Unlisted
        });
    }

    /// The servers run until the returned set is dropped.
    pub async fn start(&self, engine: &Handle) -> anyhow::Result<JoinSet<()>> {
        let api = Api::new(engine.clone());
        let mut tasks = JoinSet::new();
        let listen = async |address| {
            TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
        };

        match (LocalSocket::bind(self.socket.as_deref()), &self.socket) {
            (Ok(socket), _) => _ = tasks.spawn(api.clone().serve_socket(socket)),
            (Err(error), Some(path)) => {
                return Err(error).context(format!("cannot listen on {}", path.display()));
            }
            (Err(error), None) => terminal::report(
                "warning",
                &format!("no socket for `p4k status`; name one with --socket: {error}"),
            ),
        }

        if let Some(address) = self.p4runtime {
            if !address.ip().is_loopback() {
                terminal::report("warning", &format!("anyone who reaches {address} can drive the pipelines"));
            }
            tasks.spawn(api.serve_plain_p4runtime(listen(address).await?));
        }

        if let Some(address) = self.metrics {
            let registry = Arc::new(p4k_node_agent::metrics::registry(engine));
            tasks.spawn(p4k_service::http::serve(listen(address).await?, registry, Arc::new(true.into())));
        }

        Ok(tasks)
    }
}
