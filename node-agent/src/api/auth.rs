//! Authenticates and authorises callers by asking the API server, as the kubelet does.
//!
//! A client certificate, a [`session`] or a TokenReview says who the caller is. A SubjectAccessReview then says
//! whether that user may get, list or update the P4Pipeline.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec};
use k8s_openapi::api::authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec};
use k8s_openapi::api::certificates::v1::CertificateSigningRequest;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use p4k_plan::PipelineName;
use p4k_service::session::{self, ChannelBinding, Proof};
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use super::error::{ApiError, unavailable};

/// Caching successful reviews spares a controller two of them for each write. Refusals are not cached.
const CACHE_TTL: Duration = Duration::from_secs(10);
/// Unauthenticated callers must not be able to flood the API server through an agent.
const CONCURRENT_REVIEWS: usize = 4;
const REVIEW_TIMEOUT: Duration = Duration::from_secs(15);
const AUTHENTICATED: &str = "system:authenticated";

/// Asks the API server about callers, and caches its answers briefly.
pub struct Authority {
    client: Client,
    reviews: Semaphore,
    /// By the SHA-256 of the bearer token.
    users: TtlCache<[u8; 32], User>,
    /// By name.
    sessions: TtlCache<String, Arc<CertificateSigningRequest>>,
    allowed: TtlCache<(User, Permission), ()>,
}

/// The other end of one connection.
pub(super) enum Caller {
    /// The agent's own user, on the unix socket.
    Owner,
    /// Whoever reaches the address of `p4k run --p4runtime`. They may use nothing else.
    LocalController,
    /// A TLS client, whose every request is reviewed.
    Remote {
        authority: Arc<Authority>,
        peer: Box<Peer>,
        /// Whether any request on this connection has been allowed.
        was_authorised: AtomicBool,
    },
}

/// What a TLS connection says of its client.
pub(super) struct Peer {
    /// From its certificate, or from the first session that it proves. A stream can thus outlast its session.
    pub user: OnceLock<User>,
    pub binding: ChannelBinding,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct User {
    name: String,
    uid: Option<String>,
    groups: Vec<String>,
    extra: Option<BTreeMap<String, Vec<String>>>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Verb {
    Get,
    Update,
}

/// The resource attributes of a SubjectAccessReview.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Permission {
    verb: &'static str,
    group: &'static str,
    resource: &'static str,
    namespace: Option<String>,
    name: Option<String>,
}

struct TtlCache<K, V>(Mutex<HashMap<K, (Instant, V)>>);

impl Caller {
    /// Authenticates a caller of the inspection API.
    pub async fn check_inspection(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        match self {
            Self::LocalController => Err(ApiError::Forbidden("this address serves only P4Runtime".into())),
            _ => self.authenticate(headers).await,
        }
    }

    pub async fn authenticate(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        let Self::Remote { authority, peer, .. } = self else { return Ok(()) };
        authority.identify(peer, headers).await.map(drop)
    }

    pub async fn authorise(&self, headers: &HeaderMap, permission: &Permission) -> Result<(), ApiError> {
        let Self::Remote { authority, peer, was_authorised } = self else { return Ok(()) };

        let user = authority.identify(peer, headers).await?;
        let user = authority.impersonate(user, headers).await?;
        authority.check(&user, permission).await?;

        was_authorised.store(true, Ordering::Relaxed);
        Ok(())
    }

