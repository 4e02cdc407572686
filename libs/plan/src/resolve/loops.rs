//! Reads an item's `forEach…` fields, and checks that they go together.

use p4k_crds::{
    self as crds, ForEachEndpoint, ForEachNode, ForEachPod, ForEachPolicyRule, ForEachRoute, ForEachService,
    LabelSelector,
};

use crate::Problem;
use crate::spec::check_selector;
use crate::subjects::Selection;

#[derive(Clone, Copy, Default)]
pub struct Loops<'a> {
    pub pod: Option<&'a ForEachPod>,
    pub node: Option<&'a ForEachNode>,
    pub service: Option<&'a ForEachService>,
    pub endpoint: Option<&'a ForEachEndpoint>,
    pub host_port: Option<&'a ForEachPod>,
    pub route: Option<&'a ForEachRoute>,
    pub policy_rule: Option<&'a ForEachPolicyRule>,
}

/// An item that can be repeated.
pub trait Repeatable {
    fn loops(&self) -> Loops<'_>;
}

macro_rules! repeatable {
    ($item:ty $(, $loop:ident: $field:ident)*) => {
        impl Repeatable for $item {
            fn loops(&self) -> Loops<'_> {
                let common = Loops {
                    pod: self.for_each_pod.as_ref(),
                    node: self.for_each_node.as_ref(),
                    service: self.for_each_service.as_ref(),
                    endpoint: self.for_each_endpoint.as_ref(),
                    ..Loops::default()
                };
                Loops { $($loop: self.$field.as_ref(),)* ..common }
            }
        }
    };
}

repeatable!(crds::Entry, host_port: for_each_host_port, route: for_each_route, policy_rule: for_each_policy_rule);
repeatable!(crds::ValueSetMember);
repeatable!(crds::GroupMember);
repeatable!(crds::MeterCell);
repeatable!(crds::RegisterCell);
repeatable!(crds::Replica);

impl Loops<'_> {
    pub fn is_empty(&self) -> bool {
        self.endpoint.is_none() && self.selections().next().is_none()
    }

    /// What the item is repeated for, if anything.
    pub fn selection(&self) -> Result<Option<Selection>, Problem> {
        let mut selections = self.selections();
        let first = selections.next();

        if let Some((first, second)) = first.as_ref().zip(selections.next()) {
            return Err(Problem::invalid(second.field(), format!("it cannot go with {}", first.field())));
        }
        if self.endpoint.is_some() && self.service.is_none() {
            return Err(Problem::invalid("forEachEndpoint", "it needs forEachService"));
        }

        first.as_ref().map(Selection::check).transpose()?;
        Ok(first)
    }

    fn selections(&self) -> impl Iterator<Item = Selection> {
        let services = self.service.map(|each| match self.endpoint {
            Some(endpoints) => Selection::Endpoints(each.clone(), endpoints.clone()),
            None => Selection::Services { each: each.clone(), with_endpoints: false },
        });

        let all = [
            self.pod.map(|each| Selection::Pods { each: each.clone(), attached_only: false }),
            self.node.cloned().map(Selection::Nodes),
            services,
            self.host_port.cloned().map(Selection::HostPorts),
            self.route.map(|each| Selection::Routes(each.r#type)),
            self.policy_rule.map(|each| Selection::PolicyRules(each.verdict)),
        ];
        all.into_iter().flatten()
    }
}

impl Selection {
    /// The spec's field that asks for it.
    pub(super) fn field(&self) -> &'static str {
        match self {
            Self::Pods { .. } => "forEachPod",
            Self::HostPorts(_) => "forEachHostPort",
            Self::Nodes(_) => "forEachNode",
            Self::Services { .. } | Self::Endpoints(..) => "forEachService",
            Self::Routes(_) => "forEachRoute",
            Self::PolicyRules(_) => "forEachPolicyRule",
        }
    }

    /// The field that reaches beyond the pipeline's namespace, if one does.
    pub(super) fn field_needing_host_access(&self) -> Option<String> {
        match self {
            Self::Routes(_) | Self::PolicyRules(_) => Some(self.field().into()),
            _ => self.namespace_selector().map(|_| format!("{}.namespaceSelector", self.field())),
        }
    }

    fn check(&self) -> Result<(), Problem> {
        let labels = match self {
            Self::Pods { each, .. } | Self::HostPorts(each) => Some(each.pod_selector()),
            Self::Nodes(each) => Some(each.selector()),
            Self::Services { each, .. } | Self::Endpoints(each, _) => Some(each.selector()),
            Self::Routes(_) | Self::PolicyRules(_) => None,
        };

        check_selector(self.field(), labels.as_ref())?;
        check_selector("namespaceSelector", self.namespace_selector())
            .map_err(|problem| problem.under(self.field()))
    }

    fn namespace_selector(&self) -> Option<&LabelSelector> {
        match self {
            Self::Pods { each, .. } | Self::HostPorts(each) => each.namespace_selector.as_ref(),
            Self::Services { each, .. } | Self::Endpoints(each, _) => each.namespace_selector.as_ref(),
            Self::Nodes(_) | Self::Routes(_) | Self::PolicyRules(_) => None,
        }
    }
}
