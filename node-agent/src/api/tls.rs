//! The agent's certificate, and the users that client certificates stand for.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client};
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::rfc4519::{COMMON_NAME, ORGANIZATION_NAME};

use super::auth::User;

/// Where the API server publishes the authority of the client certificates that it accepts.
const CLIENT_CA_NAMESPACE: &str = "kube-system";
const CLIENT_CA_CONFIG_MAP: &str = "extension-apiserver-authentication";
const CLIENT_CA_KEY: &str = "client-ca-file";

/// Where the agent's certificate and its clients' certificate authority come from.
pub struct Credentials {
    /// Holds `tls.crt` and `tls.key`.
    pub folder: PathBuf,
    pub client: Client,
}

impl Credentials {
    pub(super) async fn client_authorities(&self) -> anyhow::Result<RootCertStore> {
        let config_maps = Api::<ConfigMap>::namespaced(self.client.clone(), CLIENT_CA_NAMESPACE);
        let map = config_maps.get_opt(CLIENT_CA_CONFIG_MAP).await?;
        let pem = map.and_then(|map| map.data?.remove(CLIENT_CA_KEY)).unwrap_or_default();

        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
        Ok(roots)
    }

    pub(super) fn server_config(&self, client_authorities: RootCertStore) -> anyhow::Result<ServerConfig> {
        let cannot_read = || format!("cannot read tls.crt and tls.key in {}", self.folder.display());
        let chain = CertificateDer::pem_file_iter(self.folder.join("tls.crt"))
            .and_then(Iterator::collect)
            .with_context(cannot_read)?;
        let key = PrivateKeyDer::from_pem_file(self.folder.join("tls.key")).with_context(cannot_read)?;

        #[allow(
            deprecated,
            reason = "ring is what the Kubernetes client uses, and the only provider that is built"
        )]
        let provider = Arc::new(ring::default_provider());

        // A client may have a bearer token instead of a certificate.
        let verifier = if client_authorities.is_empty() {
            WebPkiClientVerifier::no_client_auth()
        } else {
            WebPkiClientVerifier::builder_with_provider(client_authorities.into(), provider.clone())
                .allow_unauthenticated()
                .build()?
        };

        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key)?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(config)
    }
}

/// As in Kubernetes, the common name of a verified certificate is the user, and its organisations are the groups.
pub fn user_of(certificate: &CertificateDer) -> Option<User> {
    let subject = Certificate::from_der(certificate).ok()?.tbs_certificate.subject;
    let values = |kind: ObjectIdentifier| {
        let attributes =
            subject.0.iter().flat_map(|part| part.0.iter()).filter(move |attribute| attribute.oid == kind);
        attributes.filter_map(|attribute| String::from_utf8(attribute.value.value().to_vec()).ok())
    };

    let name = values(COMMON_NAME).next_back().filter(|name| !name.is_empty())?;
    Some(User::authenticated(name, values(ORGANIZATION_NAME).collect()))
}