    pub fn was_never_authorised(&self) -> bool {
        matches!(self, Self::Remote { was_authorised, .. } if !was_authorised.load(Ordering::Relaxed))
    }
}

impl Authority {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            reviews: Semaphore::new(CONCURRENT_REVIEWS),
            users: TtlCache(Mutex::default()),
            sessions: TtlCache(Mutex::default()),
            allowed: TtlCache(Mutex::default()),
        }
    }

    async fn identify(&self, peer: &Peer, headers: &HeaderMap) -> Result<User, ApiError> {
        if let Some(user) = peer.user.get() {
            return Ok(user.clone());
        }
        if let Some(proof) = headers.get(AUTHORIZATION).and_then(|value| Proof::parse(value.to_str().ok()?)) {
            let user = self.session_user(&proof, &peer.binding).await?;
            return Ok(peer.user.get_or_init(|| user).clone());
        }

        let token = bearer_token(headers).ok_or(ApiError::Unauthenticated(
            "the agent needs a bearer token or a client certificate that the API server accepts",
        ))?;
        let key = Sha256::digest(token).into();
        if let Some(user) = self.users.get(&key) {
            return Ok(user);
        }

        let spec = TokenReviewSpec { token: Some(token.trim().into()), audiences: None };
        let request = TokenReview { spec, ..Default::default() };
        let api = Api::all(self.client.clone());
        let status =
            self.review(api.create(&PostParams::default(), &request)).await?.status.unwrap_or_default();

        let info = status.user.filter(|_| status.authenticated == Some(true));
        let info = info.ok_or(ApiError::Unauthenticated("the API server does not accept the token"))?;
        let user = User {
            name: info.username.unwrap_or_default(),
            uid: info.uid,
            groups: info.groups.unwrap_or_default(),
            extra: info.extra,
        };

        self.users.put(key, user.clone());
        Ok(user)
    }

    async fn session_user(&self, proof: &Proof, binding: &ChannelBinding) -> Result<User, ApiError> {
        let mut request = self.sessions.get(&proof.session);
        if request.is_none() {
            let api = Api::all(self.client.clone());
            request = self.review(api.get_opt(&proof.session)).await?.map(Arc::new);
            request.iter().for_each(|request| self.sessions.put(proof.session.clone(), request.clone()));
        }

        let request = request.filter(|request| proof.is_valid(request, binding));
        let request =
            request.ok_or(ApiError::Unauthenticated("the session is not valid on this connection"))?;
        if session::has_expired(&request.metadata, Timestamp::now()) {
            return Err(ApiError::Unauthenticated("the session has expired, or the node's clock is ahead"));
        }

        let spec = request.spec.clone();
        Ok(User {
            name: spec.username.unwrap_or_default(),
            uid: spec.uid,
            groups: spec.groups.unwrap_or_default(),
            extra: spec.extra,
        })
    }

    /// Follows `kubectl --as`, which would otherwise be served with the permissions of the real user.
    async fn impersonate(&self, real: User, headers: &HeaderMap) -> Result<User, ApiError> {
        let values = |name| {
            headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
        };
        let Some(name) = values("impersonate-user").next() else { return Ok(real) };
        let mut groups: Vec<_> = values("impersonate-group").collect();

        let permission = |resource, namespace: Option<&str>, name: &str| Permission {
            verb: "impersonate",
            group: "",
            resource,
            namespace: namespace.map(String::from),
            name: Some(name.into()),
        };

        for group in &groups {
            self.check(&real, &permission("groups", None, group)).await?;
        }
        match name.strip_prefix("system:serviceaccount:").and_then(|rest| rest.split_once(':')) {
            Some((namespace, account)) => {
                self.check(&real, &permission("serviceaccounts", Some(namespace), account)).await?;
                if groups.is_empty() {
                    groups =
                        vec!["system:serviceaccounts".into(), format!("system:serviceaccounts:{namespace}")];
                }
            }
            None => self.check(&real, &permission("users", None, &name)).await?,
        }

        Ok(User::authenticated(name, groups))
    }

    async fn check(&self, user: &User, permission: &Permission) -> Result<(), ApiError> {
        let key = (user.clone(), permission.clone());
        if self.allowed.get(&key).is_some() {
            return Ok(());
        }

        let spec = SubjectAccessReviewSpec {
            user: Some(user.name.clone()),
            uid: user.uid.clone(),
            groups: Some(user.groups.clone()),
            extra: user.extra.clone(),
            resource_attributes: Some(permission.attributes()),
            ..Default::default()
        };
        let request = SubjectAccessReview { spec, ..Default::default() };
        let api = Api::all(self.client.clone());
        let status = self.review(api.create(&PostParams::default(), &request)).await?.status;

        if !status.is_some_and(|status| status.allowed) {
            let denial = permission.denial(user);
            tracing::info!(denial, "refused a request");
            return Err(ApiError::Forbidden(denial));
        }

        self.allowed.put(key, ());
        Ok(())
    }

    /// Sends a review, within the limits on concurrency and time.
    async fn review<T>(&self, request: impl Future<Output = kube::Result<T>>) -> Result<T, ApiError> {
        let limited = async {
            let _permit = self.reviews.acquire().await;
            request.await
        };

        let error = match tokio::time::timeout(REVIEW_TIMEOUT, limited).await {
            Ok(Ok(reply)) => return Ok(reply),
            Ok(Err(error)) => error.to_string(),
            Err(elapsed) => elapsed.to_string(),
        };
        tracing::warn!(error, "cannot review a request");
        Err(unavailable("the agent cannot ask the API server who may do this"))
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let value = headers.get(AUTHORIZATION)?.to_str().ok()?;
    let (scheme, token) = value.trim().split_once(' ')?;

    scheme.eq_ignore_ascii_case("bearer").then_some(token)
}

impl User {
    pub fn authenticated(name: String, mut groups: Vec<String>) -> Self {
        groups.push(AUTHENTICATED.into());
        Self { name, groups, ..Self::default() }
    }
}

impl Permission {
    pub fn on(verb: Verb, pipeline: &PipelineName) -> Self {
        let verb = match verb {
            Verb::Get => "get",
            Verb::Update => "update",
        };
        Self { verb, name: Some(pipeline.name.clone()), ..Self::list(Some(&pipeline.namespace)) }
    }

    pub fn list(namespace: Option<&str>) -> Self {
        Self {
            verb: "list",
            group: "p4k.dev",
            resource: "p4pipelines",
            namespace: namespace.map(String::from),
            name: None,
        }
    }

    fn attributes(&self) -> ResourceAttributes {
        ResourceAttributes {
            verb: Some(self.verb.into()),
            group: Some(self.group.into()),
            resource: Some(self.resource.into()),
            namespace: self.namespace.clone(),
            name: self.name.clone(),
            ..Default::default()
        }
    }

    fn denial(&self, user: &User) -> String {
        let scope = match &self.namespace {
            Some(namespace) => format!("in the namespace \"{namespace}\""),
            None => "at the cluster scope".into(),
        };

        format!("user \"{}\" cannot {} {} {scope}", user.name, self.verb, self.resource)
    }
}

impl<K: Eq + std::hash::Hash, V: Clone> TtlCache<K, V> {
    fn get(&self, key: &K) -> Option<V> {
        let entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        entries.get(key).filter(|(since, _)| since.elapsed() < CACHE_TTL).map(|(_, value)| value.clone())
    }

    fn put(&self, key: K, value: V) {
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        entries.retain(|_, (since, _)| since.elapsed() < CACHE_TTL);
        entries.insert(key, (Instant::now(), value));
    }
}
