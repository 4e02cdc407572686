//! The flags that say which agents to ask.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Where to look")]
pub struct Target {
    /// The pipeline's namespace [default: the context's]
    #[arg(short, long)]
    pub namespace: Option<String>,
    /// Ask only this node; repeat it for several
    #[arg(long = "node", value_name = "NODE")]
    pub nodes: Vec<String>,
    /// The kubeconfig context to use
    #[arg(long)]
    pub context: Option<String>,
    /// The kubeconfig file to use
    #[arg(long, value_name = "FILE")]
    pub kubeconfig: Option<PathBuf>,
    /// The user to impersonate
    #[arg(long = "as", value_name = "USER")]
    pub impersonate: Option<String>,
    /// A group to impersonate; repeat it for several
    #[arg(long = "as-group", value_name = "GROUP")]
    pub groups: Vec<String>,
    /// The namespace that p4k is installed in [default: p4k-system]
    #[arg(long, env = "P4K_NAMESPACE", value_name = "NAMESPACE")]
    pub p4k_namespace: Option<String>,
    /// Reach agents through the API server, without first trying the nodes' addresses
    #[arg(long)]
    pub port_forward: bool,
    /// Ask the `p4k run` on this socket, not a cluster
    #[arg(long, env = "P4K_SOCKET", value_name = "PATH")]
    pub socket: Option<PathBuf>,
}

impl Target {
    pub fn or(self, other: Self) -> Self {
        Self {
            namespace: self.namespace.or(other.namespace),
            nodes: [self.nodes, other.nodes].concat(),
            context: self.context.or(other.context),
            kubeconfig: self.kubeconfig.or(other.kubeconfig),
            impersonate: self.impersonate.or(other.impersonate),
            groups: [self.groups, other.groups].concat(),
            p4k_namespace: self.p4k_namespace.or(other.p4k_namespace),
            port_forward: self.port_forward || other.port_forward,
            socket: self.socket.or(other.socket),
        }
    }

    /// The `p4k run`s to ask; none means a cluster. Those of this network namespace come before `KUBECONFIG`, and
    /// any others after it.
    pub(super) fn sockets(&self) -> Vec<PathBuf> {
        if self.context.is_some() || self.kubeconfig.is_some() || self.impersonate.is_some() {
            return Vec::new();
        }
        if let Some(socket) = &self.socket {
            return vec![socket.clone()];
        }

        let prefix = p4k_inspect::socket_prefix();
        let listening = p4k_inspect::sockets().into_iter().filter(|path| UnixStream::connect(path).is_ok());
        let (here, elsewhere): (Vec<_>, Vec<_>) = listening.partition(|path| {
            path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&prefix))
        });

        if here.is_empty() && std::env::var_os("KUBECONFIG").is_none() { elsewhere } else { here }
    }
}
