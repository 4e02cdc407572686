//! What the kernel will hold after `COMMIT`, which is what a controller reads while a config is only saved.

use std::collections::HashSet;

use p4k_artifact::TableId;
use p4k_artifact::state::{Entry, TableState};
use p4k_datapath::state::{Count, InstalledDefault, InstalledEntry};

use super::Reader;
use crate::Result;
use crate::host::kernel_failure;
use crate::store::entry_key;

impl Reader<'_> {
    pub(super) fn entries(&self, id: TableId) -> Result<Vec<InstalledEntry>> {
        let Some(state) = self.staged(id) else { return self.kernel.entries(id).map_err(kernel_failure) };

        let written = state.batches.iter().flat_map(|batch| &*batch.entries);
        let gone =
            HashSet::<_>::from_iter(written.clone().map(entry_key).chain(state.deleted.iter().cloned()));
        let initial = self.schema.interface.tables[id.index()].entries.iter();

        let installed = |entry: &Entry| InstalledEntry {
            entry: entry.clone(),
            is_learnt: false,
            cell: None,
            counters: self.schema.direct_counters(id).map(|it| (it, Count::default())).collect(),
            idle: None,
        };
        Ok(written.chain(initial.filter(|it| !gone.contains(&entry_key(it)))).map(installed).collect())
    }

    pub(super) fn default_action(&self, id: TableId) -> Result<InstalledDefault> {
        let installed = self.kernel.default_action(id).map_err(kernel_failure)?;
        let Some(state) = self.staged(id) else { return Ok(installed) };

        let action =
            state.default_action.or_else(|| self.schema.interface.tables[id.index()].default_action.clone());
        Ok(InstalledDefault { action, meter: state.default_meter, ..installed })
    }

    fn staged(&self, id: TableId) -> Option<TableState> {
        self.store.staging.as_ref()?;

        let mut state = self.declared.tables.get(&id).cloned().unwrap_or_default();
        self.store.content.tables.get(&id).inspect(|ours| ours.overlay(&mut state));
        Some(state)
    }
}
