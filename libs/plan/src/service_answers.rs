//! Keeps the answers to queries about Services from one plan to the next, and corrects only the Services that
//! have changed.
//!
//! An answer lists its subjects in the order of their Services' names, so those of one Service lie together:
//!
//! ```text
//! kept       a:http  b:http b:dns  c:http
//! b changes          b:http
//! corrected  a:http  b:http        c:http
//! ```

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use p4k_crds::{Labels, ServicePart};

use crate::cluster::Position;
use crate::context::{Answer, Query};
use crate::subjects::{Selection, Subject, SubjectFinder, Subjects};
use crate::{Node, ObjectName};

#[derive(Debug, Default)]
pub struct ServiceAnswers {
    answers: HashMap<Query, Arc<Answer>>,
    position: Position,
    /// All else that the answers depend on.
    namespace: String,
    namespaces: BTreeMap<String, Arc<Labels>>,
    node: Option<Node>,
}

impl ServiceAnswers {
    /// Keeps those of a plan's `answers` that are about Services.
    pub fn keep(finder: &SubjectFinder, mut answers: HashMap<Query, Arc<Answer>>) -> Self {
        answers
            .retain(|query, _| matches!(query, Query::Subjects(selection) if selection.services().is_some()));

        Self {
            position: finder.cluster.services.change_log().end(),
            namespace: finder.namespace().into(),
            namespaces: if answers.is_empty() { BTreeMap::new() } else { finder.cluster.namespaces.clone() },
            node: finder.context.node.cloned(),
            answers,
        }
    }

    /// The present answer to `query`, if that takes less than finding it anew.
    pub fn corrected(&self, finder: &SubjectFinder, query: &Query) -> Option<Arc<Answer>> {
        let kept = self.answers.get(query)?;
        let Query::Subjects(selection) = query else { return None };

        let is_same_context = self.namespace == finder.namespace()
            && self.namespaces == finder.cluster.namespaces
            && self.node.as_ref() == finder.context.node;
        let changed =
            finder.cluster.services.change_log().since(&self.position).filter(|_| is_same_context)?;

        correct(finder, selection, kept, &changed)
    }
}

fn correct(
    finder: &SubjectFinder,
    selection: &Selection,
    kept: &Arc<Answer>,
    changed: &BTreeSet<&ObjectName>,
) -> Option<Arc<Answer>> {
    let old = kept.subjects();
    let present = |name: &ObjectName| finder.service_subjects(selection, finder.cluster.services.get(name));

    // These are in order of age, so a change to them may move any.
    if selection.services()?.per == ServicePart::ExternalAddress {
        let is_same = |&name: &&ObjectName| {
            old.iter().filter(|subject| subject.service() == Some(name)).eq(&present(name))
        };
        return changed.iter().all(is_same).then(|| kept.clone());
    }

    let mut replacements = Vec::new();
    for &name in changed {
        let start = old.partition_point(|subject| subject.service() < Some(name));
        let end = old.partition_point(|subject| subject.service() <= Some(name));
        let subjects = present(name);

        if old[start..end] != subjects {
            replacements.push((start..end, subjects));
        }
    }
    if replacements.is_empty() {
        return Some(kept.clone());
    }

    let mut all: Vec<Subject> = Vec::with_capacity(old.len() + 1);
    let mut copied = 0;
    for (range, subjects) in replacements {
        all.extend_from_slice(&old[copied..range.start]);
        all.extend(subjects);
        copied = range.end;
    }
    all.extend_from_slice(&old[copied..]);

    Some(Arc::new(Answer::Subjects(Subjects { all, is_cut: false })))
}
