//! The file in which the agent tells the plugin whose pods to hold, so that other pods start without the agent.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::protocol::{DEFAULT_SOCKET, Pod};

/// Kept beside the plugin, so that it survives a reboot and every network that chains the plugin shares it.
pub(crate) const FILE_NAME: &str = "p4k-cni.json";

/// The chart starts the name of each of its pods with this.
const OWN_POD_PREFIX: &str = "p4k-";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Settings {
    /// The agent's socket, as a path on the host.
    pub socket: PathBuf,
    /// Where p4k's own pods run. They never wait, since the agent may be waiting for them.
    pub own_namespace: String,
    /// The namespaces that have a pipeline for this node. Their pods wait for the agent.
    pub namespaces: BTreeSet<String>,
    /// If set, the pods of every namespace but these wait too. It is set while a pipeline selects namespaces by
    /// label, since any namespace, even a new one, may be given that label.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub all_namespaces_except: Option<BTreeSet<String>>,
    /// A file that is made with these settings, and that a reboot deletes. While it is missing every pod waits,
    /// since any namespace may have been given a pipeline while the node was down.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub boot_marker: Option<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            socket: DEFAULT_SOCKET.into(),
            own_namespace: String::new(),
            namespaces: BTreeSet::new(),
            all_namespaces_except: None,
            boot_marker: None,
        }
    }
}

impl Settings {
    /// No file means that no agent has asked for any pod to wait.
    pub fn read(bin_dir: &Path) -> io::Result<Self> {
        let mut settings: Self = match fs::read(bin_dir.join(FILE_NAME)) {
            Ok(text) => serde_json::from_slice(&text)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => Self::default(),
            Err(error) => return Err(error),
        };

        if settings.boot_marker.as_ref().is_some_and(|marker| !marker.exists()) {
            settings.all_namespaces_except = Some(BTreeSet::new());
        }
        Ok(settings)
    }

    /// Whether the pod must wait for the agent.
    pub(crate) fn holds(&self, pod: &Pod) -> bool {
        let may_be_selected = self.namespaces.contains(&pod.namespace)
            || self.all_namespaces_except.as_ref().is_some_and(|excluded| !excluded.contains(&pod.namespace));

        may_be_selected && !is_own_pod(&self.own_namespace, &pod.namespace, &pod.name)
    }
}

/// Whether a pod is one of p4k's, which run in `own_namespace`. Labels do not count, since anyone can copy them.
pub fn is_own_pod(own_namespace: &str, namespace: &str, name: &str) -> bool {
    namespace == own_namespace && name.starts_with(OWN_POD_PREFIX)
}
