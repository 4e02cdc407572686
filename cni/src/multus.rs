//! What Multus needs. It stands first in the folder, and delegates to the configuration that comes next, its *master*.
//!
//! *Thin* Multus takes as master the first file whose name does not start with `00-multus.conf`, and copies that into
//! its own `delegates`. It would take a wrapper of its own file, and so delegate to itself. Its file therefore gets
//! neither a wrapper nor a copy. Where that file cannot chain, the plugin goes into the delegate:
//!
//! ```text
//! 00-multus.conf  {"type": "multus", "delegates": [{"plugins": [bridge]}]}
//! becomes         {"type": "multus", "delegates": [{"plugins": [bridge, p4k-cni]}]}
//! ```
//!
//! *Thick* Multus, whose plugin is `multus-shim`, skips all names that start with `00-multus`, and reads its master by
//! the path in `clusterNetwork`. That may be a wrapper of ours, which must then stay.

use serde_json::Value;

use crate::conflist::{self, Files};

const THIN: &str = "multus";
const THICK: &str = "multus-shim";

/// The first plugin of a list, or a lone one.
fn first_plugin(config: &Value) -> &Value {
    config["plugins"].get(0).unwrap_or(config)
}

pub(crate) fn is_multus(config: &Value) -> bool {
    [THIN, THICK].iter().any(|name| first_plugin(config)["type"] == *name)
}

/// Whether it is thin Multus, with its master copied in.
pub(crate) fn has_delegate(config: &Value) -> bool {
    let plugin = first_plugin(config);

    plugin["type"] == THIN && plugin["delegates"][0].is_object()
}

/// Whether Multus reads the file of this name each time that a pod starts.
pub(crate) fn reads(files: &Files, name: &str) -> bool {
    let config = conflist::primary(files).and_then(|(_, text)| conflist::parse(text)).unwrap_or_default();
    let path = first_plugin(&config)["clusterNetwork"].as_str();

    path.is_some_and(|path| path.rsplit('/').next() == Some(name))
}
