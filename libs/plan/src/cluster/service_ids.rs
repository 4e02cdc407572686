//! Gives each port of each Service a small number, which it keeps for as long as it exists.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The numbers are this node's own. The field names are a stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ServiceIds {
    /// By `NAMESPACE/NAME:PORT`. It is shared, so that comparing it with an unchanged copy is free.
    assigned: Arc<BTreeMap<String, u32>>,
    highest: u32,
    free: BTreeSet<u32>,
    /// The kernel's tables may still have these, and they do not all change at the same moment.
    released: BTreeSet<u32>,
}

impl ServiceIds {
    pub fn is_empty(&self) -> bool {
        self.assigned.is_empty()
    }

    pub(super) fn of(&mut self, port: &str) -> u32 {
        if let Some(id) = self.assigned.get(port) {
            return *id;
        }

        let id = self.free.pop_first().unwrap_or(self.highest + 1);
        self.highest = self.highest.max(id);
        Arc::make_mut(&mut self.assigned).insert(port.into(), id);
        id
    }

    pub(super) fn release(&mut self, port: &str) {
        self.released.extend(Arc::make_mut(&mut self.assigned).remove(port));
    }

    pub(super) fn release_all_but(&mut self, kept: &BTreeSet<&str>) {
        let gone = Arc::make_mut(&mut self.assigned).extract_if(.., |port, _| !kept.contains(port.as_str()));
        self.released.extend(gone.map(|(_, id)| id));
    }

    /// Lets released numbers be given out again. Call it once the kernel no longer has them.
    pub fn recycle(&mut self) {
        self.free.append(&mut self.released);
    }
}
