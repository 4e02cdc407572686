//! Finds a cluster's agents, and connects to them with the kubeconfig's credentials.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use hyper::{HeaderMap, Request, Response};
use k8s_openapi::api::core::v1::{ConfigMap, Endpoints, Pod};
use kube::client::ConfigExt;
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config};
use p4k_inspect::SERVICE;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tower::{BoxError, Layer, ServiceExt, service_fn};

use super::target::Target;

const DEFAULT_NAMESPACE: &str = "p4k-system";
/// A firewall may drop direct connections to a node. After this long, port-forwarding is tried instead.
const DIRECT_TIMEOUT: Duration = Duration::from_secs(2);

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

pub struct Cluster {
    pub client: Client,
    /// The user's token and impersonation, if any.
    pub headers: HeaderMap,
    p4k_namespace: String,
    connector: TlsConnector,
    always_forwards: bool,
}

#[derive(Clone)]
pub struct Address {
    pub node: String,
    pod: String,
    socket: SocketAddr,
}

impl Cluster {
    pub async fn find(target: &Target) -> Result<(Self, Vec<Address>)> {
        let mut config = load_config(target)
            .await
            .context("there is no `p4k run` that this user may ask, and no cluster is configured")?;
        if target.impersonate.is_some() {
            config.auth_info.impersonate = target.impersonate.clone();
            config.auth_info.impersonate_groups = Some(target.groups.clone());
        }

        let client = Client::try_from(config.clone())?;
        let p4k_namespace = target.p4k_namespace.clone().unwrap_or(DEFAULT_NAMESPACE.into());
        let config_maps = Api::<ConfigMap>::namespaced(client.clone(), &p4k_namespace);
        let endpoints = Api::<Endpoints>::namespaced(client.clone(), &p4k_namespace);
        let (authority, endpoints) = tokio::try_join!(config_maps.get(SERVICE), endpoints.get(SERVICE))
            .map_err(|error| match error {
                kube::Error::Api(status) if [403, 404].contains(&status.code) => {
                    anyhow!(
                        "cannot find p4k's agents in the namespace {p4k_namespace} (see --p4k-namespace): {}",
                        status.message
                    )
                }
                error => anyhow!("cannot reach the cluster: {error}"),
            })?;

        // Keep the user's client certificate, but trust p4k's CA in place of the cluster's.
        let pem = authority.data.and_then(|mut data| data.remove("ca.crt")).unwrap_or_default();
        let roots = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().map(|it| it.to_vec()).collect();
        config.root_cert = Some(roots);
        config.root_cert_file = None;
        config.accept_invalid_certs = false;
        let connector = TlsConnector::from(Arc::new(config.rustls_client_config()?));

        let headers =
            headers(&config).await.map_err(|error| anyhow!("cannot get the user's credentials: {error}"))?;
        let cluster =
            Self { client, headers, p4k_namespace, connector, always_forwards: target.port_forward };
        Ok((cluster, addresses(endpoints)))
    }

    pub async fn connect(&self, agent: &Address) -> Result<Box<dyn Duplex>> {
        let stream: Box<dyn Duplex> = match self.connect_directly(agent).await {
            Ok(stream) => Box::new(stream),
            Err(direct) => self
                .forward(agent)
                .await
                .map_err(|error| anyhow!("{direct:#}; and by port-forward: {error:#}"))?,
        };

        let name = ServerName::try_from(p4k_inspect::server_name(&self.p4k_namespace))?;
        Ok(Box::new(self.connector.connect(name, stream).await.context("TLS")?))
    }

    async fn connect_directly(&self, agent: &Address) -> Result<TcpStream> {
        anyhow::ensure!(!self.always_forwards, "{} was not tried", agent.socket);

        let attempt = tokio::time::timeout(DIRECT_TIMEOUT, TcpStream::connect(agent.socket)).await;
        attempt
            .unwrap_or_else(|late| Err(late.into()))
            .with_context(|| format!("cannot connect to {}", agent.socket))
    }

    async fn forward(&self, agent: &Address) -> Result<Box<dyn Duplex>> {
        let pods = Api::<Pod>::namespaced(self.client.clone(), &self.p4k_namespace);
        let port = agent.socket.port();

        let mut forwarder = pods.portforward(&agent.pod, &[port]).await?;
        Ok(Box::new(forwarder.take_stream(port).context("there is no stream")?))
    }
}

async fn load_config(target: &Target) -> Result<Config> {
    let options = KubeConfigOptions { context: target.context.clone(), ..KubeConfigOptions::default() };
    Ok(match (&target.kubeconfig, &target.context) {
        (Some(path), _) => Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?,
        (None, Some(_)) => Config::from_kubeconfig(&options).await?,
        (None, None) => Config::infer().await.map_err(|error| anyhow!("{error}"))?,
    })
}

/// The headers that the client would add to a request for the API server. They are computed once for all
/// agents, so that a credential plugin runs only once.
async fn headers(config: &Config) -> Result<HeaderMap, BoxError> {
    let echo = service_fn(|request: Request<String>| async move {
        Ok::<_, BoxError>(Response::new(request.into_parts().0.headers))
    });
    let service = config.extra_headers_layer()?.layer(echo);

    let response = match config.auth_layer()? {
        Some(credentials) => credentials.layer(service).oneshot(Request::new(String::new())).await?,
        None => service.oneshot(Request::new(String::new())).await?,
    };
    Ok(response.into_body())
}

fn addresses(endpoints: Endpoints) -> Vec<Address> {
    let mut all = Vec::new();
    for subset in endpoints.subsets.into_iter().flatten() {
        let port = subset
            .ports
            .iter()
            .flatten()
            .find(|port| port.name.as_deref() == Some("api"))
            .map(|it| it.port as u16);

        for address in subset.addresses.into_iter().chain(subset.not_ready_addresses).flatten() {
            if let Some(node) = address.node_name
                && let Some(pod) = address.target_ref.and_then(|target| target.name)
                && let Ok(ip) = address.ip.parse()
                && let Some(port) = port
            {
                all.push(Address { node, pod, socket: SocketAddr::new(ip, port) });
            }
        }
    }

    all.sort_by(|a, b| a.node.cmp(&b.node));
    all.dedup_by(|a, b| a.node == b.node);
    all
}
