//! What the kernel should be running.

use std::collections::BTreeMap;
use std::sync::Arc;

use p4k_artifact::state::PipelineState;
use p4k_artifact::{Artifact, PipelineName, PortId};
use serde::{Deserialize, Serialize};

/// Every pipeline of the machine. One that is absent is removed.
pub type Desired = BTreeMap<PipelineName, Pipeline>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pipeline {
    /// `None` keeps the running program and its table entries. The ports are still updated.
    pub program: Option<Program>,
    pub tier: Tier,
    /// Within a tier, the lowest runs first on an interface; names break ties.
    pub priority: i32,
    pub enforcement: Enforcement,
    pub mode: Mode,
    pub xdp2tc: Xdp2Tc,
    pub ports: BTreeMap<PortId, Port>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Program {
    /// Pass the same `Arc` to each `apply`, so that comparing it is a comparison of pointers.
    pub artifact: Arc<Artifact>,
    pub state: PipelineState,
}

/// Who owns a pipeline. At a pod, the platform's pipelines stand between the tenant's and everything else.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Tier {
    #[default]
    Tenant,
    Platform,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Enforcement {
    #[default]
    Enforce,
    /// The program runs and its verdicts are counted, but every frame is passed on as it came.
    Audit,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// XDP on NICs whose driver offers it, TC elsewhere.
    #[default]
    Auto,
    Tc,
    Xdp,
}

/// How an XDP program hands a frame to TC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Xdp2Tc {
    #[default]
    Auto,
    Meta,
    Head,
    CpuMap,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Port {
    /// While no interface has the name, what is sent to the port is dropped.
    Interface { name: String, traffic: Traffic, offloads: Offloads },
    /// What is sent here arrives at `pipeline` from its port `port`. The caller checks that the link is allowed.
    Link { pipeline: PipelineName, port: PortId },
    /// The number is taken, and what is sent to it is dropped.
    Down,
}

/// Which of an interface's frames enter the pipeline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Traffic {
    #[default]
    FromPort,
    /// Also what the node sends towards the port.
    Both,
}

/// Whether p4k may turn off an interface's offloads, such as GRO and TSO.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Offloads {
    /// Off where XDP, or a program of format 1, needs that.
    #[default]
    Auto,
    Keep,
    /// Off, and every GSO packet from or for the port is segmented.
    Disable,
}

impl Pipeline {
    /// A pipeline with no ports yet.
    pub fn new(artifact: Arc<Artifact>, state: PipelineState) -> Self {
        Self { program: Some(Program { artifact, state }), ..Self::default() }
    }
}

impl Port {
    /// Takes the frames that arrive on the interface.
    pub fn interface(name: impl Into<String>) -> Self {
        Self::Interface { name: name.into(), traffic: Traffic::FromPort, offloads: Offloads::Auto }
    }
}
