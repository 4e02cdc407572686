//! How `p4k` proves its user to an agent, without sending the node anything that works elsewhere.
//!
//! The API server writes the name and groups of whoever creates a CertificateSigningRequest into it, and nobody can
//! change them. So such a request ties a public key to a user. It is never approved, and no certificate is issued.
//!
//! 1. `p4k` makes a [`SessionKey`], and creates its request with the user's own credentials.
//! 2. On each connection to an agent it sends a [`Proof`]: the request's name, and a signature of keying material
//!    that only the two ends of that TLS connection have.
//! 3. The agent reads the request, checks the signature, and asks the API server what that user may do.
//!
//! A node that passes a proof on gains nothing, since any other connection has other keying material.
//!
//! ```
//! use p4k_service::session::{Proof, SessionKey};
//!
//! let key = SessionKey::generate()?;
//! let request = key.request()?;
//!
//! let header = key.prove(&[1; 32]).to_string();
//! let proof = Proof::parse(&header).expect("a proof");
//! assert!(proof.is_valid(&request, &[1; 32]));
//! assert!(!proof.is_valid(&request, &[2; 32]));
//! assert!(!proof.is_valid(&SessionKey::generate()?.request()?, &[1; 32]));
//! # Ok::<(), p4k_service::session::SessionError>(())
//! ```

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use k8s_openapi::ByteString;
use k8s_openapi::api::certificates::v1::{CertificateSigningRequest, CertificateSigningRequestSpec};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::core::ObjectMeta;
use ring::digest::{SHA256, digest};
use ring::rand::SystemRandom;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use x509_cert::der::asn1::BitString;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::{self, Decode, Encode};
use x509_cert::request::{CertReq, CertReqInfo};
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};

/// The `signerName` of a session's request. Nothing signs for it.
pub const SIGNER: &str = "p4k.dev/session";
/// For how long a session opens connections. Those that are open stay.
pub const LIFETIME: SignedDuration = SignedDuration::from_mins(10);
/// The label under which both ends export a connection's keying material, as in RFC 5705.
pub const EXPORTER_LABEL: &[u8] = b"EXPERIMENTAL-p4k-session";

/// The scheme of the `Authorization` header.
const SCHEME: &str = "P4k-Session";
const NAME_PREFIX: &str = "p4k-session-";
const NAME_HASH_BYTES: usize = 16;
const ID_ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
const PEM_LINE_BYTES: usize = 48;

/// The keying material of one TLS connection.
pub type ChannelBinding = [u8; 32];

/// It exists only in the memory of one command.
pub struct SessionKey(Ed25519KeyPair);

/// As text, it is the value of an `Authorization` header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof {
    /// The name of the CertificateSigningRequest.
    pub session: String,
    signature: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
pub enum SessionError {
    #[error("cannot generate a key")]
    Key,
    #[error("cannot encode a certificate request: {0}")]
    Encoding(der::Error),
}

impl SessionKey {
    pub fn generate() -> Result<Self, SessionError> {
        let document = Ed25519KeyPair::generate_pkcs8(&SystemRandom::new()).map_err(|_| SessionError::Key)?;

        Ed25519KeyPair::from_pkcs8(document.as_ref()).map(Self).map_err(|_| SessionError::Key)
    }

    /// The object to create with the user's credentials.
    pub fn request(&self) -> Result<CertificateSigningRequest, SessionError> {
        let der = self.certificate_request().map_err(SessionError::Encoding)?;
        let lines: String = der.chunks(PEM_LINE_BYTES).map(|line| STANDARD.encode(line) + "\n").collect();
        let pem = format!("-----BEGIN CERTIFICATE REQUEST-----\n{lines}-----END CERTIFICATE REQUEST-----\n");

        Ok(CertificateSigningRequest {
            metadata: ObjectMeta { name: Some(self.name()), ..ObjectMeta::default() },
            spec: CertificateSigningRequestSpec {
                request: ByteString(pem.into()),
                signer_name: SIGNER.into(),
                usages: Some(vec!["digital signature".into()]),
                ..Default::default()
            },
            status: None,
        })
    }

