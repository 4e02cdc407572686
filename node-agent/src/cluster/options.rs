//! The agent's settings. Each is a flag and an environment variable.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Context;
use p4k_cni::{Installation, PLUGIN_NAME, protocol};

use crate::network::Mode;

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The name of this node.
    #[arg(long, env = "P4K_NODE_NAME", default_value = "", hide_default_value = true)]
    pub node_name: String,
    /// The namespace in which the operator publishes programs.
    #[arg(long, env = "P4K_NAMESPACE", default_value = "p4k-system")]
    pub namespace: String,
    /// The namespaces whose pipelines and entries may use namespace selectors [default: the operator's].
    #[arg(long, env = "P4K_HOST_ACCESS_NAMESPACES")]
    pub host_access_namespaces: Option<String>,
    /// Where to serve /healthz, /readyz and /metrics.
    #[arg(long, env = "P4K_HTTP_ADDRESS", default_value = "127.0.0.1:9464", value_parser = p4k_service::http::parse_socket_address)]
    pub http_address: SocketAddr,
    /// The folder of the API's tls.crt and tls.key. Without it, neither `p4k` nor a controller can reach the agent.
    #[arg(long, env = "P4K_API_TLS_DIR")]
    pub api_tls_dir: Option<PathBuf>,
    /// The port of the API, which serves `p4k` and P4Runtime.
    #[arg(long, env = "P4K_API_PORT", default_value_t = 9559)]
    pub api_port: u16,
    /// Where to pin programs and maps, in a BPF file system.
    #[arg(long, env = "P4K_PIN_DIR", default_value = "/sys/fs/bpf/p4k")]
    pub pin_dir: PathBuf,
    /// Attach with clsact even where the kernel has tcx.
    #[arg(long, env = "P4K_CLSACT")]
    pub clsact: bool,
    /// The folder of CNI configurations. Without it, the CNI plugin is not installed.
    #[arg(long, env = "P4K_CNI_CONF_DIR", requires = "cni_bin_dir")]
    pub cni_conf_dir: Option<PathBuf>,
    /// The folder of CNI plugins.
    #[arg(long, env = "P4K_CNI_BIN_DIR", requires = "cni_conf_dir")]
    pub cni_bin_dir: Option<PathBuf>,
    /// The socket that the CNI plugin calls; the host must see it at the same path.
    #[arg(long, env = "P4K_CNI_SOCKET", default_value = protocol::DEFAULT_SOCKET)]
    pub cni_socket: PathBuf,
    /// Where the runtime reads no drop-in folder, keep a copy of the primary CNI's configuration in front of it.
    #[arg(long, env = "P4K_CNI_KEEP_COPY")]
    pub cni_keep_copy: bool,
    /// After a reboot, hold the pods of every namespace until the agent has read the cluster's resources.
    #[arg(long, env = "P4K_CNI_HOLD_ALL_AFTER_BOOT")]
    pub cni_hold_all_after_boot: bool,
    /// Without the CNI plugin, report no pipeline that selects pods as ready.
    #[arg(long, env = "P4K_CNI_REQUIRED")]
    pub cni_required: bool,
    #[command(flatten)]
    pub network: NetworkOptions,
}

#[derive(Clone, Debug, clap::Args)]
pub struct NetworkOptions {
    /// Make p4k the node's primary CNI, and reach other nodes' pods in this way.
    #[arg(long, env = "P4K_POD_NETWORK", requires = "cni_conf_dir")]
    pub pod_network: Option<Mode>,
    /// The MTU of the network between the nodes [default: that of the interface with the node's address].
    #[arg(long, env = "P4K_POD_NETWORK_MTU", value_parser = clap::value_parser!(u32).range(576..=65535))]
    pub pod_network_mtu: Option<u32>,
    /// A writable mount of /proc/sys/net, for the pod network.
    #[arg(long, env = "P4K_SYSCTL_DIR", default_value = "/proc/sys/net")]
    pub sysctl_dir: PathBuf,
}

impl Options {
    pub(super) fn host_access(&self) -> BTreeSet<String> {
        let names = self.host_access_namespaces.as_ref().unwrap_or(&self.namespace);

        names.split(',').map(|name| name.trim().into()).collect()
    }

    /// The file whose absence tells the plugin of a reboot. It is beside the socket, in a folder that the host
    /// sees and a reboot empties.
    pub(super) fn boot_marker(&self) -> PathBuf {
        self.cni_socket.with_file_name("cni-configured")
    }

    /// Absent if the plugin is not to be installed. Its binary is beside the agent's.
    pub(crate) fn installation(&self) -> anyhow::Result<Option<Installation>> {
        let Some((conf_dir, bin_dir)) = self.cni_conf_dir.clone().zip(self.cni_bin_dir.clone()) else {
            return Ok(None);
        };

        let plugin =
            std::env::current_exe().context("cannot find the agent's binary")?.with_file_name(PLUGIN_NAME);
        Ok(Some(Installation { conf_dir, bin_dir, plugin }))
    }
}
