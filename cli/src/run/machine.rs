//! This machine as a node, and where its pins go.

use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use p4k_datapath::{Datapath, Error, is_bpffs};
use p4k_plan::Node;
use sha2::{Digest, Sha256};

use crate::exit::Failure;

const BPFFS: &str = "/sys/fs/bpf";

#[derive(clap::Args)]
pub struct Machine {
    /// A label of this machine, for nodeSelectors
    #[arg(long, value_name = "KEY=VALUE")]
    node_label: Vec<String>,
    /// What $(node.ip) is [default: the machine's first address]
    #[arg(long, value_name = "ADDRESS")]
    node_ip: Vec<IpAddr>,
    /// Pin here, in a BPF file system [default: a folder in /sys/fs/bpf, if that is mounted]
    #[arg(long, value_name = "DIR")]
    pin_dir: Option<PathBuf>,
}

impl Machine {
    pub fn node(&self) -> Result<Node, Failure> {
        let mut node = Node { ips: self.node_ip.clone(), ..this_node() };
        for label in &self.node_label {
            let (key, value) = label
                .split_once('=')
                .ok_or_else(|| Failure::environment(anyhow!("--node-label {label}: write KEY=VALUE")))?;
            node.labels.insert(key.into(), value.into());
        }

        if node.ips.is_empty() {
            node.ips.extend(getifaddrs().map_err(Failure::environment)?.filter_map(routable));
        }
        Ok(node)
    }

    pub fn datapath(&self, paths: &[PathBuf]) -> Result<Datapath, Error> {
        self.pin_folder(paths).map_or_else(Datapath::ephemeral, |folder| Datapath::open(&folder))
    }

    pub fn clear(&self, datapath: &mut Datapath, paths: &[PathBuf]) -> Result<(), Error> {
        datapath.clear()?;
        self.pin_folder(paths).map(std::fs::remove_dir);
        Ok(())
    }

    /// The default depends on the manifests and the network namespace, so that running the same command again
    /// adopts what a killed run left.
    fn pin_folder(&self, paths: &[PathBuf]) -> Option<PathBuf> {
        let namespace = Path::new("/proc/self/ns/net").metadata().map_or(0, |file| file.ino());
        let mut hash = Sha256::new_with_prefix(namespace.to_le_bytes());
        for path in paths {
            let absolute = std::path::absolute(path).unwrap_or_default();
            hash.update(absolute.components().as_path().as_os_str().as_encoded_bytes());
        }

        let default = Path::new(BPFFS).join(format!("p4k-run-{}", hex::encode(&hash.finalize()[..6])));
        self.pin_dir.clone().or(is_bpffs(&default).then_some(default))
    }
}

/// With the name and the labels that a kubelet would give it.
pub fn this_node() -> Node {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().to_owned();
    let labels =
        [("kubernetes.io/hostname".into(), name.clone()), ("kubernetes.io/os".into(), "linux".into())];
    Node { name, labels: labels.into(), ..Node::default() }
}

fn routable(interface: InterfaceAddress) -> Option<IpAddr> {
    let address = interface.address?;
    let v4 = address.as_sockaddr_in().map(|address| address.ip()).filter(|ip| !ip.is_link_local());
    let v6 = address.as_sockaddr_in6().map(|address| address.ip()).filter(|ip| !ip.is_unicast_link_local());
    v4.map(IpAddr::V4).or(v6.map(IpAddr::V6)).filter(|ip| !ip.is_loopback())
}
