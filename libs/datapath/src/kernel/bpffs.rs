//! The folder in a BPF file system that holds a datapath's pins.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use super::sys;
use crate::error::{Doing, Error, Result};

#[derive(Debug)]
pub struct PinRoot {
    path: PathBuf,
    /// The locked folder, or the mount of a private file system.
    _descriptor: OwnedFd,
    is_private: bool,
}

impl PinRoot {
    /// Creates the folder if need be, and keeps other processes out of it.
    pub fn lock(path: &Path) -> Result<Self> {
        if !is_bpffs(path) {
            return Err(Error::NotBpffs(path.to_owned()));
        }

        create(path)?;
        let folder = File::open(path).doing(format_args!("open {}", path.display()))?;
        match folder.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), _descriptor: folder.into(), is_private: false }),
            Err(TryLockError::WouldBlock) => Err(Error::InUse(path.to_owned())),
            Err(TryLockError::Error(error)) => Err(error).doing(format_args!("lock {}", path.display())),
        }
    }

    /// A file system that is mounted nowhere, and so ends with this process at the latest.
    pub fn private() -> Result<Self> {
        let mount = sys::detached_bpffs().doing("create a BPF file system")?;
        let path = format!("/proc/self/fd/{}", mount.as_raw_fd()).into();
        Ok(Self { path, _descriptor: mount, is_private: true })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_private(&self) -> bool {
        self.is_private
    }
}

/// Whether `path` is, or would be once created, in a BPF file system.
pub fn is_bpffs(path: &Path) -> bool {
    let nearest = path.ancestors().find_map(|folder| statfs(folder).ok());
    nearest.is_some_and(|found| found.filesystem_type() == BPF_FS_MAGIC)
}

pub fn create(folder: &Path) -> Result<()> {
    fs::create_dir_all(folder).doing(format_args!("create {}", folder.display()))
}

/// Removes a pin, or a folder with all in it. Succeeds if there is none.
pub fn remove(path: &Path) -> Result<()> {
    let result = if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.doing(format_args!("remove {}", path.display())),
    }
}

/// The names in a folder; none if it is absent.
pub fn list(folder: &Path) -> Result<Vec<String>> {
    let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
    match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries
            .and_then(|entries| entries.map(name).collect())
            .doing(format_args!("list {}", folder.display())),
    }
}
