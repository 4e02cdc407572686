//! What the plugin and the agent say over the agent's Unix socket.
//!
//! Each connection carries one [`Request`] and one [`Reply`], each a line of JSON. The two ends may be a
//! release apart, so unknown fields are ignored and new ones need defaults.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Where the agent listens, unless the settings say otherwise.
pub const DEFAULT_SOCKET: &str = "/run/p4k/cni.sock";

/// Neither end reads a longer line.
pub const MAX_MESSAGE_BYTES: u64 = 1 << 20;

/// How long the plugin holds a pod before it fails, and leaves the kubelet to try again.
pub const HOLD_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "camelCase")]
pub enum Request {
    /// Answer once packets on this interface meet the pod's pipelines, or once none turns out to select it.
    Add(Attachment),
    /// Answer whether what `Add` did still holds.
    Check(Attachment),
    /// The interface is going away, or is already gone.
    Del(AttachmentId),
    /// Every attachment to `network` other than these is gone.
    Gc { network: String, valid: Vec<AttachmentId> },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "outcome", rename_all = "camelCase")]
pub enum Reply {
    Done,
    /// The reason appears in the pod's events.
    Failed {
        reason: String,
    },
}

/// One interface of one pod sandbox.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AttachmentId {
    pub container_id: String,
    /// The interface's name inside the pod.
    pub interface: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Attachment {
    pub id: AttachmentId,
    pub network: String,
    pub pod: Pod,
    /// The pod's network namespace, as a path on the host.
    pub netns: PathBuf,
    /// The interface's addresses, which the Pod object does not have yet.
    pub ips: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pod {
    pub namespace: String,
    pub name: String,
    /// Tells this pod from an earlier one of the same name. Not every runtime passes it.
    pub uid: Option<String>,
}

/// A message as it is sent, with its newline.
pub fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

pub fn decode<T: DeserializeOwned>(line: &[u8]) -> io::Result<T> {
    Ok(serde_json::from_slice(line)?)
}

/// Reads one message.
pub fn receive<T: DeserializeOwned>(stream: impl Read) -> io::Result<T> {
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_MESSAGE_BYTES)).read_until(b'\n', &mut line)?;
    decode(&line)
}

/// Sends one request over a new connection, and reads the reply.
pub(crate) fn call(socket: &Path, request: &Request, timeout: Duration) -> io::Result<Reply> {
    let mut stream = UnixStream::connect(socket)?;
    stream.set_write_timeout(Some(timeout))?;
    stream.set_read_timeout(Some(timeout))?;

    stream.write_all(&encode(request)?)?;
    receive(stream)
}