    pub fn prove(&self, binding: &ChannelBinding) -> Proof {
        Proof { session: self.name(), signature: self.0.sign(binding).as_ref().into() }
    }

    fn name(&self) -> String {
        let hash = digest(&SHA256, self.0.public_key().as_ref());

        format!("{NAME_PREFIX}{}", hex::encode(&hash.as_ref()[..NAME_HASH_BYTES]))
    }

    /// A PKCS #10 request with no subject.
    fn certificate_request(&self) -> der::Result<Vec<u8>> {
        let algorithm = AlgorithmIdentifierOwned { oid: ID_ED25519, parameters: None };
        let info = CertReqInfo {
            version: Default::default(),
            subject: Default::default(),
            public_key: SubjectPublicKeyInfoOwned {
                algorithm: algorithm.clone(),
                subject_public_key: BitString::from_bytes(self.0.public_key().as_ref())?,
            },
            attributes: Default::default(),
        };

        let signature = BitString::from_bytes(self.0.sign(&info.to_der()?).as_ref())?;
        CertReq { info, algorithm, signature }.to_der()
    }
}

impl Proof {
    /// Returns `None` for any other header. The name is checked, since it goes into a URL.
    pub fn parse(header: &str) -> Option<Self> {
        let (scheme, rest) = header.trim().split_once(' ')?;
        let (session, signature) = rest.split_once('.')?;
        let hash = hex::decode(session.strip_prefix(NAME_PREFIX)?).ok()?;

        let is_proof = scheme.eq_ignore_ascii_case(SCHEME) && hash.len() == NAME_HASH_BYTES;
        is_proof.then_some(Self { session: session.into(), signature: hex::decode(signature).ok()? })
    }

    /// Whether it was made for this connection, by the holder of the key in `request`.
    pub fn is_valid(&self, request: &CertificateSigningRequest, binding: &ChannelBinding) -> bool {
        let verifies = |key| UnparsedPublicKey::new(&ED25519, key).verify(binding, &self.signature).is_ok();

        request.spec.signer_name == SIGNER && public_key(&request.spec.request.0).is_some_and(verifies)
    }
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SCHEME} {}.{}", self.session, hex::encode(&self.signature))
    }
}

/// Whether the session of the request with this metadata has ended.
pub fn has_expired(request: &ObjectMeta, now: Timestamp) -> bool {
    request.creation_timestamp.as_ref().is_none_or(|created| now.duration_since(created.0) > LIFETIME)
}

fn public_key(pem: &[u8]) -> Option<Vec<u8>> {
    let text: String = str::from_utf8(pem).ok()?.lines().filter(|line| !line.starts_with("-----")).collect();
    let request = CertReq::from_der(&STANDARD.decode(text).ok()?).ok()?;

    request.info.public_key.subject_public_key.as_bytes().map(Vec::from)
}

#[cfg(test)]
mod tests {
    use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

    use super::*;

    #[test]
    fn only_a_fresh_request_for_our_signer_is_a_session() {
        let key = SessionKey::generate().unwrap();
        let mut request = key.request().unwrap();

        let created = Timestamp::UNIX_EPOCH;
        request.metadata.creation_timestamp = Some(Time(created));
        assert!(!has_expired(&request.metadata, created + LIFETIME));
        assert!(has_expired(&request.metadata, created + LIFETIME + SignedDuration::from_secs(1)));

        request.spec.signer_name = "kubernetes.io/kube-apiserver-client".into();
        assert!(!key.prove(&[1; 32]).is_valid(&request, &[1; 32]));
    }

    #[test]
    fn a_proof_names_nothing_but_a_session() {
        for header in
            ["Bearer abc.def", "P4k-Session p4k-session-../../secrets.00", "P4k-Session other.00", ""]
        {
            assert_eq!(Proof::parse(header), None);
        }
    }
}
