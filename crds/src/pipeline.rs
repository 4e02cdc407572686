//! `P4Pipeline`: a program, and the ports that it runs on.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{LabelSelector, Number, PipelineStatus, Scalar, Scalars};

/// A P4 program, and the ports that it runs on.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "p4k.dev", version = "v1alpha1", kind = "P4Pipeline", namespaced)]
#[kube(plural = "p4pipelines", shortname = "p4p", category = "p4k", status = "PipelineStatus")]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct P4PipelineSpec {
    /// The program. Set `inline` or `configMap`, or outside a cluster `file`.
    pub source: Source,
    /// Where the program runs. `Auto`, the default, takes TC on pod interfaces, and native XDP on host
    /// interfaces that offer it.
    #[serde(default)]
    pub mode: Mode,
    /// How XDP hands a frame to TC for replication. `Auto`, the default, takes the best way that the kernel has.
    #[serde(default)]
    pub xdp2tc: Xdp2Tc,
    /// The nodes that run the pipeline. Absent means every node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// The order among pipelines on one interface, lowest first; ties go by namespace and name. The default is 0.
    #[serde(default)]
    pub priority: Number,
    /// `Enforce`, the default, does what the program says. `Audit` runs the program with its counters and logs,
    /// reports what it would have dropped or changed, and passes each frame on as it came.
    // The default is left out, so that it changes no revision's id and earlier agents read the release.
    #[serde(default, skip_serializing_if = "Enforcement::is_default")]
    pub enforcement: Enforcement,
    /// The interfaces and links that the program receives from and sends to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ports: Vec<Port>,
    /// How a change moves across nodes. Absent means all nodes at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollout: Option<Rollout>,
    /// Access for a P4Runtime controller.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub p4runtime: Option<P4Runtime>,
    /// What to export to Prometheus besides the packets, bytes and drops that every pipeline has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metrics: Option<Metrics>,
}

impl P4PipelineSpec {
    pub fn selects_pods(&self) -> bool {
        self.ports.iter().any(Port::selects_pods)
    }

    /// Whether a port selects pods by their namespaces.
    pub fn is_platform(&self) -> bool {
        self.ports.iter().any(|port| port.namespace_selector.is_some())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Source {
    /// The program's text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub inline: Option<String>,
    /// A ConfigMap in the same namespace that holds the program. Its other keys are the include files.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config_map: Option<ConfigMapSource>,
    /// The path of the program, from the manifest's folder. Only `p4k run` and the other commands that read
    /// manifests from disk can use it; a cluster refuses it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    /// Preprocessor macros, as `-D NAME=VALUE` defines them.
    #[serde(default, skip_serializing_if = "Scalars::is_empty")]
    pub defines: Scalars,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ConfigMapSource {
    /// The ConfigMap's name.
    pub name: String,
    /// The key of the main file. It may be left out if only one key ends in `.p4`, or one is `main.p4`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub main: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    #[default]
    Auto,
    #[serde(rename = "TC")]
    Tc,
    #[serde(rename = "XDP")]
    Xdp,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Xdp2Tc {
    #[default]
    Auto,
    Meta,
    Head,
    CpuMap,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Enforcement {
    #[default]
    Enforce,
    Audit,
}

impl Enforcement {
    fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

/// A port. Set one of `podSelector`, `hostInterface` and `link`; a `namespaceSelector` can replace `podSelector`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Port {
    /// Unique in the pipeline; entries refer to the port as `$(port.NAME)`. A port named `cpu` gets the frames
    /// that the program sends to the CPU port.
    pub name: String,
    /// The port's number in the program. Without it, each interface gets a free number from 1 up. With it, a
    /// `podSelector` must select at most one pod on each node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<Number>,
    /// The pods to attach to, in this namespace or in those of `namespaceSelector`. Host-network pods and p4k's
    /// own are never selected. A pod that several ports select belongs to the first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod_selector: Option<LabelSelector>,
    /// The namespaces whose pods to attach to, in place of this one; without a `podSelector`, all their pods.
    /// It makes this a platform pipeline, which runs between the tenants' pipelines and the pod network. Only the
    /// namespaces in the chart's `hostAccess.namespaces` may use it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<LabelSelector>,
    /// The one interface of each selected pod to attach to, such as `net1`. Absent means all of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod_interface: Option<String>,
    /// Interfaces of the node: a name, a pattern with `*` such as `en*`, `$(defaultRoute)` for those that carry the
    /// default route, or `$(nodeIP)` for those that have the node's addresses. If it matches several, the first by
    /// name gets the port's `id`. Only the namespaces in the chart's `hostAccess.namespaces` may use it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host_interface: Option<String>,
    /// A port of another pipeline on the same node, which must link back to this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link: Option<Link>,
    /// `FromPort` runs the program on what arrives from the port. `Both` adds what the node sends towards it.
    /// The default is `Both` for pods and `FromPort` for host interfaces.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub traffic: Option<Traffic>,
    /// Checksum and segmentation offloads. `Auto`, the default, turns them off only for XDP; `Keep` never does
    /// and `Disable` always does. With any of them, the program sees frames as they are on the wire.
    #[serde(default)]
    pub offloads: Offloads,
}

impl Port {
    pub fn selects_pods(&self) -> bool {
        self.pod_selector.is_some() || self.namespace_selector.is_some()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Link {
    /// The other pipeline's namespace. The default is this one's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace: Option<String>,
    /// The other pipeline's name.
    pub pipeline: String,
    /// The name of its port.
    pub port: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Traffic {
    #[default]
    FromPort,
    Both,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Offloads {
    #[default]
    Auto,
    Keep,
    Disable,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Rollout {
    /// How many nodes may be changing at once: a number, or a percentage of the selected nodes such as `25%`,
    /// rounded down to no less than one. The rollout halts at the first node that fails.
    #[schemars(with = "Number")]
    pub max_unavailable: Scalar,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct P4Runtime {
    /// Lets a controller drive this pipeline through the agent on each node.
    pub enabled: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Metrics {
    /// The P4 counters to export, each by its name or a dotted suffix.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub counters: Vec<String>,
    /// How many cells of these counters each node exports at most. The default is 256, and the limit 10,000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_series: Option<Number>,
}
