//! Deletes the CertificateSigningRequests of `p4k`'s sessions once they have expired.
//!
//! Their users may not, and Kubernetes would keep them for a day.

use std::time::Duration;

use k8s_openapi::api::certificates::v1::CertificateSigningRequest;
use k8s_openapi::jiff::Timestamp;
use kube::api::{DeleteParams, ListParams, Preconditions};
use kube::{Api, Client, ResourceExt};
use p4k_service::session::{self, SIGNER};
use tokio::time::{sleep, timeout};

const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

/// Runs until it is dropped.
pub async fn run(client: Client) {
    let api = Api::all(client);

    loop {
        sleep(SWEEP_INTERVAL).await;

        // A sweep that runs out of time is carried on by the next.
        match timeout(SWEEP_INTERVAL, sweep(&api)).await {
            // The chart grants the right only while the agents' API is on.
            Ok(Err(kube::Error::Api(status))) if status.code == 403 => tracing::debug!("{}", status.message),
            Ok(Err(error)) => tracing::warn!(%error, "cannot delete expired sessions"),
            Ok(Ok(())) | Err(_) => {}
        }
    }
}

async fn sweep(api: &Api<CertificateSigningRequest>) -> kube::Result<()> {
    let sessions =
        api.list_metadata(&ListParams::default().fields(&format!("spec.signerName={SIGNER}"))).await?;
    let now = Timestamp::now();

    for expired in sessions.iter().filter(|request| session::has_expired(&request.metadata, now)) {
        let same = Preconditions { uid: expired.uid(), resource_version: None };
        api.delete(&expired.name_any(), &DeleteParams::default().preconditions(same)).await?;
    }
    Ok(())
}
