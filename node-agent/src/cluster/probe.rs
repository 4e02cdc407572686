//! Probes the API server for the engine's cut-off guard, while a change is on trial.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use kube::{Client, Config};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::engine::{Handle, ProbeOutcome};

const INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(3);

pub async fn run(config: Config, engine: Handle) {
    while let Ok(wanted) = engine.call(|engine| engine.wants_probe()).await {
        if wanted {
            let started = Instant::now();
            let outcome = probe(&config).await;
            let ended = Instant::now();
            engine.send(move |engine| engine.record_probe(outcome, started, ended));
        }
        sleep(INTERVAL).await;
    }
}

/// A stateful program may still pass established connections, so each probe opens a new one.
async fn probe(config: &Config) -> ProbeOutcome {
    let url = config.proxy_url.as_ref().unwrap_or(&config.cluster_url);
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let port = url.port_u16().unwrap_or(if url.scheme_str() == Some("http") { 80 } else { 443 });

    match timeout(TIMEOUT, TcpStream::connect((host, port))).await {
        Ok(Ok(_)) => {}
        Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => return ProbeOutcome::Answered,
        _ => return ProbeOutcome::Silent,
    }

    let request = async { Client::try_from(config.clone())?.apiserver_version().await };
    match timeout(TIMEOUT, request).await {
        Ok(Ok(_) | Err(kube::Error::Api(_))) => ProbeOutcome::Answered,
        _ => ProbeOutcome::Connected,
    }
}
