//! Tells load balancers whether this node has endpoints of a Service, on the Service's `healthCheckNodePort`.
//!
//! With `externalTrafficPolicy: Local`, a node without any drops the Service's traffic, so it must be sent none.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

/// The pause before a port that is in use is tried again.
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// A connection serves one request, and an idle one must not hold a descriptor for ever.
const CONNECTION_TIME: Duration = Duration::from_secs(15);
/// Anyone can connect, and the agent needs its descriptors for maps.
const MAX_CONNECTIONS_PER_PORT: usize = 256;
/// Some load balancers share out connections by this header.
const WEIGHT_HEADER: &str = "x-load-balancing-endpoint-weight";

type Checks = watch::Receiver<BTreeMap<u16, HealthCheck>>;

/// What one Service's port reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HealthCheck {
    pub namespace: String,
    pub name: String,
    /// How many of the Service's ready endpoints are on this node.
    pub local_endpoints: usize,
}

/// Listens on each port in `checks`, on every address, until the sender is dropped.
pub async fn serve(mut checks: watch::Receiver<BTreeMap<u16, HealthCheck>>) {
    let mut tasks = JoinSet::new();
    let mut listening: BTreeMap<u16, AbortHandle> = BTreeMap::new();

    loop {
        let ports: BTreeSet<u16> = checks.borrow_and_update().keys().copied().collect();
        for (_, task) in listening.extract_if(.., |port, _| !ports.contains(port)) {
            task.abort();
        }
        for port in ports {
            listening.entry(port).or_insert_with(|| tasks.spawn(serve_port(port, checks.clone())));
        }
        while tasks.try_join_next().is_some() {}

        if checks.changed().await.is_err() {
            return;
        }
    }
}

async fn serve_port(port: u16, checks: Checks) {
    let listener = listen(port).await;
    let mut connections = JoinSet::new();

    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS_PER_PORT {
            connections.join_next().await;
        }

        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(port, %error, "cannot accept a health check");
                sleep(RETRY_DELAY).await;
                continue;
            }
        };

        let checks = checks.clone();
        let service =
            service_fn(move |_| std::future::ready(Ok::<_, Infallible>(respond(checks.borrow().get(&port)))));
        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        connections.spawn(timeout(CONNECTION_TIME, connection));
    }
}

async fn listen(port: u16) -> TcpListener {
    let mut has_warned = false;

    loop {
        match p4k_service::http::listen(SocketAddr::new(Ipv6Addr::UNSPECIFIED.into(), port)).await {
            Ok(listener) => return listener,
            Err(_) if has_warned => {}
            Err(error) => tracing::warn!(port, %error, "cannot listen for health checks; retrying"),
        }
        has_warned = true;
        sleep(RETRY_DELAY).await;
    }
}

/// kube-proxy's answer, whatever the path. `check` is absent if the Service has just gone.
fn respond(check: Option<&HealthCheck>) -> Response<String> {
    let mut response = Response::new(String::new());
    let endpoints = check.map_or(0, |check| check.local_endpoints);
    *response.status_mut() = if endpoints > 0 { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    let Some(check) = check else { return response };

    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(WEIGHT_HEADER, endpoints.into());

    let body = json!({
        "service": {"namespace": check.namespace, "name": check.name},
        "localEndpoints": endpoints,
        "serviceProxyHealthy": true,
    });
    *response.body_mut() = format!("{body:#}");
    response
}
