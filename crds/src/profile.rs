//! `ActionProfile`: the members and groups that entries point to.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    ForEachEndpoint, ForEachNode, ForEachPod, ForEachService, LabelSelector, Number, Scalars, Status,
    group_id,
};

/// Members of an action profile, and groups of an action selector.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "p4k.dev", version = "v1alpha1", kind = "ActionProfile", namespaced)]
#[kube(plural = "actionprofiles", shortname = "p4ap", category = "p4k", status = "Status")]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ActionProfileSpec {
    /// The P4Pipeline to configure, in the same namespace.
    pub pipeline: String,
    /// The action profile or selector, by its full name or an unambiguous dotted suffix.
    pub profile: String,
    /// The nodes that this applies on. Absent means every node that runs the pipeline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// Actions that entries and groups refer to by id.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<ActionProfileMember>,
    /// Sets of members that the selector chooses from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<Group>,
}

/// An action with its parameters.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ActionProfileMember {
    /// The member's id, from 0 to 2147483647.
    pub id: Number,
    /// The action, by its full name or an unambiguous dotted suffix.
    pub action: String,
    /// A value for each of the action's parameters.
    #[serde(default, skip_serializing_if = "Scalars::is_empty")]
    pub params: Scalars,
}

#[deprecated(note = "renamed to `ActionProfileMember`")]
pub type Member = ActionProfileMember;

/// A group. One with no members runs the table's empty-group action.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Group {
    /// The group's id, from 0 to 2147483647, or `$(service.id)`.
    #[serde(with = "group_id")]
    #[schemars(with = "Number")]
    pub id: Number,
    /// Its members.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<GroupMember>,
    /// Makes one group for each port of each selected Service. Its id must be `$(service.id)`, and its members may
    /// use `forEachEndpoint`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_each_service: Option<ForEachService>,
}

/// A member of the group. Set `member` or `action`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct GroupMember {
    /// The id of a member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<Number>,
    /// An action for this group alone, which needs no id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action: Option<String>,
    /// A value for each of the action's parameters.
    #[serde(default, skip_serializing_if = "Scalars::is_empty")]
    pub params: Scalars,
    /// Its share of the group's flows, from 1 to 65535. The default is 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<Number>,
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
