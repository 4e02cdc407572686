//! What `p4k` shows an agent to say who its user is. None of it works anywhere else.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use hyper::header::AUTHORIZATION;
use hyper::{HeaderMap, Request, Response};
use kube::api::PostParams;
use kube::client::ConfigExt;
use kube::{Api, Client, Config};
use p4k_service::session::{EXPORTER_LABEL, SessionKey};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConnection;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tower::{BoxError, Layer, ServiceExt, service_fn};

pub enum Credentials {
    /// The TLS handshake proves the user's client certificate. These headers say whom to impersonate, if anyone.
    Certificate { impersonation: HeaderMap },
    /// Stands in for a token, which only the API server gets. That has also seen to any impersonation.
    Session(SessionKey),
}

impl Credentials {
    /// Also returns the way to connect to agents, whose certificate is signed by the authority in `pem`.
    pub async fn obtain(client: &Client, mut config: Config, pem: &str) -> Result<(Self, TlsConnector)> {
        let headers =
            headers(&config).await.map_err(|error| anyhow!("cannot get the user's credentials: {error}"))?;

        let credentials = if headers.contains_key(AUTHORIZATION) {
            config.auth_info = Default::default();
            Self::Session(open_session(client).await?)
        } else {
            let is_impersonation = |name: &str| name.starts_with("impersonate-");
            let kept = headers.iter().filter(|(name, _)| is_impersonation(name.as_str()));
            Self::Certificate {
                impersonation: kept.map(|(name, value)| (name.clone(), value.clone())).collect(),
            }
        };

        let roots = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().map(|it| it.to_vec()).collect();
        config.root_cert = Some(roots);
        config.root_cert_file = None;
        config.accept_invalid_certs = false;

        Ok((credentials, TlsConnector::from(Arc::new(config.rustls_client_config()?))))
    }

    /// The headers of a request on this connection.
    pub fn headers(&self, connection: &ClientConnection) -> Result<HeaderMap> {
        match self {
            Self::Certificate { impersonation } => Ok(impersonation.clone()),
            Self::Session(key) => {
                let binding = connection.export_keying_material([0; _], EXPORTER_LABEL, None)?;
                Ok(HeaderMap::from_iter([(AUTHORIZATION, key.prove(&binding).to_string().try_into()?)]))
            }
        }
    }
}

async fn open_session(client: &Client) -> Result<SessionKey> {
    let key = SessionKey::generate()?;

    match Api::all(client.clone()).create(&PostParams::default(), &key.request()?).await {
        Ok(_) => Ok(key),
        Err(kube::Error::Api(status)) => Err(anyhow!(
            "cannot open a session with p4k's agents (see the chart's agent.api.sessionGroups): {}",
            status.message
        )),
        Err(error) => Err(error).context("cannot reach the cluster"),
    }
}

/// The headers that the client would add to a request for the API server.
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
