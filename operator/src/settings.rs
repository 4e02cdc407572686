//! The operator's flags, each of which is also an environment variable.

use std::net::SocketAddr;

use p4k_service::LogOptions;

use crate::index::Policy;

#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// The operator's own namespace, where it publishes programs.
    #[arg(long, env = "P4K_NAMESPACE", default_value = "p4k-system")]
    pub namespace: String,
    /// This replica's name in the leader election.
    #[arg(long, env = "P4K_POD_NAME")]
    pod_name: Option<String>,
    /// Where to serve /healthz, /readyz and /metrics.
    #[arg(long, env = "P4K_HTTP_ADDRESS", default_value = "127.0.0.1:9464", value_parser = p4k_service::http::parse_socket_address)]
    pub http_address: SocketAddr,
    /// The namespaces whose pipelines may use host interfaces and namespace selectors [default: the operator's].
    #[arg(long, env = "P4K_HOST_ACCESS_NAMESPACES")]
    host_access_namespaces: Option<String>,
    /// The key of a taint to remove from each node once its CNI plugin holds new pods.
    #[arg(long, env = "P4K_STARTUP_TAINT")]
    startup_taint: Option<String>,
    /// Apply the pod network's objects, which are listed in the ConfigMap p4k-network.
    #[arg(long, env = "P4K_POD_NETWORK")]
    pub pod_network: bool,
    /// How many pipelines a namespace may run; 0 for no limit.
    #[arg(long, env = "P4K_MAX_PIPELINES_PER_NAMESPACE", default_value_t = 0)]
    max_pipelines_per_namespace: usize,
    /// How much kernel memory a namespace's tables and externs may take on a node; 0 for no limit.
    #[arg(long, env = "P4K_MAX_MAP_BYTES_PER_NAMESPACE", default_value_t = 0)]
    max_map_bytes_per_namespace: u64,
    /// How many programs to compile at once. One namespace never takes all of two or more.
    #[arg(long, env = "P4K_COMPILE_JOBS", default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..))]
    pub compile_jobs: u16,
    #[command(flatten)]
    pub limits: CompileLimits,
    #[command(flatten)]
    pub log: LogOptions,
}

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct CompileLimits {
    /// How much CPU time one program may take to compile.
    #[arg(long, env = "P4K_COMPILE_TIMEOUT_SECONDS", default_value_t = 120)]
    pub compile_timeout_seconds: u64,
    /// How much memory the compiler, and clang after it, may each allocate.
    #[arg(long, env = "P4K_COMPILE_MEMORY_BYTES", default_value_t = 1 << 30)]
    pub compile_memory_bytes: u64,
}

impl Settings {
    /// The name under which this replica holds the lease.
    pub fn identity(&self) -> String {
        if let Some(name) = &self.pod_name {
            return name.clone();
        }

        let host = std::env::var("HOSTNAME").unwrap_or_default();
        format!("{host}-{}", std::process::id())
    }

    pub fn policy(&self) -> Policy {
        let host_access = self.host_access_namespaces.as_ref().unwrap_or(&self.namespace);

        Policy {
            own_namespace: self.namespace.clone(),
            host_access: host_access.split(',').map(|name| name.trim().into()).collect(),
            startup_taint: self.startup_taint.clone(),
            max_pipelines: Some(self.max_pipelines_per_namespace).filter(|limit| *limit > 0),
            max_map_bytes: Some(self.max_map_bytes_per_namespace).filter(|limit| *limit > 0),
        }
    }
}
