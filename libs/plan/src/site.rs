//! What an object may ask about where it is planned. It is resolved again only when one of its answers changes.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use p4k_artifact::PortId;
use p4k_crds::{ForEachPod, LabelSelector};

use crate::namespaces::is_within;
use crate::{HostAccess, Node, Pod, Ports};

/// The place that a plan is for.
#[derive(Clone, Copy, Debug)]
pub struct Site<'a> {
    /// `None` validates for no node in particular: objects with a `nodeSelector` are checked, and left out.
    pub node: Option<&'a Node>,
    pub ports: &'a Ports,
    /// The cluster's pods. Without a `namespaceSelector`, only those in the pipeline's namespace count.
    pub pods: &'a [&'a Pod],
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Question {
    NodeSelected(LabelSelector),
    NodeAddresses,
    HostAccess,
    Port(String),
    Pods { each: ForEachPod, attached: bool },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Selected(bool),
    Addresses(Vec<IpAddr>),
    HostAccess(HostAccess),
    Port(Option<PortId>),
    /// There is no such port, only these.
    OtherPorts(Vec<String>),
    Pods(Vec<PodValues>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PodValues {
    pub ipv4: Option<IpAddr>,
    pub ipv6: Option<IpAddr>,
    pub attachment: Option<(PortId, [u8; 6])>,
}

/// Answers each question once, however many objects ask it.
pub struct Oracle<'a> {
    site: Site<'a>,
    host_access: HostAccess,
    answers: HashMap<Question, Arc<Answer>>,
}

impl<'a> Oracle<'a> {
    pub fn new(site: Site<'a>, host_access: HostAccess) -> Self {
        Self { site, host_access, answers: HashMap::new() }
    }

    pub fn namespace(&self) -> &str {
        &self.site.ports.pipeline.namespace
    }

    pub fn ask(&mut self, question: &Question) -> Arc<Answer> {
        if let Some(answer) = self.answers.get(question) {
            return answer.clone();
        }
        let answer = Arc::new(self.site.answer(question, self.host_access));
        self.answers.insert(question.clone(), answer.clone());
        answer
    }
}

impl Site<'_> {
    fn answer(&self, question: &Question, host_access: HostAccess) -> Answer {
        match question {
            Question::NodeSelected(selector) => {
                Answer::Selected(self.node.is_some_and(|node| selector.matches(&node.labels)))
            }
            Question::NodeAddresses => {
                Answer::Addresses(self.node.map(|node| node.ips.clone()).unwrap_or_default())
            }
            Question::HostAccess => Answer::HostAccess(host_access),
            Question::Port(name) => match self.ports.by_name.get(name) {
                Some(id) => Answer::Port(*id),
                None => Answer::OtherPorts(self.ports.by_name.keys().cloned().collect()),
            },
            Question::Pods { each, attached } => {
                let selector = each.pod_selector();
                let selected = |pod: &&Pod| {
                    is_within(&self.ports.pipeline.namespace, each.namespace_selector.as_ref(), pod)
                        && selector.matches(&pod.labels)
                        && (!each.ready || pod.ready && !pod.terminating)
                };

                let mut pods: Vec<&Pod> = self.pods.iter().copied().filter(selected).collect();
                pods.sort_by_key(|pod| pod.seniority());
                let values = pods.into_iter().filter_map(|pod| self.values(pod, *attached));
                Answer::Pods(values.filter(|values| *values != PodValues::default()).collect())
            }
        }
    }

    fn values(&self, pod: &Pod, attached: bool) -> Option<PodValues> {
        let (port, at) = match attached {
            true => self.ports.by_pod.get(&pod.uid).map(|(port, at)| (Some(*port), *at))?,
            false => (None, 0),
        };
        let attachment = pod.attachments.get(at);
        // The status is what all nodes share; before it has addresses, the interface does.
        let local = attachment.map_or(&[][..], |attachment| &attachment.ips);
        let ips = if at > 0 { local.iter().chain(&pod.ips) } else { pod.ips.iter().chain(local) };
        Some(PodValues {
            ipv4: ips.clone().copied().find(IpAddr::is_ipv4),
            ipv6: ips.copied().find(IpAddr::is_ipv6),
            attachment: port.zip(attachment.map(|attachment| attachment.mac)),
        })
    }
}
