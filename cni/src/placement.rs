//! Decides where the plugin goes, so that it stays in effect while the primary CNI rewrites its file.
//!
//! For the primary configuration `10-pods.conflist`, whose network is named `pods`:
//!
//! | Place | File | After a rewrite |
//! | --- | --- | --- |
//! | The drop-in folder | `pods/99-p4k.conf` | The runtime adds the plugin to whatever the file now lists. |
//! | A copy | `10-pods-p4k.conflist` | The runtime reads the copy, which sorts first, until the agent renews it. |
//! | The file itself | `10-pods.conflist` | Pods start without the plugin until the agent puts it back. |

use std::hash::{DefaultHasher, Hash, Hasher};

use serde_json::Value;

use crate::conflist::{self, ConfigError, Edit, Files};
use crate::multus;

/// In a copy, identifies what it was made from. Runtimes ignore keys that they do not know.
const ORIGIN_KEY: &str = "p4k.dev/copyOf";

/// The first releases with libcni 1.3, which brought the drop-in folder.
const RUNTIMES_WITH_DROP_INS: [(&str, (u32, u32)); 2] = [("containerd", (2, 1)), ("cri-o", (1, 33))];

/// The places that may be used besides the primary CNI's own file. The default is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    /// The container runtime reads drop-in folders.
    pub drop_in: bool,
    /// Where no drop-in folder is read, keep a copy of the primary configuration in front of it.
    pub copy: bool,
}

/// What a folder of network configurations holds.
#[derive(Debug, Default)]
pub(crate) struct ConfigFolder {
    pub configs: Files,
    /// Our file in each drop-in folder, by the network's name.
    pub drop_ins: Files,
}

/// Whether a runtime reads drop-in folders, given a Node's `containerRuntimeVersion` such as `containerd://2.1.4`.
pub fn reads_drop_ins(runtime: &str) -> bool {
    let Some((name, version)) = runtime.split_once("://") else { return false };
    let mut numbers = version.trim_start_matches('v').split('.').map(|number| number.parse::<u32>().ok());
    let Some(major) = numbers.next().flatten() else { return false };
    let Some(minor) = numbers.next().flatten() else { return false };

    RUNTIMES_WITH_DROP_INS.iter().any(|(known, first)| *known == name && (major, minor) >= *first)
}

impl Placement {
    /// The edits that put the plugin in its places. Those that add come first, so it is always in at least one.
    pub(crate) fn edits(self, folder: &ConfigFolder) -> Result<Vec<Edit>, ConfigError> {
        let Some((front, behind)) = folder.split_at_multus() else { return self.edits_for_primary(folder) };

        // The master is chained too, so that the plugin is in the file that Multus writes when it next starts. That
        // is only a precaution, so a master that cannot be chained is no error.
        let for_master = Self { drop_in: false, ..self }.edits_for_primary(&behind).unwrap_or_default();
        Ok(for_master.into_iter().chain(self.edits_for_primary(&front)?).collect())
    }

    fn edits_for_primary(self, folder: &ConfigFolder) -> Result<Vec<Edit>, ConfigError> {
        let Some((name, text)) = conflist::primary(&folder.configs) else {
            // The primary CNI may be between deleting its file and writing the next.
            return if self.copy { Ok(Vec::new()) } else { conflist::chain(&folder.configs) };
        };
        let (chained_name, chained) = conflist::chained(name, text)?;

        if let Some(network) = self.drop_in_network(name, &chained) {
            let write = (!folder.has_drop_in(network)).then(|| Edit::WriteDropIn { network: network.into() });
            let copies = folder.configs.keys().filter(|name| conflist::is_wrapper(name));
            let removals = copies.map(|name| Edit::Remove { name: name.clone() });

            return Ok(write.into_iter().chain(removals).collect());
        }

        let mut edits = conflist::chain(&folder.configs)?;
        // A lone plugin needs no copy, since its wrapper already sorts first.
        if self.copy && chained_name == *name && !multus::has_delegate(&chained) {
            let copy_name = conflist::wrapper_name(name);
            edits.retain(|edit| !matches!(edit, Edit::Remove { name } if *name == copy_name));
            edits.splice(..0, renew_copy(folder, copy_name, chained));
        }

        edits.extend(folder.remove_drop_ins());
        Ok(edits)
    }

