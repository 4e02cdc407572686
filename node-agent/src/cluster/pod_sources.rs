//! Merges watches whose pods may overlap, and which run at their own pace.
//!
//! A pod stays while any watch has it, in the newest version that any has seen. Say that the pod loses the label
//! that watch A selects by, and that A is behind watch B:
//!
//! ```text
//! event               watches  version  the engine
//! B: version 8        A B      8        is sent version 8
//! A: version 7        A B      8        is sent nothing
//! A: deleted          B        8        is sent nothing
//! B: deleted          -        -        drops the pod
//! ```

use std::collections::{HashMap, HashSet};

use p4k_service::watch::Change;

use crate::engine::KnownPod;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WatchId(pub u64);

#[derive(Debug)]
pub struct PodUpdate {
    pub namespace: String,
    pub uid: String,
    /// Its resource version, or zero if that is no number.
    pub version: u64,
    /// Absent for a pod that has no network of its own, or has been deleted.
    pub known: Option<KnownPod>,
}

/// By the pod's UID.
#[derive(Default)]
pub struct PodSources(HashMap<String, Presence>);

struct Presence {
    namespace: String,
    version: u64,
    watches: Vec<WatchId>,
}

impl PodSources {
    /// Returns what the engine is to be told.
    pub fn merge(&mut self, watch: WatchId, change: Change<PodUpdate>) -> Vec<PodUpdate> {
        match change {
            Change::Applied(update) => Vec::from_iter(self.add(watch, update)),
            Change::Deleted(update) => Vec::from_iter(self.remove(watch, update.uid)),
            Change::Listed(all) => {
                let listed: HashSet<_> = all.iter().map(|update| &update.uid).collect();
                let had = self.0.iter().filter(|(_, presence)| presence.watches.contains(&watch));
                let gone: Vec<_> =
                    had.map(|(uid, _)| uid).filter(|uid| !listed.contains(uid)).cloned().collect();

                let mut updates: Vec<_> =
                    gone.into_iter().filter_map(|uid| self.remove(watch, uid)).collect();
                updates.extend(all.into_iter().filter_map(|update| self.add(watch, update)));
                updates
            }
        }
    }

    fn add(&mut self, watch: WatchId, update: PodUpdate) -> Option<PodUpdate> {
        let presence = self.0.entry(update.uid.clone()).or_insert_with(|| Presence {
            namespace: update.namespace.clone(),
            version: 0,
            watches: vec![watch],
        });
        if !presence.watches.contains(&watch) {
            presence.watches.push(watch);
        }

        // A pod's only watch is always believed, since versions go back when etcd is restored.
        if presence.watches.len() > 1 && update.version < presence.version {
            return None;
        }
        presence.version = update.version;
        Some(update)
    }

    fn remove(&mut self, watch: WatchId, uid: String) -> Option<PodUpdate> {
        let watches = &mut self.0.get_mut(&uid)?.watches;
        watches.retain(|other| *other != watch);
        if !watches.is_empty() {
            return None;
        }

        let Presence { namespace, version, .. } = self.0.remove(&uid)?;
        Some(PodUpdate { namespace, uid, version, known: None })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: WatchId = WatchId(1);
    const B: WatchId = WatchId(2);

    fn pod(uid: &str, version: u64) -> PodUpdate {
        PodUpdate { namespace: "shop".into(), uid: uid.into(), version, known: Some(KnownPod::default()) }
    }

    /// What the engine is told: `web@8` for a version, and `-web` for a removal.
    fn merge(sources: &mut PodSources, watch: WatchId, change: Change<PodUpdate>) -> Vec<String> {
        let describe = |update: PodUpdate| match update.known {
            Some(_) => format!("{}@{}", update.uid, update.version),
            None => format!("-{}", update.uid),
        };
        sources.merge(watch, change).into_iter().map(describe).collect()
    }

    #[test]
    fn a_watch_that_is_behind_neither_undoes_nor_removes_what_another_has() {
        let sources = &mut PodSources::default();
        merge(sources, A, Change::Applied(pod("web", 6)));

        assert_eq!(merge(sources, B, Change::Applied(pod("web", 8))), ["web@8"]);
        assert!(merge(sources, A, Change::Applied(pod("web", 7))).is_empty());
        assert!(merge(sources, A, Change::Deleted(pod("web", 7))).is_empty());
        assert_eq!(merge(sources, B, Change::Deleted(pod("web", 9))), ["-web"]);
    }

    #[test]
    fn a_list_replaces_only_the_pods_of_its_own_watch() {
        let sources = &mut PodSources::default();
        merge(sources, A, Change::Listed(vec![pod("both", 1), pod("gone", 2), pod("restored", 9)]));
        merge(sources, B, Change::Listed(vec![pod("both", 1), pod("other", 3)]));

        assert_eq!(merge(sources, A, Change::Listed(vec![pod("restored", 4)])), ["-gone", "restored@4"]);
    }
}
