//! The node, ports and pods that a plan is for, and the queries through which objects read them.
//!
//! A resolved object keeps the queries that it made, with their answers. It is resolved again only when one of
//! those answers changes, so a new pod costs nothing for the objects that do not select it.

use std::collections::HashMap;
use std::sync::Arc;

use p4k_artifact::PortId;
use p4k_crds::LabelSelector;

use crate::service_answers::ServiceAnswers;
use crate::subjects::{Selection, Subject, SubjectFinder, Subjects};
use crate::{Cluster, HostAccess, Node, Pod, Ports};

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
    Subjects(Selection),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Selected(bool),
    /// The node, without its name and labels.
    Addresses(Node),
    HostAccess(HostAccess),
    /// `None` for a port that has no number on this node.
    Port(Option<PortId>),
    UnknownPort {
        valid_names: Vec<String>,
    },
    Subjects(Subjects),
}

impl Answer {
    pub fn subjects(&self) -> &[Subject] {
        match self {
            Self::Subjects(subjects) => &subjects.all,
            _ => &[],
        }
    }
}

/// Answers each query once, however many objects make it.
pub struct QueryCache<'a> {
    context: PlanContext<'a>,
    cluster: &'a Cluster,
    host_access: HostAccess,
    /// From the last plan.
    earlier: ServiceAnswers,
    answers: HashMap<Query, Arc<Answer>>,
}

impl<'a> QueryCache<'a> {
    pub fn new(
        context: PlanContext<'a>,
        cluster: &'a Cluster,
        host_access: HostAccess,
        earlier: ServiceAnswers,
    ) -> Self {
        Self { context, cluster, host_access, earlier, answers: HashMap::new() }
    }

    pub fn ask(&mut self, query: &Query) -> Arc<Answer> {
        if let Some(answer) = self.answers.get(query) {
            return answer.clone();
        }

        let corrected = self.earlier.corrected(&self.finder(), query);
        let answer =
            corrected.unwrap_or_else(|| Arc::new(self.context.answer(query, self.cluster, self.host_access)));
        self.answers.insert(query.clone(), answer.clone());
        answer
    }

    /// What the next plan can start from.
    pub fn finish(self) -> ServiceAnswers {
        ServiceAnswers::keep(&self.finder(), self.answers)
    }

    fn finder(&self) -> SubjectFinder<'a> {
        SubjectFinder { context: self.context, cluster: self.cluster }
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
    fn answer(&self, query: &Query, cluster: &Cluster, host_access: HostAccess) -> Answer {
        match query {
            Query::NodeSelected(selector) => {
                Answer::Selected(self.node.is_some_and(|node| selector.matches(&node.labels)))
            }
            Query::NodeAddresses => {
                let addresses = |node: &Node| Node {
                    ips: node.ips.clone(),
                    pod_cidrs: node.pod_cidrs.clone(),
                    ..Node::default()
                };
                Answer::Addresses(self.node.map(addresses).unwrap_or_default())
            }
            Query::HostAccess => Answer::HostAccess(host_access),
            Query::Port(name) => match self.ports.by_name.get(name) {
                Some(id) => Answer::Port(*id),
                None => Answer::UnknownPort { valid_names: self.ports.by_name.keys().cloned().collect() },
            },
            Query::Subjects(selection) => {
                Answer::Subjects(SubjectFinder { context: *self, cluster }.find(selection))
            }
        }
    }
}
