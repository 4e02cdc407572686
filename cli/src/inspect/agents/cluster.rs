//! Finds a cluster's agents, and connects to them as the kubeconfig's user.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use hyper::HeaderMap;
use k8s_openapi::api::core::v1::{ConfigMap, Pod};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config};
use p4k_inspect::SERVICE;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::addresses::{self, Address};
use super::credentials::Credentials;
use super::target::Target;

const DEFAULT_NAMESPACE: &str = "p4k-system";
/// A firewall may drop direct connections to a node. After this long, port-forwarding is tried instead.
const DIRECT_TIMEOUT: Duration = Duration::from_secs(2);

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

pub struct Cluster {
    pub client: Client,
    credentials: Credentials,
    p4k_namespace: String,
    connector: TlsConnector,
    always_forwards: bool,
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
        let (authority, addresses) = tokio::try_join!(
            config_maps.get(SERVICE),
            addresses::find(&client, &p4k_namespace)
        )
        .map_err(|error| match error {
            kube::Error::Api(status) if [403, 404].contains(&status.code) => {
                anyhow!(
                    "cannot find p4k's agents in the namespace {p4k_namespace} (see --p4k-namespace): {}",
                    status.message
                )
            }
            error => anyhow!("cannot reach the cluster: {error}"),
        })?;

        let pem = authority.data.and_then(|mut data| data.remove("ca.crt")).unwrap_or_default();
        let (credentials, connector) = Credentials::obtain(&client, config, &pem).await?;

        let cluster =
            Self { client, credentials, p4k_namespace, connector, always_forwards: target.port_forward };
        Ok((cluster, addresses))
    }

    /// Also returns the headers that say who the user is, which hold only on this connection.
    pub async fn connect(&self, agent: &Address) -> Result<(Box<dyn Duplex>, HeaderMap)> {
        let stream: Box<dyn Duplex> = match self.connect_directly(agent).await {
            Ok(stream) => Box::new(stream),
            Err(direct) => self
                .forward(agent)
                .await
                .map_err(|error| anyhow!("{direct:#}; and by port-forward: {error:#}"))?,
        };

        let name = ServerName::try_from(p4k_inspect::server_name(&self.p4k_namespace))?;
        let stream = self.connector.connect(name, stream).await.context("TLS")?;
        let headers = self.credentials.headers(stream.get_ref().1)?;
        Ok((Box::new(stream), headers))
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

pub async fn load_config(target: &Target) -> Result<Config> {
    let options = KubeConfigOptions { context: target.context.clone(), ..KubeConfigOptions::default() };
    Ok(match (&target.kubeconfig, &target.context) {
        (Some(path), _) => Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?,
        (None, Some(_)) => Config::from_kubeconfig(&options).await?,
        (None, None) => Config::infer().await.map_err(|error| anyhow!("{error}"))?,
    })
}
