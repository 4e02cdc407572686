//! A two-node cluster, seen from outside its namespaces, and the pods that the benchmark uses.

use std::process::{Child, Command, Stdio};
use std::{env, io};

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::pod::{self, Pod};
use crate::api::Api;
use crate::cluster::PodNetwork;
use crate::process::wait_until;
use crate::{interrupt, project};

/// A `cargo xtask cluster` whose command is the API's proxy. It ends when this is dropped.
pub struct Cluster {
    process: Child,
    api: Api,
    _folder: TempDir,
}

impl Cluster {
    /// Does not wait, so that two can start at once.
    pub fn start(network: PodNetwork) -> Result<Self> {
        // Not in the temporary folder, which may be under /run, where the cluster mounts its own.
        let folder = tempfile::tempdir_in(project::cache()?)?;
        let api = Api::new(folder.path().join("api.sock"));
        let software = match network {
            PodNetwork::Bridge => "--bare",
            PodNetwork::P4k => "--release",
        };

        let mut command = Command::new("setpriv");
        command.arg("--pdeathsig=TERM").arg(env::current_exe()?);
        command.args(["cluster", "--nodes=2", "--network", network.name(), software, "--", "kubectl"]);
        command.args(api.proxy_arguments()).stdin(Stdio::null()).stdout(io::stderr());
        Ok(Self { process: command.spawn()?, api, _folder: folder })
    }

    fn wait_until_up(&mut self) -> Result<()> {
        wait_until("the cluster", || {
            interrupt::check()?;
            ensure!(self.process.try_wait()?.is_none(), "the cluster did not start");
            Ok(self.api.is_up())
        })
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if let (Ok(None), Ok(pid)) = (self.process.try_wait(), self.process.id().try_into()) {
            let _ = kill(Pid::from_raw(pid), Signal::SIGTERM);
            let _ = self.process.wait();
        }
    }
}

pub struct Testbed {
    pub client: Pod,
    /// A server on the client's node.
    pub near: Pod,
    /// A server on the other node.
    pub far: Pod,
    /// A pod on the host network of the client's node.
    pub node: Pod,
    cluster: Cluster,
}

impl Testbed {
    pub fn on(mut cluster: Cluster) -> Result<Self> {
        cluster.wait_until_up()?;

        let api = &cluster.api;
        let pods = [("client", "node1"), ("near", "node1"), ("far", "node2"), ("node", "node1")];
        for (name, node) in pods {
            pod::create(api, name, node, name == "node")?;
        }

        let [client, near, far, node] = pods.map(|(name, _)| Pod::wait_for(api, name));
        Ok(Self { client: client?, near: near?, far: far?, node: node?, cluster })
    }

    pub fn api(&self) -> &Api {
        &self.cluster.api
    }
}
