//! Notices edits. It polls, which works alike for every editor, symbolic link and file system.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// `None` stands for a file that is missing.
type Stamps = BTreeMap<PathBuf, Option<Stamp>>;

/// The metadata that changes when a file is written or replaced.
#[derive(Clone, PartialEq, Eq)]
struct Stamp {
    inode: u64,
    size: u64,
    ctime: i64,
    ctime_nsec: i64,
}

pub struct FileWatcher {
    /// A pipe cannot be read twice.
    can_read_again: bool,
    /// The stamps from just before the files were last read.
    read: Stamps,
}

impl FileWatcher {
    pub fn new<'a>(mut paths: impl Iterator<Item = &'a PathBuf>) -> Self {
        Self { can_read_again: paths.all(|path| path.is_file() || path.is_dir()), read: Stamps::new() }
    }

    /// Resolves once `inputs` may differ from what was read, and have stopped changing.
    pub async fn edited(&mut self, inputs: &BTreeSet<PathBuf>) {
        if !self.can_read_again {
            return std::future::pending().await;
        }

        let mut before = self.read.clone();
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let now: Stamps = inputs.iter().map(|path| (path.clone(), stamp(path))).collect();
            if now == before && now != self.read {
                self.read = now;
                return;
            }
            before = now;
        }
    }
}

fn stamp(path: &Path) -> Option<Stamp> {
    let file = path.metadata().ok()?;
    Some(Stamp { inode: file.ino(), size: file.size(), ctime: file.ctime(), ctime_nsec: file.ctime_nsec() })
}
