//! The CNI plugin `p4k-cni`, and the agent's side of it.
//!
//! The container runtime runs the plugin after the primary CNI has made a pod's interface. The plugin asks
//! the agent to attach that pod's pipelines, and the pod does not start until the agent has answered.
//! Without it, a pod's first packets could leave before its firewall is attached.
//!
//! # Starting a pod
//!
//! The namespace `shop` has a pipeline, and the kubelet starts the pod `shop/web`:
//!
//! 1. The runtime runs the primary CNI, which makes a veth and gives the pod's `eth0` the address 10.0.0.2.
//! 2. The runtime runs `p4k-cni` with `CNI_COMMAND=ADD`, and passes that result on standard input.
//! 3. The plugin reads the [`Settings`] that the agent keeps beside it. They list `shop`, so the pod must wait. A
//!    pod of an unlisted namespace starts at once, even while the agent is down.
//! 4. The plugin sends the agent a [`protocol::Request::Add`] with the pod, its interface and its address.
//! 5. The agent finds the veth, attaches the pipelines that select the pod, and replies `Done`.
//! 6. The plugin prints the primary CNI's result, and the runtime starts the pod's containers.
//!
//! If the agent refuses, or has not answered after [`protocol::HOLD_TIMEOUT`], the plugin fails with "try again
//! later". The reason appears in the pod's events, and the kubelet starts again from step 1.
//!
//! Here the settings list no namespace, so the plugin only passes the result on:
//!
//! ```
//! use p4k_cni::Settings;
//! use p4k_cni::plugin::{Environment, Invocation};
//! use serde_json::json;
//!
//! let variables = [
//!     ("CNI_COMMAND", "ADD"),
//!     ("CNI_CONTAINERID", "c1"),
//!     ("CNI_IFNAME", "eth0"),
//!     ("CNI_NETNS", "/run/netns/web"),
//!     ("CNI_ARGS", "K8S_POD_NAMESPACE=shop;K8S_POD_NAME=web"),
//! ];
//! let environment = Environment::from(variables.map(|(name, value)| (name.to_owned(), value.to_owned())));
//!
//! let result = json!({"cniVersion": "1.0.0", "ips": [{"address": "10.0.0.2/24"}]});
//! let config = json!({"cniVersion": "1.0.0", "name": "pods", "prevResult": result});
//!
//! let invocation = Invocation::parse(&environment, config.to_string().as_bytes())?;
//! assert_eq!(invocation.run(&Settings::default())?, Some(result));
//! # Ok::<(), p4k_cni::plugin::CniError>(())
//! ```
//!
//! # Installing the plugin
//!
//! The agent uses an [`Installation`] to copy the binary to the node and add it to the primary CNI's list of
//! plugins. A [`Watcher`] adds it again whenever the primary CNI rewrites that list.
//!
//! # As the primary CNI
//!
//! Where p4k is the pod network, [`Installation::install_network`] writes a configuration in which the plugin stands
//! alone and has an `ipam` section. The plugin then makes the pod's interface itself, and every pod waits for the agent.

mod conflist;
mod install;
mod multus;
mod network;
mod placement;
pub mod plugin;
pub mod protocol;
mod settings;
mod watch;

pub use conflist::ConfigError;
pub use install::{Chain, InstallError, Installation};
pub use network::{GATEWAY_MAC, NETWORK_FILE, Network, NetworkError, gateway_of};
pub use placement::{Placement, reads_drop_ins};
pub use settings::{Settings, is_own_pod};
pub use watch::Watcher;

/// The plugin's file name, and its `type` in a network configuration.
pub const PLUGIN_NAME: &str = "p4k-cni";
