//! Assigns port numbers, and keeps them stable while pods come and go.

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::PortId;
use serde::{Deserialize, Serialize};

use super::selection::PortInstance;

/// The numbers that were assigned, as opposed to those that the spec gives.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortNumbers(BTreeMap<String, PortId>);

impl PortNumbers {
    /// A number for each instance: the spec's, else the one that it has in `self`, else the lowest free one.
    pub(super) fn assign(&self, instances: &[PortInstance]) -> Vec<PortId> {
        let mut used: BTreeSet<PortId> = instances.iter().filter_map(|instance| instance.given_id).collect();

        let mut keep =
            |instance: &PortInstance| self.0.get(&key(instance)).copied().filter(|id| used.insert(*id));
        let kept: Vec<Option<PortId>> =
            instances.iter().map(|instance| instance.given_id.or_else(|| keep(instance))).collect();

        // A number that is being freed now may still be in frames on their way, so it is not reused at once.
        used.extend(self.0.values());
        let mut free = (1..).map(PortId).filter(|id| !used.contains(id));

        kept.into_iter().filter_map(|id| id.or_else(|| free.next())).collect()
    }

    pub(super) fn record(&mut self, instance: &PortInstance, id: PortId) {
        if instance.given_id.is_none() {
            self.0.insert(key(instance), id);
        }
    }
}

/// Agents store these keys, so their form must not change.
fn key(instance: &PortInstance) -> String {
    match instance.pod {
        Some((pod, position)) => format!("pod/{}/{}", pod.uid, pod.attachments[position].pod_interface),
        None => {
            match instance.host_interface.filter(|name| instance.port.host_interface.as_ref() != Some(name)) {
                Some(matched) => format!("port/{}/{matched}", instance.port.name),
                None => format!("port/{}", instance.port.name),
            }
        }
    }
}
