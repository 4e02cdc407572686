//! `TableEntry` and `ValueSet`: what keys match.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    ForEachEndpoint, ForEachNode, ForEachPod, ForEachPolicyRule, ForEachRoute, ForEachService, LabelSelector,
    Number, Rates, Scalar, Scalars, Status, group_id,
};

/// Entries of one table. A change to the object takes effect on each node all at once.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "p4k.dev", version = "v1alpha1", kind = "TableEntry", namespaced)]
#[kube(plural = "tableentries", shortname = "p4te", category = "p4k", status = "Status")]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TableEntrySpec {
    /// The P4Pipeline to configure, in the same namespace.
    pub pipeline: String,
    /// The table, by its full name or an unambiguous dotted suffix.
    pub table: String,
    /// The nodes that this applies on. Absent means every node that runs the pipeline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// What runs when no entry matches, in place of the program's default action.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default: Option<DefaultAction>,
    /// The entries: one, or thousands.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub entries: Vec<Entry>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct DefaultAction {
    /// The action, by its full name or an unambiguous dotted suffix.
    pub action: String,
    /// A value for each of the action's parameters.
    #[serde(default, skip_serializing_if = "Scalars::is_empty")]
    pub params: Scalars,
    /// The rates of the table's direct meter on a miss.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meter: Option<Rates>,
}

/// An entry. Set `action`, or in a table with an action profile, `member` or `group`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Entry {
    /// What each key must be: `value`, `value/prefix`, `value&&&mask`, `low..high` or `_`. A key that is left
    /// out matches anything, unless it is exact.
    #[serde(default, skip_serializing_if = "Scalars::is_empty")]
    pub r#match: Scalars,
    /// Among matching entries the higher wins. The default is 0. Only tables with a ternary, optional or range
    /// key use it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<Number>,
    /// The action, by its full name or an unambiguous dotted suffix.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action: Option<String>,
    /// A value for each of the action's parameters.
    #[serde(default, skip_serializing_if = "Scalars::is_empty")]
    pub params: Scalars,
    /// The id of the ActionProfile member to run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<Number>,
    /// The id of the ActionProfile group to choose a member from, or `$(service.id)`.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "group_id::optional")]
    #[schemars(with = "Option<Number>")]
    pub group: Option<Number>,
    /// The rates of the table's direct meter for this entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meter: Option<Rates>,
    /// How long the entry may go without a hit before it is reported as idle, such as `30s` or `500ms`. The
    /// table needs `psa_idle_timeout`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_timeout: Option<String>,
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
    /// Repeats this once for each `hostPort` of each selected pod that is attached on this node. It may use the
    /// `$(hostPort.…)` and `$(pod.…)` references.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_host_port: Option<ForEachPod>,
    /// Repeats this once for each of the node's routes, whose `$(route.…)` references it may use. Only the
    /// namespaces in the chart's `hostAccess.namespaces` may use it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_route: Option<ForEachRoute>,
    /// Repeats this once for each rule that NetworkPolicies give the pipeline's pods on this node. It may use the
    /// `$(rule.…)` references. Only the namespaces in the chart's `hostAccess.namespaces` may use it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_policy_rule: Option<ForEachPolicyRule>,
}

/// Members of a parser's `value_set`.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "p4k.dev", version = "v1alpha1", kind = "ValueSet", namespaced)]
#[kube(plural = "valuesets", shortname = "p4vs", category = "p4k", status = "Status")]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ValueSetSpec {
    /// The P4Pipeline to configure, in the same namespace.
    pub pipeline: String,
    /// The value set, by its full name or an unambiguous dotted suffix.
    pub value_set: String,
    /// The nodes that this applies on. Absent means every node that runs the pipeline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// The members.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<ValueSetMember>,
}

/// A member. Set `value` or `match`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ValueSetMember {
    /// For a set of one field: `value`, `value/prefix` or `value&&&mask`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<Scalar>,
    /// For a set of several fields: what each must be. A field that is left out matches anything.
    #[serde(default, skip_serializing_if = "Scalars::is_empty")]
    pub r#match: Scalars,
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
