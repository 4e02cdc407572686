//! Notices edits. It polls, which works alike for every editor, symbolic link and file system.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const EVERY: Duration = Duration::from_millis(100);

type Stamps = BTreeMap<PathBuf, Option<[i64; 4]>>;

pub struct Follower {
    /// A pipe cannot be read twice.
    can_read_again: bool,
    /// As they were just before the files were last read.
    read: Stamps,
}

impl Follower {
    pub fn new(paths: &[PathBuf]) -> Self {
        Self { can_read_again: paths.iter().all(|path| path.is_file() || path.is_dir()), read: Stamps::new() }
    }

    /// Resolves once `inputs` may differ from what was read, and have stopped changing.
    pub async fn edited(&mut self, inputs: &BTreeSet<PathBuf>) {
        if !self.can_read_again {
            return std::future::pending().await;
        }
        let mut before = self.read.clone();
        loop {
            tokio::time::sleep(EVERY).await;
            let now: Stamps = inputs.iter().map(|path| (path.clone(), stamp(path))).collect();
            if now == before && now != self.read {
                self.read = now;
                return;
            }
            before = now;
        }
    }
}

fn stamp(path: &Path) -> Option<[i64; 4]> {
    let file = path.metadata().ok()?;
    Some([file.ino() as i64, file.size() as i64, file.ctime(), file.ctime_nsec()])
}
