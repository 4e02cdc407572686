//! Leader election on a Lease. Expiry is judged by this process's own clock, so clocks need not agree.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::core::ObjectMeta;
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout, timeout_at};

const LEASE: &str = "p4k-operator";
/// A standby takes a lease that has not changed for this long.
const DURATION: Duration = Duration::from_secs(15);
/// A leader that cannot renew for this long stops, well before another starts.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const PERIOD: Duration = Duration::from_secs(2);
const REQUEST_TIME: Duration = Duration::from_secs(5);

pub struct Election {
    leases: Api<Lease>,
    identity: String,
}

impl Election {
    pub fn new(client: &Client, namespace: &str, identity: String) -> Self {
        Self { leases: Api::namespaced(client.clone(), namespace), identity }
    }

    /// Returns once this replica leads. `reached` is called whenever the API server has answered.
    pub async fn win(&self, reached: impl Fn()) {
        let mut seen = (None, Instant::now());
        loop {
            let attempt = async {
                let lease = self.leases.get_opt(LEASE).await?;
                reached();
                let version = lease.as_ref().and_then(|lease| lease.metadata.resource_version.clone());
                if version != seen.0 {
                    seen = (version, Instant::now());
                }
                if self.held_by_another(lease.as_ref()) && seen.1.elapsed() < DURATION {
                    return Ok(false);
                }
                self.take(lease).await.map(|()| true)
            };
            match timeout(REQUEST_TIME, attempt).await {
                Ok(Ok(true)) => return,
                Ok(Ok(false)) => {}
                Ok(Err(kube::Error::Api(status))) if status.code == 409 => {}
                Ok(Err(error)) => tracing::warn!(%error, "cannot contend for the lease"),
                Err(_) => tracing::warn!("the API server does not answer"),
            }
            sleep(PERIOD).await;
        }
    }

    /// Renews the lease, and returns once it can no longer be sure of holding it.
    pub async fn hold(&self) {
        let mut deadline = Instant::now() + RENEW_DEADLINE;
        loop {
            sleep(PERIOD).await;
            let started = Instant::now();
            let attempt = async {
                match self.leases.get_opt(LEASE).await? {
                    lease if self.held_by_another(lease.as_ref()) => Ok(false),
                    lease => self.take(lease).await.map(|()| true),
                }
            };
            match timeout_at(deadline, attempt).await {
                Ok(Ok(true)) => deadline = started + RENEW_DEADLINE,
                Ok(Err(error)) if Instant::now() < deadline => {
                    tracing::warn!(%error, "cannot renew the lease")
                }
                _ => return,
            }
        }
    }

    /// Lets the standby take over at once. If this fails, it does when the lease expires.
    pub async fn resign(&self) {
        let attempt = async {
            let Some(mut lease) = self.leases.get_opt(LEASE).await? else { return Ok(()) };
            if lease.spec.get_or_insert_default().holder_identity.take().as_ref() == Some(&self.identity) {
                self.leases.replace(LEASE, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(PERIOD, attempt).await, Ok(Ok(()))) {
            tracing::warn!("cannot give up the lease");
        }
    }

    fn held_by_another(&self, lease: Option<&Lease>) -> bool {
        let holder = lease.and_then(|lease| lease.spec.as_ref()?.holder_identity.as_ref());
        holder.is_some_and(|holder| !holder.is_empty() && *holder != self.identity)
    }

    /// The resource version in `lease` makes this fail if another replica has written since it was read.
    async fn take(&self, lease: Option<Lease>) -> kube::Result<()> {
        let (exists, now) = (lease.is_some(), Some(MicroTime(Timestamp::now())));
        let metadata = ObjectMeta { name: Some(LEASE.into()), ..ObjectMeta::default() };
        let mut lease = lease.unwrap_or(Lease { metadata, spec: None });
        let spec: &mut LeaseSpec = lease.spec.get_or_insert_default();
        if spec.holder_identity.replace(self.identity.clone()).as_ref() != Some(&self.identity) {
            spec.acquire_time.clone_from(&now);
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        (spec.renew_time, spec.lease_duration_seconds) = (now, Some(DURATION.as_secs() as i32));
        match exists {
            true => self.leases.replace(LEASE, &PostParams::default(), &lease).await.map(drop),
            false => self.leases.create(&PostParams::default(), &lease).await.map(drop),
        }
    }
}
