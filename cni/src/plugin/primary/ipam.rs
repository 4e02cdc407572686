//! Runs the IPAM plugin, which hands out addresses.

use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use serde_json::Value;

use super::config::invalid;
use crate::network::HOST_LOCAL;
use crate::plugin::LATEST_VERSION;
use crate::plugin::error::{CniError, Code};
use crate::plugin::invocation::{Environment, required};
use crate::protocol::AttachmentId;

/// Its ADD, CHECK and DEL are those of 1.1.0, which many installed plugins refuse.
const PREVIOUS_VERSION: &str = "1.0.0";
const HOST_LOCAL_DATA_DIR: &str = "/var/lib/cni/networks";

/// The plugin gets our own environment and configuration.
#[derive(Debug)]
pub(super) struct Ipam {
    plugin: String,
    environment: Environment,
    config: Value,
}

impl Ipam {
    pub fn new(environment: &Environment, config: Value) -> Result<Self, CniError> {
        let plugin = config["ipam"]["type"].as_str().filter(|name| !name.is_empty() && !name.contains('/'));
        let plugin = plugin.ok_or_else(|| invalid("ipam.type must be the name of a plugin"))?.to_owned();

        Ok(Self { plugin, environment: environment.clone(), config })
    }

    pub fn add(&self) -> Result<Value, CniError> {
        self.call("ADD", None, &self.compatible_config())
    }

    pub fn check(&self) -> Result<(), CniError> {
        self.call("CHECK", None, &self.compatible_config()).map(drop)
    }

    pub fn release(&self, id: &AttachmentId) -> Result<(), CniError> {
        self.call("DEL", Some(id), &self.compatible_config()).map(drop)
    }

    pub fn collect_garbage(&self) -> Result<(), CniError> {
        if self.knows_latest_version()? {
            self.call("GC", None, &self.config)?;
        }
        Ok(())
    }

    pub fn status(&self) -> Result<(), CniError> {
        if self.knows_latest_version().map_err(|error| error.with_code(Code::NotAvailable))? {
            self.call("STATUS", None, &self.config)?;
        }
        Ok(())
    }

    /// The attachments that `host-local` has given an address. It collects no garbage itself, and cannot be asked,
    /// so this reads its folder: a file for each address, with the container and the interface on a line each.
    pub fn holders(&self, network: &str) -> Result<Vec<AttachmentId>, CniError> {
        if self.plugin != HOST_LOCAL {
            return Ok(Vec::new());
        }

        let data_dir = self.config["ipam"]["dataDir"].as_str().filter(|folder| !folder.is_empty());
        let entries = match fs::read_dir(Path::new(data_dir.unwrap_or(HOST_LOCAL_DATA_DIR)).join(network)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(|error| CniError::io("cannot list host-local's addresses", &error))?,
        };

        let holder = |entry: fs::DirEntry| {
            entry.file_name().to_str()?.parse::<IpAddr>().ok()?;
            let text = fs::read_to_string(entry.path()).ok()?;
            let (container_id, interface) = text.split_once('\n')?;

            Some(AttachmentId {
                container_id: container_id.trim().into(),
                interface: interface.trim().into(),
            })
        };
        Ok(entries.flatten().filter_map(holder).collect())
    }

    fn knows_latest_version(&self) -> Result<bool, CniError> {
        let reply = self.call("VERSION", None, &self.config)?;

        Ok(reply["supportedVersions"].as_array().is_some_and(|all| all.contains(&LATEST_VERSION.into())))
    }

    fn compatible_config(&self) -> Value {
        let mut config = self.config.clone();
        for pointer in ["/cniVersion", "/prevResult/cniVersion"] {
            if let Some(version) = config.pointer_mut(pointer).filter(|version| **version == LATEST_VERSION) {
                *version = PREVIOUS_VERSION.into();
            }
        }
        config
    }

    /// Returns what the plugin has printed. With `id`, the call is about that attachment, not the runtime's.
    fn call(&self, verb: &str, id: Option<&AttachmentId>, config: &Value) -> Result<Value, CniError> {
        let mut command = Command::new(self.find()?);
        command.envs(&self.environment).env("CNI_COMMAND", verb).stdin(Stdio::piped()).stdout(Stdio::piped());
        if let Some(id) = id {
            command.env("CNI_CONTAINERID", &id.container_id).env("CNI_IFNAME", &id.interface);
        }

        let mut run = || {
            let mut child = command.spawn()?;
            if let Some(mut input) = child.stdin.take() {
                // A plugin may end without reading, and its output then says why.
                let _ = input.write_all(config.to_string().as_bytes());
            }
            child.wait_with_output()
        };
        let output = run().map_err(|error| CniError::io("cannot run the IPAM plugin", &error))?;

        let printed: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
        if output.status.success() {
            return Ok(printed);
        }
        Err(CniError::delegated(&self.plugin, &printed, output.status))
    }

    fn find(&self) -> Result<PathBuf, CniError> {
        let folders = required(&self.environment, "CNI_PATH")?;
        let found =
            env::split_paths(folders).map(|folder| folder.join(&self.plugin)).find(|path| path.is_file());

        found.ok_or_else(|| {
            CniError::new(
                Code::InvalidConfig,
                "no IPAM plugin",
                format!("{} is not in {folders}", self.plugin),
            )
        })
    }
}
