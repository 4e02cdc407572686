//! The three ways in: TLS in a cluster, and under `p4k run` a unix socket and plain P4Runtime.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};

use super::authority::Caller;
use super::{Api, Authority, Credentials, tls};

const MAX_CONNECTIONS: usize = 512;
const MAX_STREAMS: u32 = 64;
/// A connection that has had no request granted by then is closed.
const PROBATION: Duration = Duration::from_secs(30);
/// A controller that has vanished must not stay the primary. Clients allow no more frequent pings.
const PING_EVERY: Duration = Duration::from_secs(20);
const RELOAD_EVERY: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(2);

/// A socket that only its owner may use, and that goes when this is dropped.
pub struct LocalSocket {
    listener: UnixListener,
    path: PathBuf,
}

impl LocalSocket {
    /// Without a path, it is put where `p4k` looks for it.
    pub fn bind(path: Option<&Path>) -> io::Result<Self> {
        let own = Path::new(p4k_inspect::SOCKET_FOLDER).join(format!(
            "{}{}.sock",
            p4k_inspect::socket_prefix(),
            std::process::id()
        ));
        let path = path.map_or(own, Path::to_owned);
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        for known in p4k_inspect::sockets().iter().chain([&path]) {
            let is_socket = known.symlink_metadata().is_ok_and(|it| it.file_type().is_socket());
            let is_dead = std::os::unix::net::UnixStream::connect(known)
                .is_err_and(|it| it.kind() == io::ErrorKind::ConnectionRefused);
            if is_socket && is_dead {
                fs::remove_file(known).ok();
            }
        }
        let socket = Self { listener: UnixListener::bind(&path)?, path };
        fs::set_permissions(&socket.path, Permissions::from_mode(0o600))?;
        Ok(socket)
    }
}

impl Drop for LocalSocket {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

impl Api {
    pub async fn serve_socket(self, socket: LocalSocket) {
        loop {
            let Ok((stream, _)) = accepted(socket.listener.accept()).await else { continue };
            // The socket's mode is not set until after it has begun to listen.
            if stream.peer_cred().is_ok_and(|peer| [0, nix::unistd::geteuid().as_raw()].contains(&peer.uid()))
            {
                tokio::spawn(self.clone().converse(stream, Caller::Owner));
            }
        }
    }

    /// Serves P4Runtime alone, to anyone, in the clear.
    pub async fn serve_plain_p4runtime(self, listener: TcpListener) {
        loop {
            let Ok((stream, _)) = accepted(listener.accept()).await else { continue };
            stream.set_nodelay(true).ok();
            tokio::spawn(self.clone().converse(stream, Caller::LocalController));
        }
    }

    pub async fn serve_tls(
        self,
        listeners: Vec<TcpListener>,
        credentials: Credentials,
        authority: Authority,
    ) {
        let (authority, room, (publish, config)) =
            (Arc::new(authority), Arc::new(Semaphore::new(MAX_CONNECTIONS)), watch::channel(None));
        let serve = async |listener: &TcpListener| loop {
            let Ok((stream, _)) = accepted(listener.accept()).await else { continue };
            let Ok(place) = room.clone().try_acquire_owned() else { continue };
            let conversation = self.clone().converse_in_tls(stream, config.clone(), authority.clone());
            tokio::spawn(async { drop((conversation.await, place)) });
        };
        tokio::join!(
            keep_current(&credentials, publish),
            futures::future::join_all(listeners.iter().map(serve))
        );
    }

    async fn converse_in_tls(
        self,
        stream: TcpStream,
        mut config: watch::Receiver<Option<Arc<ServerConfig>>>,
        authority: Arc<Authority>,
    ) {
        stream.set_nodelay(true).ok();
        let handshake = async {
            let config = config.wait_for(Option::is_some).await.ok()?.clone()?;
            TlsAcceptor::from(config)
                .accept(stream)
                .await
                .inspect_err(|error| tracing::debug!(%error, "a handshake failed"))
                .ok()
        };
        let Ok(Some(stream)) = timeout(PROBATION, handshake).await else { return };
        let certified = stream.get_ref().1.peer_certificates().and_then(|chain| tls::user_of(chain.first()?));
        self.converse(stream, Caller::Remote { authority, certified, was_admitted: false.into() }).await;
    }

    async fn converse(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, caller: Caller) {
        let (caller, mut builder) = (Arc::new(caller), Builder::new(TokioExecutor::new()));
        builder
            .http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_EVERY)
            .max_concurrent_streams(MAX_STREAMS);
        let of_requests = caller.clone();
        let service = service_fn(move |request| self.clone().respond(of_requests.clone(), request));
        let expelled = async {
            sleep(PROBATION).await;
            if !caller.is_stranger() {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! {
            _ = builder.serve_connection(TokioIo::new(stream), service) => {}
            () = expelled => {}
        }
    }
}

/// Follows the rotation of the agent's certificate and of the clients' authority.
async fn keep_current(credentials: &Credentials, config: watch::Sender<Option<Arc<ServerConfig>>>) {
    let mut known = RootCertStore::empty();
    loop {
        let fetched = timeout(PROBATION, credentials.client_authorities())
            .await
            .unwrap_or_else(|late| Err(late.into()));
        let fetched = fetched.map(|authorities| known = authorities);
        let loaded = credentials
            .server_config(known.clone())
            .map(|new| drop(config.send_replace(Some(Arc::new(new)))));
        let outcome = loaded
            .and(fetched)
            .inspect_err(|error| tracing::warn!("cannot load the API's certificates: {error:#}"));
        sleep(if outcome.is_ok() { RELOAD_EVERY } else { RELOAD_EVERY / 6 }).await;
    }
}

async fn accepted<T>(accept: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let outcome = accept.await;
    if let Err(error) = &outcome {
        tracing::warn!(%error, "cannot accept a connection");
        sleep(RETRY).await;
    }
    outcome
}
