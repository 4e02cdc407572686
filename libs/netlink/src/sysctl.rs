//! The network settings under `/proc/sys/net`.

use std::path::PathBuf;
use std::{fs, io};

use crate::error::{Doing, Result};

/// A mount of `/proc/sys/net`. Any mount shows the network namespace of the thread that reads it.
#[derive(Clone, Debug)]
pub struct Sysctls {
    pub folder: PathBuf,
}

impl Default for Sysctls {
    fn default() -> Self {
        Self { folder: "/proc/sys/net".into() }
    }
}

impl Sysctls {
    /// Sets a value such as `ipv4/conf/eth0/forwarding`, unless it is right already: some writes flush routes.
    pub fn set(&self, name: &str, value: &str) -> Result<()> {
        let path = self.folder.join(name);
        let set = || match fs::read_to_string(&path)?.trim() == value {
            true => Ok(()),
            false => fs::write(&path, value),
        };

        set().doing(format_args!("set {} to {value}", path.display()))
    }

    /// Also succeeds where the interface can have no IPv6, as on a kernel without it.
    pub fn disable_ipv6(&self, interface: &str) -> Result<()> {
        match self.set(&format!("ipv6/conf/{interface}/disable_ipv6"), "1") {
            Err(error) if error.cause.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }
}
