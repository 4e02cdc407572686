//! Puts the plugin on a node, and takes it off again. The runtime never sees half a file.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::PLUGIN_NAME;
use crate::conflist::{self, ConfigError, Edit, Files};
use crate::network::{self, HOST_LOCAL, NETWORK_FILE, Network, NetworkError};
use crate::placement::{ConfigFolder, Placement};
use crate::settings::{self, Settings};

/// The runtime runs a folder's plugins in order of name, and ours needs the interface to have been made.
const DROP_IN_FILE: &str = "99-p4k.conf";

/// A node's CNI folders, and the plugin to put in them.
#[derive(Clone, Debug)]
pub struct Installation {
    /// Usually `/etc/cni/net.d`.
    pub conf_dir: PathBuf,
    /// Usually `/opt/cni/bin`.
    pub bin_dir: PathBuf,
    /// The `p4k-cni` binary to copy.
    pub plugin: PathBuf,
}

/// Whether the plugin was in the primary CNI's configuration when that was checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chain {
    /// It was there already.
    Present,
    /// It was missing, so pods may have started without it.
    Inserted,
    /// The primary CNI has written no configuration yet.
    NoPrimary,
}

/// What one check of the configuration found, and whether it changed any file.
pub(crate) struct Repair {
    pub chain: Chain,
    pub has_edited: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum InstallError {
    #[error("cannot {action} {path}: {cause}")]
    File { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("cannot chain {PLUGIN_NAME}: {0}")]
    Config(#[from] ConfigError),
}

pub(crate) fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> InstallError {
    move |cause| InstallError::File { action, path: path.into(), cause }
}

impl Installation {
    /// Says whose pods must wait. Call it before reporting a pipeline ready; equal settings write nothing.
    pub fn configure(&self, settings: &Settings) -> Result<(), InstallError> {
        let path = self.bin_dir.join(settings::FILE_NAME);
        let text = serde_json::to_vec(settings).map_err(|error| failed("write", &path)(error.into()))?;
        write_if_different(&path, &text, 0o644)?;

        settings.boot_marker.as_ref().map_or(Ok(()), |marker| write_if_different(marker, b"", 0o644))
    }

    /// Says why the folders do not look like the container runtime's. A chained plugin that the runtime cannot
    /// find would keep every pod on the node from starting.
    pub fn folder_problem(&self) -> Option<String> {
        let plugins = match self.read_configs() {
            Ok(files) => conflist::plugins(&files),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            Err(error) => return Some(failed("read", &self.conf_dir)(error).to_string()),
        };
        if plugins.is_empty() {
            return Some(self.no_primary_message());
        }

        if plugins.iter().any(|plugin| plugin == PLUGIN_NAME) || self.has_listed_plugin() {
            return None;
        }

        Some(format!(
            "{} has none of the plugins {}; set the chart's cni.binDir, or its platform",
            self.bin_dir.display(),
            plugins.join(", ")
        ))
    }

    /// Whether the folder of plugins has one that the primary configuration runs.
    pub fn has_listed_plugin(&self) -> bool {
        let plugins = self.read_configs().map(|files| conflist::plugins(&files)).unwrap_or_default();

        // Symbolic links are not followed, since they may lead to a part of the node that we cannot see.
        plugins.iter().any(|plugin| self.bin_dir.join(plugin).symlink_metadata().is_ok())
    }

    /// Fails if the plugin could not be chained to the primary configuration. It writes nothing.
    pub fn check_config(&self) -> Result<(), InstallError> {
        Placement::default().edits(&self.read_folder()?)?;
        Ok(())
    }

    #[deprecated(note = "renamed to `folder_problem`")]
    pub fn doubt(&self) -> Option<String> {
        self.folder_problem()
    }

    /// What [`Chain::NoPrimary`] means, for people.
    pub fn no_primary_message(&self) -> String {
        format!("{} has no network configuration; is the chart's cni.confDir right?", self.conf_dir.display())
    }

    #[deprecated(note = "renamed to `no_primary_message`")]
    pub fn lacks_primary(&self) -> String {
        self.no_primary_message()
    }

    /// Whether the plugin is in a drop-in folder. Absent if it has never been installed.
    pub fn uses_drop_in(&self) -> Option<bool> {
        self.has_binary().then(|| self.read_drop_ins().is_ok_and(|drop_ins| !drop_ins.is_empty()))
    }

    /// Copies the plugin, then chains it in the primary CNI's own file.
    pub fn install(&self) -> Result<Chain, InstallError> {
        self.install_in(Placement::default())
    }

    /// Copies the plugin, then chains it in the best place that `placement` allows.
    pub fn install_in(&self, placement: Placement) -> Result<Chain, InstallError> {
        Ok(self.repair(placement, false)?.chain)
    }

    /// Copies the plugin to the node, unless the same one is there.
    pub fn copy_plugin(&self) -> Result<(), InstallError> {
        let binary = fs::read(&self.plugin).map_err(failed("read", &self.plugin))?;

        write_if_different(&self.bin_dir.join(PLUGIN_NAME), &binary, 0o755)
    }

    /// Makes the plugin the primary CNI, and unchains it from any other. Call it again to keep it so: it writes only
    /// what differs, and copies the plugin only if there is none.
    pub fn install_network(&self, network: &Network) -> Result<(), NetworkError> {
        // A symbolic link is not followed, since it may lead to a part of the node that we cannot see.
        if self.bin_dir.join(HOST_LOCAL).symlink_metadata().is_err() {
            return Err(NetworkError::NoHostLocal(self.bin_dir.clone()));
        }
        if !self.has_binary() {
            self.copy_plugin()?;
        }

        let mut folder = self.read_folder()?;
        let present = folder.configs.get(NETWORK_FILE).and_then(|text| conflist::parse(text));
        let config = network.conflist(present.as_ref());
        if present.as_ref() != Some(&config) {
            self.apply(&Edit::Write { name: NETWORK_FILE.into(), config }, &folder)?;
        }

        folder.configs.remove(NETWORK_FILE);
        folder.unchain().iter().try_for_each(|edit| self.apply(edit, &folder))?;

        match conflist::primary(&folder.configs) {
            Some((name, text)) if name.as_str() < NETWORK_FILE && !network::delegates(text) => {
                Err(NetworkError::Shadowed(self.conf_dir.join(name)))
            }
            _ => Ok(()),
        }
    }

    /// Removes the configuration that `install_network` has written, if any, and leaves the plugin.
    pub fn remove_network(&self) -> Result<(), InstallError> {
        remove(&self.conf_dir.join(NETWORK_FILE))
    }

    /// Undoes `install`, `install_network` and `configure`. The configuration goes first, so it never names a missing plugin.
    pub fn remove(&self) -> Result<(), InstallError> {
        self.remove_network()?;
        let folder = self.read_folder()?;
        folder.unchain().iter().try_for_each(|edit| self.apply(edit, &folder))?;

        remove(&self.bin_dir.join(settings::FILE_NAME))?;
        remove(&self.bin_dir.join(PLUGIN_NAME))
    }

    /// With `trusts_binary`, a plugin that is already in place is not compared with ours.
    pub(crate) fn repair(&self, placement: Placement, trusts_binary: bool) -> Result<Repair, InstallError> {
        if !(trusts_binary && self.has_binary()) {
            self.copy_plugin()?;
        }

        let folder = self.read_folder()?;
        let edits = placement.edits(&folder)?;
        edits.iter().try_for_each(|edit| self.apply(edit, &folder))?;

        let chain = match conflist::primary(&folder.configs) {
            None => Chain::NoPrimary,
            Some(_) if placement.is_in_effect(&folder) => Chain::Present,
            Some(_) => Chain::Inserted,
        };
        Ok(Repair { chain, has_edited: !edits.is_empty() })
    }

    fn has_binary(&self) -> bool {
        self.bin_dir.join(PLUGIN_NAME).exists()
    }

    /// `before` is what the edit was decided on.
    fn apply(&self, edit: &Edit, before: &ConfigFolder) -> Result<(), InstallError> {
        match edit {
            Edit::Remove { name } => remove(&self.conf_dir.join(name)),
            Edit::Write { name, config } => {
                let path = self.conf_dir.join(name);
                let mode = fs::metadata(&path).map_or(0o600, |file| file.permissions().mode());
                // If the primary CNI has rewritten the file meanwhile, its version wins until the next pass.
                let unchanged = || fs::read(&path).ok().as_ref() == before.configs.get(name);

                replace(&path, format!("{config:#}\n").as_bytes(), mode, unchanged)
                    .map_err(failed("write", &path))
            }
            Edit::WriteDropIn { network } => {
                let folder = self.conf_dir.join(network);
                let plugin = format!("{}\n", json!({"type": PLUGIN_NAME}));

                fs::create_dir_all(&folder).map_err(failed("make", &folder))?;
                write_if_different(&folder.join(DROP_IN_FILE), plugin.as_bytes(), 0o600)?;
                self.trigger_reload()
            }
            Edit::RemoveDropIn { network } => {
                let folder = self.conf_dir.join(network);

                remove(&folder.join(DROP_IN_FILE))?;
                // It stays if other plugins use it.
                fs::remove_dir(&folder).ok();
                self.trigger_reload()
            }
        }
    }

    /// Runtimes watch the configuration folder, but not the folders in it. Writing any file there makes them reload.
    fn trigger_reload(&self) -> Result<(), InstallError> {
        let write = || tempfile::Builder::new().prefix(".p4k-").tempfile_in(&self.conf_dir)?.write_all(b"\n");

        write().map_err(failed("write in", &self.conf_dir))
    }

    fn read_folder(&self) -> Result<ConfigFolder, InstallError> {
        let read = || Ok(ConfigFolder { configs: self.read_configs()?, drop_ins: self.read_drop_ins()? });

        read().map_err(failed("read", &self.conf_dir))
    }

    fn read_drop_ins(&self) -> io::Result<Files> {
        let mut files = Files::new();
        for entry in fs::read_dir(&self.conf_dir)? {
            let entry = entry?;
            // Most entries are not folders, and another program's folder may be closed to us.
            let text = fs::read(entry.path().join(DROP_IN_FILE)).ok();
            files.extend(entry.file_name().into_string().ok().zip(text));
        }
        Ok(files)
    }

    fn read_configs(&self) -> io::Result<Files> {
        let mut files = Files::new();
        for entry in fs::read_dir(&self.conf_dir)? {
            let entry = entry?;
            let Ok(name) = entry.file_name().into_string() else { continue };
            if !conflist::is_config(&name) {
                continue;
            }

            match fs::read(entry.path()) {
                Ok(text) => {
                    files.insert(name, text);
                }
                Err(error)
                    if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::IsADirectory) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(files)
    }
}

fn write_if_different(path: &Path, content: &[u8], mode: u32) -> Result<(), InstallError> {
    if fs::read(path).is_ok_and(|present| present == content) {
        return Ok(());
    }
    replace(path, content, mode, || true).map_err(failed("write", path))
}

/// Writes a temporary file and renames it to `path`, unless `still_wanted` says no at the last moment.
fn replace(path: &Path, content: &[u8], mode: u32, still_wanted: impl Fn() -> bool) -> io::Result<()> {
    let folder = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
    let mut file = tempfile::Builder::new().prefix(".p4k-").tempfile_in(folder)?;
    file.write_all(content)?;
    file.as_file().set_permissions(Permissions::from_mode(mode))?;
    file.as_file().sync_all()?;

    // Closed before it takes the name: a binary that is open for writing cannot be run.
    let file = file.into_temp_path();
    if still_wanted() {
        file.persist(path)?;
    }
    Ok(())
}

fn remove(path: &Path) -> Result<(), InstallError> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(failed("remove", path)(error)),
        _ => Ok(()),
    }
}
