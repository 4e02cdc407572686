//! What `p4k` asks of an agent, and what the agent answers.
//!
//! A [`Request`] is posted as JSON to [`PATH`]. The answer is one JSON value, or one on each line for as long as a
//! stream lasts. Any status but 200 comes with a message for people.
//!
//! The crate's root has the requests and the streamed answers. `status` has a pipeline's summary, and `snapshot` the
//! contents of its tables and externs.
//!
//! ```
//! use p4k_inspect::{Pick, Query, Request, Selection, log_line};
//!
//! // Asks for the entries of the table `acl` in the pipeline default/guard.
//! let selection = Selection { tables: Pick::Named("acl".into()), ..Selection::default() };
//! let query = Query::Read(selection);
//! let request = Request::Pipeline { namespace: "default".into(), name: "guard".into(), query };
//!
//! // A log message arrives as its format and its fields.
//! let fields = [("port".to_owned(), "443".to_owned())];
//! assert_eq!(log_line("denied port {}", &fields), "denied port 443");
//! ```

mod snapshot;
mod status;

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
pub use snapshot::{CounterCell, OwnedEntry, Pick, Selection, Snapshot, TableContents, owners};
pub use status::{
    Audit, ChainEntry, Coverage, Link, Mode, PipelineStatus, PodEnd, PortStatus, TableStatus, UncoveredPod,
};

/// The HTTP path of the inspection API.
pub const PATH: &str = "/v1/inspect";
/// The name of the agents' Service, and of the ConfigMap that holds their certificate authority.
pub const SERVICE: &str = "p4k-agent";
/// Where each `p4k run` has a socket.
pub const SOCKET_FOLDER: &str = "/run/p4k";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Request {
    /// Gives a list of [`PipelineStatus`]. Without a namespace, it covers all.
    List {
        namespace: Option<String>,
    },
    Pipeline {
        namespace: String,
        name: String,
        query: Query,
    },
}

/// Names and values are sent as text, and not as ids, since nodes may run different programs.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Query {
    /// Gives a [`Snapshot`].
    Read(Selection),
    ResetCounter {
        name: String,
        index: Option<String>,
    },
    /// Without an index it writes every cell, and without fields the value that the program declares.
    WriteRegister {
        name: String,
        index: Option<String>,
        fields: Vec<(Option<String>, String)>,
    },
    /// Streams each [`Message`] of the given kinds: those that are waiting, and with `follow` all that come.
    Messages {
        kinds: Vec<MessageKind>,
        name: Option<String>,
        follow: bool,
    },
    /// Streams [`Captured`]. Each of `ports` is a port's name or number, or a pod's name; none means all.
    Capture {
        ports: Vec<String>,
        snap_bytes: u32,
    },
    /// Writes as a P4Runtime controller would, and gives the table's full name.
    EditEntry(EntryEdit),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct EntryEdit {
    pub table: String,
    pub matches: Vec<(String, String)>,
    pub priority: Option<u32>,
    /// It is about the default action, and has neither matches nor a priority.
    pub is_default: bool,
    pub change: EntryChange,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum EntryChange {
    Add { action: String, params: Vec<(String, String)> },
    Modify { action: String, params: Vec<(String, String)> },
    Delete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum MessageKind {
    Digest,
    Log,
    /// An entry has not been hit for its idle timeout.
    Idle,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Message {
    /// `name` is a digest's or a table's, or the text of a log line. `time` counts from the Unix epoch.
    Said { kind: MessageKind, time: Duration, name: String, fields: Vec<(String, String)> },
    /// Some messages were dropped, because the client read too slowly.
    Gap,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[expect(clippy::large_enum_variant, reason = "a box would change a released type")]
pub enum Captured {
    /// Comes before the port's frames. `blind_spot` says what cannot be seen there.
    Listening {
        port: PortStatus,
        blind_spot: Option<String>,
    },
    Frame {
        port: u32,
        time: Duration,
        is_from_port: bool,
        length: u32,
        hex: String,
    },
}

/// Puts each field's value in the place of a `{}`. Values that are left over are appended.
pub fn log_line(format: &str, fields: &[(String, String)]) -> String {
    let mut values = fields.iter().map(|(_, value)| value.as_str());
    let mut parts = format.split("{}");
    let mut line = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        line += values.next().unwrap_or("{}");
        line += part;
    }

    for value in values {
        line += " ";
        line += value;
    }
    line
}

/// The name in the agents' certificate, given the namespace that p4k is installed in.
pub fn server_name(namespace: &str) -> String {
    format!("{SERVICE}.{namespace}.svc")
}

/// The prefix of the socket names of every `p4k run` in this network namespace.
pub fn socket_prefix() -> String {
    use std::os::unix::fs::MetadataExt;

    let namespace = std::fs::metadata("/proc/thread-self/ns/net").map_or(0, |namespace| namespace.ino());
    format!("run-{namespace}-")
}

/// The sockets of every `p4k run`, including stale ones whose process has exited.
pub fn sockets() -> Vec<PathBuf> {
    let entries = Path::new(SOCKET_FOLDER).read_dir().into_iter().flatten().flatten();
    let is_socket = |name: &str| name.starts_with("run-") && name.ends_with(".sock");
    entries
        .filter(|entry| entry.file_name().to_str().is_some_and(is_socket))
        .map(|entry| entry.path())
        .collect()
}