    /// Whether the runtime runs the plugin with the folder as it is.
    pub(crate) fn is_in_effect(self, folder: &ConfigFolder) -> bool {
        let Some((name, text)) = folder.configs.first_key_value() else { return false };
        let Some(config) = conflist::parse(text) else { return false };

        conflist::lists_ours(&config)
            || self.drop_in_network(name, &config).is_some_and(|network| folder.has_drop_in(network))
    }

    /// The network whose drop-in folder the runtime reads along with this file, if it reads one.
    fn drop_in_network<'a>(self, file: &str, config: &'a Value) -> Option<&'a str> {
        let is_read = self.drop_in && file.ends_with(".conflist") && config["loadOnlyInlinedPlugins"] != true;

        config["name"].as_str().filter(|network| is_read && is_network_name(network))
    }
}

impl ConfigFolder {
    /// The edits that take the plugin out of every place.
    pub fn unchain(&self) -> Vec<Edit> {
        conflist::unchain(&self.configs).into_iter().chain(self.remove_drop_ins()).collect()
    }

    /// If Multus is the primary CNI, parts its files from those among which it finds its master.
    fn split_at_multus(&self) -> Option<(Self, Self)> {
        let (name, text) = conflist::primary(&self.configs)?;
        conflist::parse(text).filter(multus::is_multus)?;

        let (front, behind) = self.configs.clone().into_iter().partition(|(other, _)| other <= name);
        Some((
            Self { configs: front, drop_ins: self.drop_ins.clone() },
            Self { configs: behind, drop_ins: Files::new() },
        ))
    }

    fn has_drop_in(&self, network: &str) -> bool {
        let plugin = self.drop_ins.get(network).and_then(|text| conflist::parse(text));

        plugin.is_some_and(|plugin| conflist::is_ours(&plugin))
    }

    fn remove_drop_ins(&self) -> impl Iterator<Item = Edit> {
        self.drop_ins.keys().map(|network| Edit::RemoveDropIn { network: network.clone() })
    }
}

/// Other chained plugins, such as Istio's, add themselves to the first file, which is the copy. It is therefore
/// written only when its origin changes, as the primary CNI's own file would be.
fn renew_copy(folder: &ConfigFolder, name: String, mut config: Value) -> Option<Edit> {
    let mut hasher = DefaultHasher::new();
    config.to_string().hash(&mut hasher);
    let origin = format!("{:016x}", hasher.finish());

    let present = folder.configs.get(&name).and_then(|text| conflist::parse(text));
    if present.is_some_and(|copy| copy[ORIGIN_KEY] == origin && conflist::lists_ours(&copy)) {
        return None;
    }

    config.as_object_mut()?.insert(ORIGIN_KEY.into(), origin.into());
    Some(Edit::Write { name, config })
}

/// The CNI specification's rule, which also keeps the name from leading out of the folder.
pub(crate) fn is_network_name(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.chars().all(|character| character.is_ascii_alphanumeric() || "_.-".contains(character))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_runtimes_that_are_known_to_read_drop_ins_are_trusted_to() {
        for runtime in
            ["containerd://2.1.0", "containerd://v2.10.4-k3s1", "containerd://3.0.0", "cri-o://1.33.2"]
        {
            assert!(reads_drop_ins(runtime), "{runtime}");
        }
        for runtime in
            ["containerd://2.0.11", "containerd://1.6.20~ds1", "cri-o://1.32.9", "docker://28.1.0", ""]
        {
            assert!(!reads_drop_ins(runtime), "{runtime}");
        }
    }
}
