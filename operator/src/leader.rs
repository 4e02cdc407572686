//! Leader election on a Lease. Expiry is judged by this process's own clock, so clocks need not agree.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::core::ObjectMeta;
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout, timeout_at};

const LEASE_NAME: &str = "p4k-operator";
/// A standby takes a lease that has not changed for this long.
const LEASE_DURATION: Duration = Duration::from_secs(15);
/// A leader that cannot renew for this long stops, well before another starts.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const RETRY_PERIOD: Duration = Duration::from_secs(2);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Election {
    leases: Api<Lease>,
    identity: String,
}

impl Election {
    pub fn new(client: &Client, namespace: &str, identity: String) -> Self {
        Self { leases: Api::namespaced(client.clone(), namespace), identity }
    }

    /// Returns once this replica leads. `on_response` is called whenever the API server has answered.
    pub async fn acquire(&self, on_response: impl Fn()) {
        let mut last_version = None;
        let mut changed_at = Instant::now();

        loop {
            let attempt = async {
                let lease = self.leases.get_opt(LEASE_NAME).await?;
                on_response();

                let version = lease.as_ref().and_then(|lease| lease.metadata.resource_version.clone());
                if version != last_version {
                    last_version = version;
                    changed_at = Instant::now();
                }

                if self.held_by_another(lease.as_ref()) && changed_at.elapsed() < LEASE_DURATION {
                    return Ok(false);
                }
                self.write_as_holder(lease).await.map(|()| true)
            };

            match timeout(REQUEST_TIMEOUT, attempt).await {
                Ok(Ok(true)) => return,
                Ok(Ok(false)) => {}
                // Another replica has just taken it.
                Ok(Err(kube::Error::Api(status))) if status.code == 409 => {}
                Ok(Err(error)) => tracing::warn!(%error, "cannot contend for the lease"),
                Err(_) => tracing::warn!("the API server does not answer"),
            }
            sleep(RETRY_PERIOD).await;
        }
    }

    /// Renews the lease, and returns once it can no longer be sure of holding it.
    pub async fn keep_renewing(&self) {
        let mut deadline = Instant::now() + RENEW_DEADLINE;
        loop {
            sleep(RETRY_PERIOD).await;

            let started = Instant::now();
            let attempt = async {
                match self.leases.get_opt(LEASE_NAME).await? {
                    lease if self.held_by_another(lease.as_ref()) => Ok(false),
                    lease => self.write_as_holder(lease).await.map(|()| true),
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

    /// Lets the standby take over at once. If this fails, the standby takes over when the lease expires.
    pub async fn release(&self) {
        let attempt = async {
            let Some(mut lease) = self.leases.get_opt(LEASE_NAME).await? else { return Ok(()) };
            let holder = lease.spec.get_or_insert_default().holder_identity.take();
            if holder.as_ref() == Some(&self.identity) {
                self.leases.replace(LEASE_NAME, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };

        if !matches!(timeout(RETRY_PERIOD, attempt).await, Ok(Ok(()))) {
            tracing::warn!("cannot give up the lease");
        }
    }

    fn held_by_another(&self, lease: Option<&Lease>) -> bool {
        let holder = lease.and_then(|lease| lease.spec.as_ref()?.holder_identity.as_ref());
        holder.is_some_and(|holder| !holder.is_empty() && *holder != self.identity)
    }

    /// The resource version in `lease` makes this fail if another replica has written since it was read.
    async fn write_as_holder(&self, lease: Option<Lease>) -> kube::Result<()> {
        let exists = lease.is_some();
        let now = Some(MicroTime(Timestamp::now()));
        let metadata = ObjectMeta { name: Some(LEASE_NAME.into()), ..ObjectMeta::default() };
        let mut lease = lease.unwrap_or(Lease { metadata, spec: None });

        let spec = lease.spec.get_or_insert_default();
        let last_holder = spec.holder_identity.replace(self.identity.clone());
        if last_holder.as_ref() != Some(&self.identity) {
            spec.acquire_time.clone_from(&now);
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        spec.renew_time = now;
        spec.lease_duration_seconds = Some(LEASE_DURATION.as_secs() as i32);

        if exists {
            self.leases.replace(LEASE_NAME, &PostParams::default(), &lease).await?;
        } else {
            self.leases.create(&PostParams::default(), &lease).await?;
        }
        Ok(())
    }
}
