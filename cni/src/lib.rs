//! The chained CNI plugin `p4k-cni`, and the agent's side of it.
//!
//! The container runtime runs the plugin after the primary CNI has made a pod's interface. The plugin asks
//! the agent to attach that pod's pipelines, and the pod does not start until the agent has answered.

mod conflist;
mod install;
mod placement;
pub mod plugin;
pub mod protocol;
mod settings;
mod watch;

pub use conflist::ConfigError;
pub use install::{Chain, InstallError, Installation};
pub use placement::{Placement, reads_drop_ins};
pub use settings::{Settings, is_own_pod};
pub use watch::Watcher;

/// The plugin's file name, and its `type` in a network configuration.
pub const PLUGIN_NAME: &str = "p4k-cni";
