//! Who is calling and what they may do, both as the API server sees it.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec};
use k8s_openapi::api::authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec};
use kube::api::PostParams;
use kube::{Api, Client};
use p4k_plan::PipelineName;
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use super::{Refusal, unavailable};

/// How long a yes is remembered, which spares a controller two reviews for each write. A no never is.
const MEMORY: Duration = Duration::from_secs(10);
/// Strangers must not be able to flood the API server through an agent.
const CONCURRENT_REVIEWS: usize = 4;
const REVIEW_TIMEOUT: Duration = Duration::from_secs(15);
const AUTHENTICATED: &str = "system:authenticated";

pub struct Authority {
    client: Client,
    reviews: Semaphore,
    users: Recent<[u8; 32], User>,
    grants: Recent<(User, Right), ()>,
}

/// The other end of one connection.
pub(super) enum Caller {
    /// The agent's own user, on the unix socket.
    Owner,
    /// Whoever reaches the address of `p4k run --p4runtime`. They may use nothing else.
    LocalController,
    Remote {
        authority: Arc<Authority>,
        certified: Option<User>,
        was_admitted: AtomicBool,
    },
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

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Right {
    verb: &'static str,
    group: &'static str,
    resource: &'static str,
    namespace: Option<String>,
    name: Option<String>,
}

struct Recent<K, V>(Mutex<HashMap<K, (Instant, V)>>);

impl Caller {
    pub async fn check_inspection(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        match self {
            Self::LocalController => Err(Refusal::Forbidden("this address serves only P4Runtime".into())),
            _ => self.authenticate(headers).await,
        }
    }

    pub async fn authenticate(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let Self::Remote { authority, certified, .. } = self else { return Ok(()) };
        authority.identify(certified, headers).await.map(drop)
    }

    pub async fn authorise(&self, headers: &HeaderMap, right: &Right) -> Result<(), Refusal> {
        let Self::Remote { authority, certified, was_admitted } = self else { return Ok(()) };
        let user = authority.identify(certified, headers).await?;
        authority.check(&authority.impersonate(user, headers).await?, right).await?;
        was_admitted.store(true, Ordering::Relaxed);
        Ok(())
    }

    pub fn is_stranger(&self) -> bool {
        matches!(self, Self::Remote { was_admitted, .. } if !was_admitted.load(Ordering::Relaxed))
    }
}

impl Authority {
    pub fn new(client: Client) -> Self {
        let (users, grants) = (Recent(Mutex::default()), Recent(Mutex::default()));
        Self { client, reviews: Semaphore::new(CONCURRENT_REVIEWS), users, grants }
    }

    async fn identify(&self, certified: &Option<User>, headers: &HeaderMap) -> Result<User, Refusal> {
        if let Some(user) = certified {
            return Ok(user.clone());
        }
        let value = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.trim().split_once(' '));
        let (_, token) = value.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).ok_or(
            Refusal::Unauthenticated(
                "the agent needs a bearer token or a client certificate that the API server accepts",
            ),
        )?;
        let key = Sha256::digest(token).into();
        if let Some(user) = self.users.get(&key) {
            return Ok(user);
        }
        let spec = TokenReviewSpec { token: Some(token.trim().into()), audiences: None };
        let (reviews, review) = (Api::all(self.client.clone()), TokenReview { spec, ..Default::default() });
        let status =
            self.review(reviews.create(&PostParams::default(), &review)).await?.status.unwrap_or_default();
        let info = status.user.filter(|_| status.authenticated == Some(true));
        let info = info.ok_or(Refusal::Unauthenticated("the API server does not accept the token"))?;
        let user = User {
            name: info.username.unwrap_or_default(),
            uid: info.uid,
            groups: info.groups.unwrap_or_default(),
            extra: info.extra,
        };
        self.users.put(key, user.clone());
        Ok(user)
    }

    /// Follows `kubectl --as`, which would otherwise be served with the rights of the real user.
    async fn impersonate(&self, real: User, headers: &HeaderMap) -> Result<User, Refusal> {
        let values = |name| {
            headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
        };
        let Some(name) = values("impersonate-user").next() else { return Ok(real) };
        let mut groups: Vec<_> = values("impersonate-group").collect();
        let right = |resource, namespace: Option<&str>, name: &str| Right {
            verb: "impersonate",
            group: "",
            resource,
            namespace: namespace.map(String::from),
            name: Some(name.into()),
        };
        for group in &groups {
            self.check(&real, &right("groups", None, group)).await?;
        }
        match name.strip_prefix("system:serviceaccount:").and_then(|rest| rest.split_once(':')) {
            Some((namespace, account)) => {
                self.check(&real, &right("serviceaccounts", Some(namespace), account)).await?;
                if groups.is_empty() {
                    groups =
                        vec!["system:serviceaccounts".into(), format!("system:serviceaccounts:{namespace}")];
                }
            }
            None => self.check(&real, &right("users", None, &name)).await?,
        }
        Ok(User::authenticated(name, groups))
    }

    async fn check(&self, user: &User, right: &Right) -> Result<(), Refusal> {
        let key = (user.clone(), right.clone());
        if self.grants.get(&key).is_some() {
            return Ok(());
        }
        let (User { name: who, uid, groups, extra }, Right { verb, group, resource, namespace, name }) =
            key.clone();
        let place = namespace
            .as_ref()
            .map_or("at the cluster scope".into(), |it| format!("in the namespace \"{it}\""));
        let denial = format!("user \"{who}\" cannot {verb} {resource} {place}");
        let (verb, group, resource) = (Some(verb.into()), Some(group.into()), Some(resource.into()));
        let resource_attributes =
            Some(ResourceAttributes { verb, group, resource, namespace, name, ..Default::default() });
        let spec = SubjectAccessReviewSpec {
            user: Some(who),
            uid,
            groups: Some(groups),
            extra,
            resource_attributes,
            ..Default::default()
        };
        let (reviews, review) =
            (Api::all(self.client.clone()), SubjectAccessReview { spec, ..Default::default() });
        if !self
            .review(reviews.create(&PostParams::default(), &review))
            .await?
            .status
            .is_some_and(|it| it.allowed)
        {
            tracing::info!(denial, "refused a request");
            return Err(Refusal::Forbidden(denial));
        }
        self.grants.put(key, ());
        Ok(())
    }

    async fn review<T>(&self, request: impl Future<Output = kube::Result<T>>) -> Result<T, Refusal> {
        let in_turn = async {
            let _turn = self.reviews.acquire().await;
            request.await
        };
        let outcome = tokio::time::timeout(REVIEW_TIMEOUT, in_turn).await.map_err(|error| error.to_string());
        outcome.and_then(|reply| reply.map_err(|error| error.to_string())).map_err(|error| {
            tracing::warn!(error, "cannot review a request");
            unavailable("the agent cannot ask the API server who may do this")
        })
    }
}

impl User {
    pub fn authenticated(name: String, mut groups: Vec<String>) -> Self {
        groups.push(AUTHENTICATED.into());
        Self { name, groups, ..Self::default() }
    }
}

impl Right {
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
}

impl<K: Eq + std::hash::Hash, V: Clone> Recent<K, V> {
    fn get(&self, key: &K) -> Option<V> {
        let known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.get(key).filter(|(since, _)| since.elapsed() < MEMORY).map(|(_, value)| value.clone())
    }

    fn put(&self, key: K, value: V) {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.retain(|_, (since, _)| since.elapsed() < MEMORY);
        known.insert(key, (Instant::now(), value));
    }
}
