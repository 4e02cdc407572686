//! A summary of one pipeline on one node. `p4k status -o json` prints these types as they are.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use p4k_datapath::{Enforcement, Tier};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PipelineStatus {
    pub namespace: String,
    pub name: String,
    pub node: String,
    /// Empty while no program runs.
    pub revision: String,
    pub tier: Tier,
    pub priority: i32,
    pub enforcement: Enforcement,
    /// Why the pipeline or one of its objects is not fully in effect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// The P4Runtime device id, as text because JSON readers round large numbers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device_id: Option<String>,
    pub packets: u64,
    pub bytes: u64,
    /// By reason.
    pub drops: BTreeMap<String, u64>,
    pub lost_digests: u64,
    /// Absent unless the enforcement is `Audit`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audit: Option<Audit>,
    /// Absent if no port selects pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub coverage: Option<Coverage>,
    pub ports: Vec<PortStatus>,
    pub tables: Vec<TableStatus>,
}

/// In audit mode every frame is passed on unchanged. These count what the pipeline would have done otherwise.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Audit {
    pub dropped: u64,
    pub changed: u64,
    /// To a port or the controller. Each copy counts.
    pub sent: u64,
}

/// The node's running pods that the pipeline selects.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Coverage {
    pub selected: u64,
    pub covered: u64,
    /// The selected pods that are not covered.
    pub uncovered: Vec<UncoveredPod>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct UncoveredPod {
    pub namespace: String,
    pub name: String,
    pub reason: String,
    pub message: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PortStatus {
    pub id: u32,
    pub name: String,
    pub mode: Mode,
    /// Why it has failed, or runs in TC although XDP was wanted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// The node's interface.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mtu: Option<u32>,
    /// The program also sees what the node sends towards the port.
    pub both_ways: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<PodEnd>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link: Option<Link>,
    /// Every pipeline on the interface, in the order in which a frame from the port meets them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub chain: Vec<ChainEntry>,
}

/// A pipeline's place on an interface.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ChainEntry {
    pub namespace: String,
    pub pipeline: String,
    /// The number that this pipeline has for the interface.
    pub port: u32,
    pub both_ways: bool,
    pub platform: bool,
    pub audit: bool,
}

impl ChainEntry {
    /// An entry for a frame that enters the pipeline directly, and not through an interface.
    pub fn of(status: &PipelineStatus) -> Self {
        Self {
            namespace: status.namespace.clone(),
            pipeline: status.name.clone(),
            platform: status.tier == Tier::Platform,
            audit: status.enforcement == Enforcement::Audit,
            ..Self::default()
        }
    }

    pub fn is(&self, namespace: &str, pipeline: &str) -> bool {
        self.namespace == namespace && self.pipeline == pipeline
    }
}

/// How a port is attached, or why it is not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Mode {
    #[serde(rename = "TC")]
    Tc,
    #[serde(rename = "XDP")]
    Xdp,
    Link,
    #[default]
    Down,
    Failed,
}

/// The pod behind a port.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PodEnd {
    /// Set only in a platform pipeline. Any other pipeline's pods are in its own namespace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace: Option<String>,
    pub name: String,
    pub mac: String,
    pub ips: Vec<IpAddr>,
}

/// The port of another pipeline that a port is linked to.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Link {
    pub namespace: String,
    pub pipeline: String,
    pub port: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TableStatus {
    pub name: String,
    pub entries: u32,
    /// The entries that the data plane added. They have a separate allowance of `capacity` entries.
    pub learnt: u32,
    pub capacity: u32,
}

impl Mode {
    pub const ALL: [Self; 5] = [Self::Tc, Self::Xdp, Self::Link, Self::Down, Self::Failed];

    pub fn name(self) -> &'static str {
        match self {
            Self::Tc => "TC",
            Self::Xdp => "XDP",
            Self::Link => "Link",
            Self::Down => "Down",
            Self::Failed => "Failed",
        }
    }

    pub fn is_up(self) -> bool {
        matches!(self, Self::Tc | Self::Xdp | Self::Link)
    }
}

impl PodEnd {
    /// Whether `word` is its name, alone or as `NAMESPACE/NAME`.
    pub fn answers_to(&self, word: &str) -> bool {
        self.name == word || self.to_string() == word
    }
}

impl fmt::Display for PodEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.namespace {
            Some(namespace) => write!(f, "{namespace}/{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

impl PortStatus {
    /// Whether `word` is the port's name or number, or its pod's name.
    pub fn answers_to(&self, word: &str) -> bool {
        self.name == word
            || word.parse() == Ok(self.id)
            || self.pod.as_ref().is_some_and(|pod| pod.answers_to(word))
    }

    /// What is at the other end.
    pub fn far_end(&self) -> String {
        match (&self.pod, &self.link, &self.interface) {
            (Some(pod), ..) => format!("pod {pod}"),
            (_, Some(link), _) => format!("pipeline {}/{} port {}", link.namespace, link.pipeline, link.port),
            (.., Some(interface)) => format!("interface {interface}"),
            _ => "nothing".into(),
        }
    }
}
