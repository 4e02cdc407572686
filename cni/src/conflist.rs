//! Decides how a folder of network configurations must change to chain the plugin, or to be rid of it.
//!
//! The plugin is appended to the primary CNI's list. A configuration with a lone plugin cannot chain, so it gets a
//! *wrapper*: a list of our own, whose name sorts just before the original's.
//!
//! ```text
//! 10-a.conflist  {"plugins": [bridge]}   becomes   10-a.conflist      {"plugins": [bridge, p4k-cni]}
//! 10-a.conf      {"type": "ptp"}         gains     10-a-p4k.conflist  {"plugins": [ptp, p4k-cni]}
//! ```

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::plugin::SUPPORTED_VERSIONS;
use crate::{PLUGIN_NAME, multus};

/// Ends the name of a wrapper, and of the copy of a list. `-` sorts before the original's `.`.
const WRAPPER_SUFFIX: &str = "-p4k.conflist";

/// The configurations in a folder, by file name.
pub(crate) type Files = BTreeMap<String, Vec<u8>>;

#[derive(Debug, PartialEq)]
pub(crate) enum Edit {
    Write { name: String, config: Value },
    Remove { name: String },
    WriteDropIn { network: String },
    RemoveDropIn { network: String },
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConfigError {
    #[error("{0} is not a network configuration: {1}")]
    Malformed(String, String),
    #[error("{0} has cniVersion {1:?}; {PLUGIN_NAME} supports {all}", all = SUPPORTED_VERSIONS.join(", "))]
    Version(String, String),
}

pub(crate) fn is_config(name: &str) -> bool {
    [".conf", ".conflist", ".json"].iter().any(|extension| name.ends_with(extension))
}

pub(crate) fn is_wrapper(name: &str) -> bool {
    name.ends_with(WRAPPER_SUFFIX)
}

pub(crate) fn wrapper_name(original: &str) -> String {
    let stem = original.rsplit_once('.').map_or(original, |(stem, _)| stem);

    format!("{stem}{WRAPPER_SUFFIX}")
}

/// The primary CNI's configuration: runtimes take the first by name.
pub(crate) fn primary(files: &Files) -> Option<(&String, &Vec<u8>)> {
    files.iter().find(|(name, _)| !is_wrapper(name))
}

/// The plugins that the primary configuration runs; none while there is no readable one.
pub(crate) fn plugins(files: &Files) -> Vec<String> {
    let config = primary(files).and_then(|(_, text)| parse(text)).unwrap_or_default();
    let listed = config["plugins"].as_array().into_iter().flatten().chain([&config]);

    listed.filter_map(|plugin| Some(plugin["type"].as_str()?.into())).collect()
}

/// The edits that add the plugin to the primary configuration, and remove the wrappers that no longer apply.
pub(crate) fn chain(files: &Files) -> Result<Vec<Edit>, ConfigError> {
    let mut edits = Vec::new();
    let mut file_in_use = None;

    if let Some((primary_name, text)) = primary(files) {
        let (name, config) = chained(primary_name, text)?;
        let present = files.get(&name).and_then(|text| parse(text));
        if present.as_ref() != Some(&config) {
            edits.push(Edit::Write { name: name.clone(), config });
        }
        file_in_use = Some(name);
    }

    let stale_wrappers = files.keys().filter(|name| is_wrapper(name) && file_in_use.as_ref() != Some(name));
    edits.extend(stale_wrappers.map(|name| Edit::Remove { name: name.clone() }));
    Ok(edits)
}

/// The edits that take the plugin out of every file.
pub(crate) fn unchain(files: &Files) -> Vec<Edit> {
    let edit = |(name, text): (&String, &Vec<u8>)| {
        if is_wrapper(name) && !multus::reads(files, name) {
            return Some(Edit::Remove { name: name.clone() });
        }

        let mut config = parse(text)?;
        remove_ours(&mut config).then(|| Edit::Write { name: name.clone(), config })
    };

    files.iter().filter_map(edit).collect()
}

/// Takes the plugin out of a list, and out of the lists that Multus has copied into it. Returns whether it was in any.
fn remove_ours(config: &mut Value) -> bool {
    let mut was_listed = false;
    for key in ["plugins", "delegates"] {
        let Some(members) = config.get_mut(key).and_then(Value::as_array_mut) else { continue };

        was_listed |= members.extract_if(.., |member| is_ours(member)).count() > 0;
        for member in members {
            was_listed |= remove_ours(member);
        }
    }
    was_listed
}

/// The file that chains the plugin after the primary configuration, and its content.
pub(crate) fn chained(name: &str, text: &[u8]) -> Result<(String, Value), ConfigError> {
    let malformed = |why: &str| ConfigError::Malformed(name.into(), why.into());
    let mut config: Value = serde_json::from_slice(text).map_err(|error| malformed(&error.to_string()))?;

    if config["plugins"].is_array() {
        return Ok((name.into(), with_ours(name, config)?));
    }
    if multus::has_delegate(&config) {
        let delegate = &mut config["delegates"][0];
        *delegate = with_ours(name, delegate.take())?;
        return Ok((name.into(), config));
    }
    Ok((wrapper_name(name), with_ours(name, config)?))
}

/// A list of the plugins of `config`, which is a list or a lone plugin in the file `name`, and ours.
fn with_ours(name: &str, mut config: Value) -> Result<Value, ConfigError> {
    let version = config["cniVersion"].as_str().unwrap_or_default().to_owned();
    if !SUPPORTED_VERSIONS.contains(&version.as_str()) {
        return Err(ConfigError::Version(name.into(), version));
    }

    let ours = json!({"type": PLUGIN_NAME});
    if let Some(plugins) = config.get_mut("plugins").and_then(Value::as_array_mut) {
        // If it is listed already it is not moved, since another plugin may also want to be last.
        if !plugins.iter().any(is_ours) {
            plugins.push(ours);
        }
        return Ok(config);
    }

    if !config["type"].is_string() {
        return Err(ConfigError::Malformed(name.into(), "it has neither `plugins` nor `type`".into()));
    }
    Ok(json!({"cniVersion": version, "name": config["name"], "plugins": [config, ours]}))
}

/// Whether the plugin is in a list, or in the list that Multus delegates to.
pub(crate) fn lists_ours(config: &Value) -> bool {
    let mut plugins = config["plugins"].as_array().into_iter().flatten();

    plugins.any(|plugin| is_ours(plugin) || lists_ours(plugin))
        || config["delegates"].get(0).is_some_and(lists_ours)
}

pub(crate) fn is_ours(plugin: &Value) -> bool {
    plugin["type"] == PLUGIN_NAME
}

pub(crate) fn parse(text: &[u8]) -> Option<Value> {
    serde_json::from_slice(text).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(types: &[&str]) -> Value {
        let plugins: Vec<_> = types.iter().map(|name| json!({"type": name})).collect();
        json!({"cniVersion": "1.0.0", "name": "pods", "disableCheck": true, "plugins": plugins})
    }

    fn files(configs: &[(&str, &Value)]) -> Files {
        configs.iter().map(|(name, config)| (name.to_string(), config.to_string().into_bytes())).collect()
    }

    fn write(name: &str, config: Value) -> Edit {
        Edit::Write { name: name.into(), config }
    }

    #[test]
    fn joins_only_the_first_configuration() {
        let before = files(&[("20-b.conflist", &list(&["ptp"])), ("10-a.conflist", &list(&["bridge"]))]);
        assert_eq!(chain(&before), Ok(vec![write("10-a.conflist", list(&["bridge", "p4k-cni"]))]));
    }

    #[test]
    fn keeps_its_place_before_a_later_plugin() {
        let before = files(&[("10-a.conflist", &list(&["bridge", "p4k-cni", "istio-cni"]))]);
        assert_eq!(chain(&before), Ok(vec![]));
        assert_eq!(unchain(&before), [write("10-a.conflist", list(&["bridge", "istio-cni"]))]);
    }

    #[test]
    fn wraps_a_lone_plugin_for_as_long_as_it_is_there() {
        let lone = json!({"cniVersion": "0.3.1", "name": "pods", "type": "ptp"});
        let wrapper = json!({"cniVersion": "0.3.1", "name": "pods", "plugins": [lone, {"type": "p4k-cni"}]});
        let name = "10-a-p4k.conflist";
        assert!(name < "10-a.conf");
        assert_eq!(chain(&files(&[("10-a.conf", &lone)])), Ok(vec![write(name, wrapper.clone())]));

        let both = files(&[("10-a.conf", &lone), (name, &wrapper)]);
        assert_eq!(chain(&both), Ok(vec![]));
        assert_eq!(unchain(&both), [Edit::Remove { name: name.into() }]);
        assert_eq!(chain(&files(&[(name, &wrapper)])), Ok(vec![Edit::Remove { name: name.into() }]));
    }

    #[test]
    fn leaves_alone_what_it_cannot_chain() {
        let old = json!({"cniVersion": "0.2.0", "name": "pods", "type": "ptp"});
        assert!(matches!(chain(&files(&[("a.conf", &old)])), Err(ConfigError::Version(..))));

        let half_written = Files::from([("a.conflist".into(), b"{\"cniVer".to_vec())]);
        assert!(matches!(chain(&half_written), Err(ConfigError::Malformed(..))));
        assert_eq!(unchain(&half_written), []);
    }
}
