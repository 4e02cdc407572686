//! Accepts connections: TLS in a cluster, and under `p4k run` a unix socket and plain P4Runtime.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use p4k_service::session::EXPORTER_LABEL;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};

use super::Api;
use super::auth::{Authority, Caller, Peer};
use super::tls::{self, Credentials};

const MAX_CONNECTIONS: usize = 512;
const MAX_STREAMS: u32 = 64;
/// A connection that has had no request allowed by then is closed.
const AUTH_TIMEOUT: Duration = Duration::from_secs(30);
/// Pings find a controller that has vanished, which must not stay the primary. Clients refuse more frequent ones.
const PING_INTERVAL: Duration = Duration::from_secs(20);
const RELOAD_INTERVAL: Duration = Duration::from_secs(60);
const RELOAD_RETRY_DELAY: Duration = Duration::from_secs(10);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_secs(2);

/// A socket that only its owner may use, and that is deleted when this is dropped.
pub struct LocalSocket {
    listener: UnixListener,
    path: PathBuf,
}

impl LocalSocket {
    /// Without a path, it is put where `p4k` looks for it.
    pub fn bind(path: Option<&Path>) -> io::Result<Self> {
        let path = path.map_or_else(default_socket_path, Path::to_owned);
        if let Some(folder) = path.parent() {
            fs::create_dir_all(folder)?;
        }

        for known in p4k_inspect::sockets().iter().chain([&path]) {
            remove_if_abandoned(known);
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

fn default_socket_path() -> PathBuf {
    let name = format!("{}{}.sock", p4k_inspect::socket_prefix(), std::process::id());

    Path::new(p4k_inspect::SOCKET_FOLDER).join(name)
}

/// A process that was killed leaves its socket behind.
fn remove_if_abandoned(path: &Path) {
    let is_socket = path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    let is_refused = std::os::unix::net::UnixStream::connect(path)
        .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused);

    if is_socket && is_refused {
        fs::remove_file(path).ok();
    }
}

impl Api {
    /// Serves root and the agent's own user, with no further check.
    pub async fn serve_socket(self, socket: LocalSocket) {
        loop {
            let Ok((stream, _)) = accept_or_pause(socket.listener.accept()).await else { continue };

            // The socket listens before its mode is set, so the mode alone does not keep others out.
            let trusted_uids = [0, nix::unistd::geteuid().as_raw()];
            if stream.peer_cred().is_ok_and(|peer| trusted_uids.contains(&peer.uid())) {
                tokio::spawn(self.clone().serve_connection(stream, Caller::Owner));
            }
        }
    }

    /// Serves P4Runtime alone, to anyone, in the clear.
    pub async fn serve_plain_p4runtime(self, listener: TcpListener) {
        loop {
            let Ok((stream, _)) = accept_or_pause(listener.accept()).await else { continue };
            stream.set_nodelay(true).ok();
            tokio::spawn(self.clone().serve_connection(stream, Caller::LocalController));
        }
    }

    /// Serves the callers that the API server's RBAC allows.
    pub async fn serve_tls(
        self,
        listeners: Vec<TcpListener>,
        credentials: Credentials,
        authority: Authority,
    ) {
        let authority = Arc::new(authority);
        let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let (publish, config) = watch::channel(None);

        let serve = async |listener: &TcpListener| loop {
            let Ok((stream, _)) = accept_or_pause(listener.accept()).await else { continue };
            let Ok(permit) = connections.clone().try_acquire_owned() else { continue };

            let connection = self.clone().serve_tls_connection(stream, config.clone(), authority.clone());
            tokio::spawn(async {
                connection.await;
                drop(permit);
            });
        };

        tokio::join!(
            reload_certificates(&credentials, publish),
            futures::future::join_all(listeners.iter().map(serve))
        );
    }

    async fn serve_tls_connection(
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
        let Ok(Some(stream)) = timeout(AUTH_TIMEOUT, handshake).await else { return };

        let (_, connection) = stream.get_ref();
        let Ok(binding) = connection.export_keying_material([0; _], EXPORTER_LABEL, None) else { return };
        let user = connection.peer_certificates().and_then(|chain| tls::user_of(chain.first()?));

        let peer = Box::new(Peer { user: user.map(OnceLock::from).unwrap_or_default(), binding });
        let caller = Caller::Remote { authority, peer, was_authorised: false.into() };
        self.serve_connection(stream, caller).await;
    }

    async fn serve_connection(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        caller: Caller,
    ) {
        let mut builder = Builder::new(TokioExecutor::new());
        builder
            .http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_INTERVAL)
            .max_concurrent_streams(MAX_STREAMS);

        let caller = Arc::new(caller);
        let service_caller = caller.clone();
        let service = service_fn(move |request| self.clone().respond(service_caller.clone(), request));

        let timed_out = async {
            sleep(AUTH_TIMEOUT).await;
            if !caller.was_never_authorised() {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! {
            _ = builder.serve_connection(TokioIo::new(stream), service) => {}
            () = timed_out => {}
        }
    }
}

/// Follows the rotation of the agent's certificate and of the clients' authority.
async fn reload_certificates(credentials: &Credentials, config: watch::Sender<Option<Arc<ServerConfig>>>) {
    // If a fetch fails, the last authorities stay in use.
    let mut authorities = RootCertStore::empty();

    loop {
        let fetched = match timeout(AUTH_TIMEOUT, credentials.client_authorities()).await {
            Ok(fetched) => fetched.map(|new| authorities = new),
            Err(elapsed) => Err(elapsed.into()),
        };
        let loaded = credentials.server_config(authorities.clone()).map(|new| {
            config.send_replace(Some(Arc::new(new)));
        });

        match loaded.and(fetched) {
            Ok(()) => sleep(RELOAD_INTERVAL).await,
            Err(error) => {
                tracing::warn!("cannot load the API's certificates: {error:#}");
                sleep(RELOAD_RETRY_DELAY).await;
            }
        }
    }
}

/// Pauses after an error, since one such as running out of descriptors would repeat at once.
async fn accept_or_pause<T>(accept: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let outcome = accept.await;
    if let Err(error) = &outcome {
        tracing::warn!(%error, "cannot accept a connection");
        sleep(ACCEPT_RETRY_DELAY).await;
    }
    outcome
}
