//! The harness of the cluster tests, which run inside `cargo xtask cluster --nodes 3`.
//!
//! A test takes a [`Cluster`], makes a [`Namespace`] in it, and drives `kubectl` as a user would. It sends
//! traffic from its own threads, through sockets that it opens in [`Pod`]s.
//!
//! ```no_run
//! use p4k_tests::gate::{self, CLOSED, OPEN};
//! use p4k_tests::{Cluster, NODES, PodSpec};
//!
//! let cluster = Cluster::shared();
//! let namespace = cluster.namespace("example");
//! namespace.converge(&[&gate::pipeline(), &gate::open(&[OPEN])]);
//!
//! let [client, server] = namespace.start([gate::pod("client", NODES[0]), PodSpec::new("server", NODES[1])]);
//! client.assert_filtered(&server, OPEN, CLOSED);
//! ```

// A test fails by panicking.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod cluster;
mod command;
pub mod delivery;
mod echo;
pub mod gate;
mod namespace;
mod node;
mod pod;
mod service;
mod traffic;
mod wait;

use std::path::{Path, PathBuf};

pub use cluster::{Cluster, Outage, SYSTEM_NAMESPACE, Upgrade, Write};
pub use command::{Run, kubectl, run};
pub use echo::{Answer, Echo, EchoConnection};
pub use namespace::Namespace;
pub use node::{KernelObjects, NODES, Node};
pub use pod::{Capture, Pod, PodSpec};
pub use service::Service;
pub use traffic::Traffic;
pub use wait::{eventually, eventually_within};

/// A path in the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// The text of a file in the repository.
pub fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

/// Replaces text that must be there, so that a test cannot go on with an edit that changed nothing.
#[track_caller]
pub fn edit(text: &str, from: &str, to: &str) -> String {
    assert!(text.contains(from), "{from:?} is not in the text");
    text.replace(from, to)
}

#[track_caller]
pub fn assert_mentions(message: &str, words: &[&str]) {
    for word in words {
        assert!(message.contains(word), "{word:?} is not in: {message}");
    }
}
