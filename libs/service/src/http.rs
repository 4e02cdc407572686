//! The unauthenticated endpoints: `/healthz`, `/readyz` and `/metrics`.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus_client::encoding::prometheus_text;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};

/// A connection serves one request, and an idle one must not hold a descriptor for ever.
const CONNECTION_TIME: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected ADDRESS:PORT")]
pub struct InvalidAddress;

/// Reads `ADDRESS:PORT`. An IPv6 address needs no brackets, since a pod spec that substitutes the pod's IP cannot add
/// them for one family only.
pub fn parse_socket_address(text: &str) -> Result<SocketAddr, InvalidAddress> {
    let without_brackets = || {
        let (ip, port) = text.rsplit_once(':')?;
        Some(SocketAddr::new(ip.parse().ok()?, port.parse().ok()?))
    };
    text.parse().ok().or_else(without_brackets).ok_or(InvalidAddress)
}

#[deprecated(note = "use `parse_socket_address`, which has a typed error")]
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    parse_socket_address(text).map_err(|error| error.to_string())
}

/// `[::]` takes both families, or IPv4 where the kernel has no IPv6.
pub async fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    match TcpListener::bind(address).await {
        Err(_) if address.ip() == Ipv6Addr::UNSPECIFIED => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await
        }
        bound => bound,
    }
}

/// Serves until the task is dropped. `/readyz` succeeds while `ready` is set.
pub async fn serve(listener: TcpListener, metrics: Arc<Registry>, ready: Arc<AtomicBool>) {
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept an HTTP connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };

        let metrics = metrics.clone();
        let ready = ready.clone();
        let service = service_fn(move |request: Request<_>| {
            let response = respond(request.uri().path(), &metrics, ready.load(Ordering::Relaxed));
            std::future::ready(Ok::<_, Infallible>(response))
        });

        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(timeout(CONNECTION_TIME, connection));
    }
}

fn respond(path: &str, metrics: &Registry, ready: bool) -> Response<String> {
    let mut response = Response::new(String::new());
    *response.status_mut() = match path {
        "/readyz" if !ready => StatusCode::SERVICE_UNAVAILABLE,
        "/healthz" | "/readyz" => StatusCode::OK,
        "/metrics" => {
            response
                .headers_mut()
                .insert(CONTENT_TYPE, HeaderValue::from_static(prometheus_text::CONTENT_TYPE));
            // This is the older text format, since `promtool check metrics` does not read OpenMetrics.
            prometheus_text::encode(response.body_mut(), metrics)
                .map_or(StatusCode::INTERNAL_SERVER_ERROR, |()| StatusCode::OK)
        }
        _ => StatusCode::NOT_FOUND,
    };
    response
}

#[cfg(test)]
mod tests {
    use prometheus_client::metrics::counter::Counter;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;

    use super::*;

    #[test]
    fn an_address_of_either_family_needs_no_brackets() {
        for (text, meant) in
            [("10.0.0.1:80", "10.0.0.1:80"), ("fd00::1:80", "[fd00::1]:80"), ("[::]:80", "[::]:80")]
        {
            assert_eq!(parse_socket_address(text).unwrap().to_string(), meant);
        }
        assert!(parse_socket_address("10.0.0.1").is_err());
    }

    #[tokio::test]
    async fn readiness_follows_the_flag_and_metrics_are_served() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let ready = Arc::new(AtomicBool::new(false));
        let mut metrics = Registry::default();
        metrics.register("frames", "Frames", Counter::<u64>::default());
        tokio::spawn(serve(listener, Arc::new(metrics), ready.clone()));

        let get = async |path: &str| {
            let mut stream = TcpStream::connect(address).await.unwrap();
            let mut reply = String::new();
            stream.write_all(format!("GET {path} HTTP/1.1\r\nhost: a\r\n\r\n").as_bytes()).await.unwrap();
            stream.read_to_string(&mut reply).await.unwrap();
            reply
        };

        assert!(get("/healthz").await.starts_with("HTTP/1.1 200"));
        assert!(get("/readyz").await.starts_with("HTTP/1.1 503"));
        ready.store(true, Ordering::Relaxed);
        assert!(get("/readyz").await.starts_with("HTTP/1.1 200"));
        assert!(get("/metrics").await.contains("frames_total 0"));
    }
}
