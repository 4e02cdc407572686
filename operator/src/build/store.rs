//! Artifacts as ConfigMaps in the operator's namespace.

use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{DeleteParams, PostParams};
use kube::{Api, Client, ResourceExt};
use p4k_artifact::{Artifact, Interface};
use p4k_crds::release::ArtifactRef;

pub struct ArtifactStore {
    config_maps: Api<ConfigMap>,
}

impl ArtifactStore {
    pub fn new(client: &Client, namespace: &str) -> Self {
        Self { config_maps: Api::namespaced(client.clone(), namespace) }
    }

    pub async fn publish(&self, bytes: &[u8], input: String, map_bytes: u64) -> kube::Result<ArtifactRef> {
        let (artifact, parts) = ArtifactRef::publish(bytes, input, map_bytes);

        for part in parts {
            match self.config_maps.get_opt(&part.name_any()).await? {
                Some(stored) if stored.binary_data == part.binary_data => continue,
                // It is immutable, so it can only be replaced.
                Some(_) => drop(self.config_maps.delete(&part.name_any(), &DeleteParams::default()).await?),
                None => {}
            }

            match self.config_maps.create(&PostParams::default(), &part).await {
                // Another pipeline has just published the same program.
                Err(kube::Error::Api(status)) if status.code == 409 => {}
                created => drop(created?),
            }
        }

        Ok(artifact)
    }

    /// Returns `None` if the artifact is missing, damaged, or too new for this version of p4k.
    pub async fn load(&self, artifact: &ArtifactRef) -> kube::Result<Option<Interface>> {
        let mut parts = Vec::new();
        for name in artifact.config_map_names() {
            parts.extend(self.config_maps.get_opt(&name).await?);
        }

        let open = || anyhow::Ok(Artifact::from_bytes(&artifact.assemble(&parts)?)?.interface);
        match open() {
            Ok(interface) => Ok(Some(interface)),
            Err(error) => {
                tracing::warn!(digest = artifact.digest, %error, "cannot use a stored artifact");
                Ok(None)
            }
        }
    }
}
