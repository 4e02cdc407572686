//! The node, ports and pods that a plan is for, and the queries through which objects read them.
//!
//! A resolved object keeps the queries that it made, with their answers. It is resolved again only when one of
//! those answers changes, so a new pod costs nothing for the objects that do not select it.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use p4k_artifact::PortId;
use p4k_crds::{ForEachPod, LabelSelector};

use crate::namespaces::is_in_selected_namespace;
use crate::{HostAccess, Node, Pod, Ports};

/// The node, ports and pods that a plan is for.
#[derive(Clone, Copy, Debug)]
pub struct PlanContext<'a> {
    /// `None` validates for no node in particular: objects with a `nodeSelector` are checked, and left out.
    pub node: Option<&'a Node>,
    pub ports: &'a Ports,
    /// The cluster's pods. Without a `namespaceSelector`, only those in the pipeline's namespace count.
    pub pods: &'a [&'a Pod],
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Query {
    NodeSelected(LabelSelector),
    NodeAddresses,
    HostAccess,
    Port(String),
    /// With `attached_only`, just the pods that have a port on this node.
    Pods {
        each: ForEachPod,
        attached_only: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Selected(bool),
    Addresses(Vec<IpAddr>),
    HostAccess(HostAccess),
    /// `None` for a port that has no number on this node.
    Port(Option<PortId>),
    UnknownPort {
        valid_names: Vec<String>,
    },
    Pods(Vec<PodValues>),
}

/// What the `$(pod.…)` references are for one pod.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PodValues {
    pub ipv4: Option<IpAddr>,
    pub ipv6: Option<IpAddr>,
    /// Its port and its MAC address.
    pub attachment: Option<(PortId, [u8; 6])>,
}

/// Answers each query once, however many objects make it.
pub struct QueryCache<'a> {
    context: PlanContext<'a>,
    host_access: HostAccess,
    answers: HashMap<Query, Arc<Answer>>,
}

impl<'a> QueryCache<'a> {
    pub fn new(context: PlanContext<'a>, host_access: HostAccess) -> Self {
        Self { context, host_access, answers: HashMap::new() }
    }

    pub fn ask(&mut self, query: &Query) -> Arc<Answer> {
        if let Some(answer) = self.answers.get(query) {
            return answer.clone();
        }

        let answer = Arc::new(self.context.answer(query, self.host_access));
        self.answers.insert(query.clone(), answer.clone());
        answer
    }
}

/// Records the queries that one object makes.
pub struct QueryRecorder<'a, 'context> {
    cache: &'a mut QueryCache<'context>,
    answers: HashMap<Query, Arc<Answer>>,
}

impl<'a, 'context> QueryRecorder<'a, 'context> {
    pub fn new(cache: &'a mut QueryCache<'context>) -> Self {
        Self { cache, answers: HashMap::new() }
    }

    /// The pipeline's namespace.
    pub fn namespace(&self) -> &str {
        &self.cache.context.ports.pipeline.namespace
    }

    pub fn ask(&mut self, query: Query) -> Arc<Answer> {
        self.answers.entry(query).or_insert_with_key(|query| self.cache.ask(query)).clone()
    }

    pub fn into_answers(self) -> Box<[(Query, Arc<Answer>)]> {
        self.answers.into_iter().collect()
    }
}

impl PlanContext<'_> {
    fn answer(&self, query: &Query, host_access: HostAccess) -> Answer {
        match query {
            Query::NodeSelected(selector) => {
                Answer::Selected(self.node.is_some_and(|node| selector.matches(&node.labels)))
            }
            Query::NodeAddresses => {
                Answer::Addresses(self.node.map(|node| node.ips.clone()).unwrap_or_default())
            }
            Query::HostAccess => Answer::HostAccess(host_access),
            Query::Port(name) => match self.ports.by_name.get(name) {
                Some(id) => Answer::Port(*id),
                None => Answer::UnknownPort { valid_names: self.ports.by_name.keys().cloned().collect() },
            },
            Query::Pods { each, attached_only } => Answer::Pods(self.selected_pods(each, *attached_only)),
        }
    }

    fn selected_pods(&self, each: &ForEachPod, attached_only: bool) -> Vec<PodValues> {
        let selector = each.pod_selector();
        let is_selected = |pod: &&Pod| {
            is_in_selected_namespace(&self.ports.pipeline.namespace, each.namespace_selector.as_ref(), pod)
                && selector.matches(&pod.labels)
                && (!each.ready || pod.ready && !pod.terminating)
        };

        let mut pods: Vec<&Pod> = self.pods.iter().copied().filter(is_selected).collect();
        pods.sort_by_key(|pod| pod.precedence());

        pods.into_iter()
            .filter_map(|pod| self.pod_values(pod, attached_only))
            .filter(|values| *values != PodValues::default())
            .collect()
    }

    fn pod_values(&self, pod: &Pod, attached_only: bool) -> Option<PodValues> {
        let bound = if attached_only { Some(self.ports.by_pod.get(&pod.uid)?) } else { None };
        let position = bound.map_or(0, |bound| bound.attachment);
        let attachment = pod.attachments.get(position);

        // For the primary interface the pod's status comes first, since all nodes see the same there. The
        // interface's own addresses fill in until the status has any.
        let local = attachment.map_or(&[][..], |attachment| &attachment.ips);
        let ips = if position == 0 { pod.ips.iter().chain(local) } else { local.iter().chain(&pod.ips) };

        Some(PodValues {
            ipv4: ips.clone().copied().find(IpAddr::is_ipv4),
            ipv6: ips.copied().find(IpAddr::is_ipv6),
            attachment: bound.zip(attachment).map(|(bound, attachment)| (bound.id, attachment.mac)),
        })
    }
}
