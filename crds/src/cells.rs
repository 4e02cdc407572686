//! `Meter` and `Register`: settings for the cells of an indexed extern.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    ForEachEndpoint, ForEachNode, ForEachPod, ForEachService, LabelSelector, Number, Scalar, Scalars, Status,
};

/// The rates of an indexed meter. A cell without rates marks every packet green.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "p4k.dev", version = "v1alpha1", kind = "Meter", namespaced)]
#[kube(plural = "meters", shortname = "p4m", category = "p4k", status = "Status")]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct MeterSpec {
    /// The P4Pipeline to configure, in the same namespace.
    pub pipeline: String,
    /// The meter, by its full name or an unambiguous dotted suffix.
    pub meter: String,
    /// The nodes that this applies on. Absent means every node that runs the pipeline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// The rates of every cell that has none of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default: Option<Rates>,
    /// The rates of single cells.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cells: Vec<MeterCell>,
}

/// The rates of one cell.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct MeterCell {
    /// The cell's index: a number, `$(port.NAME)` or `$(pod.port)`.
    pub index: Scalar,
    /// Its rates.
    pub rates: Rates,
    /// Repeats this once for each selected pod of the namespace, whose `$(pod.ip)`, `$(pod.ipv6)`, `$(pod.mac)`
    /// and `$(pod.port)` it may use. With `mac` or `port` it covers the pods attached on each node, otherwise
    /// those of the whole cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_pod: Option<ForEachPod>,
    /// Repeats this once for each selected node, whose `$(peer.…)` references it may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_node: Option<ForEachNode>,
    /// Repeats this once for each port of each selected Service, whose `$(service.…)` references it may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_service: Option<ForEachService>,
    /// Within `forEachService`, repeats this once for each endpoint, whose `$(endpoint.…)` references it may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_endpoint: Option<ForEachEndpoint>,
}

/// The parameters of RFC 2698's two-rate marker, in the meter's unit: bytes or packets.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Rates {
    /// Traffic above this many units a second is yellow.
    pub committed_rate: Number,
    /// How many units may exceed the committed rate at once.
    pub committed_burst: Number,
    /// Traffic above this many units a second is red. The default is `committedRate`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_rate: Option<Number>,
    /// How many units may exceed the peak rate at once. The default is `committedBurst`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_burst: Option<Number>,
}

/// Initial values of a register. Each is written when it appears or changes; the program owns the cell from then on.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "p4k.dev", version = "v1alpha1", kind = "Register", namespaced)]
#[kube(plural = "registers", shortname = "p4r", category = "p4k", status = "Status")]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct RegisterSpec {
    /// The P4Pipeline to configure, in the same namespace.
    pub pipeline: String,
    /// The register, by its full name or an unambiguous dotted suffix.
    pub register: String,
    /// The nodes that this applies on. Absent means every node that runs the pipeline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// The value of every cell that has none of its own. Set `value` or `fields`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default: Option<RegisterValue>,
    /// The values of single cells.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cells: Vec<RegisterCell>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct RegisterValue {
    /// The value, for a register of one field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<Scalar>,
    /// Values by field, for a register of structs. A field that is left out has the program's initial value.
    #[serde(default, skip_serializing_if = "Scalars::is_empty")]
    pub fields: Scalars,
}

/// The value of one cell. Set `value` or `fields`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct RegisterCell {
    /// The cell's index: a number, `$(port.NAME)` or `$(pod.port)`.
    pub index: Scalar,
    /// The value, for a register of one field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<Scalar>,
    /// Values by field, for a register of structs. A field that is left out has the program's initial value.
    #[serde(default, skip_serializing_if = "Scalars::is_empty")]
    pub fields: Scalars,
    /// Repeats this once for each selected pod of the namespace, whose `$(pod.ip)`, `$(pod.ipv6)`, `$(pod.mac)`
    /// and `$(pod.port)` it may use. With `mac` or `port` it covers the pods attached on each node, otherwise
    /// those of the whole cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_pod: Option<ForEachPod>,
    /// Repeats this once for each selected node, whose `$(peer.…)` references it may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_node: Option<ForEachNode>,
    /// Repeats this once for each port of each selected Service, whose `$(service.…)` references it may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_service: Option<ForEachService>,
    /// Within `forEachService`, repeats this once for each endpoint, whose `$(endpoint.…)` references it may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_endpoint: Option<ForEachEndpoint>,
}
