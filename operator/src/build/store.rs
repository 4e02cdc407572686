//! Artifacts as ConfigMaps in the operator's namespace.

use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{DeleteParams, PostParams};
use kube::{Api, Client, ResourceExt};
use p4k_artifact::{Artifact, Interface};
use p4k_crds::release::ArtifactRef;

pub struct Store(Api<ConfigMap>);

impl Store {
    pub fn new(client: &Client, namespace: &str) -> Self {
        Self(Api::namespaced(client.clone(), namespace))
    }

    pub async fn publish(&self, bytes: &[u8], input: String, map_bytes: u64) -> kube::Result<ArtifactRef> {
        let (artifact, parts) = ArtifactRef::publish(bytes, input, map_bytes);
        for part in parts {
            match self.0.get_opt(&part.name_any()).await? {
                Some(stored) if stored.binary_data == part.binary_data => continue,
                // It is immutable, so it can only be replaced.
                Some(_) => drop(self.0.delete(&part.name_any(), &DeleteParams::default()).await?),
                None => {}
            }
            match self.0.create(&PostParams::default(), &part).await {
                // Another pipeline has just published the same program.
                Err(kube::Error::Api(status)) if status.code == 409 => {}
                created => drop(created?),
            }
        }
        Ok(artifact)
    }

    /// `None` if the artifact is missing, damaged, or too new for this release.
    pub async fn load(&self, artifact: &ArtifactRef) -> kube::Result<Option<Interface>> {
        let mut parts = Vec::new();
        for name in artifact.config_map_names() {
            parts.extend(self.0.get_opt(&name).await?);
        }
        let open = || anyhow::Ok(Artifact::from_bytes(&artifact.assemble(&parts)?)?.interface);
        Ok(open()
            .inspect_err(
                |error| tracing::warn!(digest = artifact.digest, %error, "cannot use a stored artifact"),
            )
            .ok())
    }
}
