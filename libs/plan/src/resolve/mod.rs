//! Resolves one object against a program and a node, without regard to other objects.

mod action;
mod budget;
mod cells;
mod content;
mod entry;
mod entry_list;
mod lookup;
mod loops;
mod memo;
mod profile;
mod references;
mod replication;
mod resolver;
mod table;
mod values;

use std::sync::{Arc, Mutex};

use p4k_artifact::Interface;
use p4k_crds::{Kind, Object};

pub use self::budget::ExpansionBudget;
pub use self::content::{
    Content, KeyedEntry, MAX_GIVEN_ID, ProfileContent, TableContent, WeightedTarget, without,
};
use self::memo::Memo;
use self::resolver::Resolver;
use crate::context::{Answer, Query, QueryCache};
use crate::subjects::Selection;
use crate::{Problem, spec};

/// One version of an object as it is on one node, with all that this depends on.
#[derive(Debug)]
pub struct Resolution {
    pub object: Arc<Object>,
    pub outcome: Result<Resolved, Problem>,
    answers: Box<[(Query, Arc<Answer>)]>,
    /// The budget as this object left it.
    budget: ExpansionBudget,
    /// The next resolution of the same version takes it over.
    memo: Mutex<Memo>,
}

#[derive(Debug)]
pub struct Resolved {
    content: Content,
    /// Whether its `nodeSelector` selects the node.
    applies: bool,
    skipped: Option<Box<Problem>>,
}

impl Resolution {
    pub fn new(
        object: Arc<Object>,
        interface: &Interface,
        queries: &mut QueryCache,
        budget: ExpansionBudget,
        memo: Memo,
    ) -> Self {
        let mut resolver = Resolver::new(interface, queries, budget, memo);
        let content = resolve(&mut resolver, &object);

        let Resolver { queries, applies, skipped, budget, memo, .. } = resolver;
        let skipped = skipped.filter(|_| applies).map(Box::new);
        let outcome = content.map(|content| Resolved { content, applies, skipped });

        Self { object, outcome, answers: queries.into_answers(), budget, memo: Mutex::new(memo) }
    }

    /// Returns `None` if the object is invalid, or is for other nodes.
    pub fn content(&self) -> Option<&Content> {
        let resolved = self.outcome.as_ref().ok()?;
        resolved.applies.then_some(&resolved.content)
    }

    /// Why a part of the object is left out on this node.
    pub fn skipped(&self) -> Option<&Problem> {
        self.outcome.as_ref().ok()?.skipped.as_deref()
    }

    pub fn depends_on_context(&self) -> bool {
        !self.answers.is_empty()
    }

    /// Whether it asks for more than the ports that have a number everywhere.
    pub fn depends_on_node(&self) -> bool {
        let is_fixed = |answer: &Answer| matches!(answer, Answer::Port(Some(_)) | Answer::HostAccess(_));
        !self.answers.iter().all(|(_, answer)| is_fixed(answer))
    }

    pub fn selects_namespaces(&self) -> bool {
        self.answers.iter().any(|(query, _)| match query {
            Query::Subjects(Selection::Pods { each, .. }) => each.namespace_selector.is_some(),
            Query::Subjects(Selection::PolicyRules(_)) => true,
            _ => false,
        })
    }

    /// What is left of `budget` after this object.
    pub fn charge(&self, budget: ExpansionBudget) -> ExpansionBudget {
        budget.after(self.budget)
    }

    /// Whether resolving the object now would give this same result.
    pub fn is_current(&self, queries: &mut QueryCache, budget: ExpansionBudget) -> bool {
        self.budget.gives_same_result_as(budget)
            && self.answers.iter().all(|(query, answer)| queries.ask(query) == *answer)
    }

    /// What each subject resolved to, if nothing but the subjects has changed since.
    pub fn take_memo(&self, queries: &mut QueryCache) -> Memo {
        let mut others = self.answers.iter().filter(|(query, _)| !matches!(query, Query::Subjects(_)));
        let is_valid = others.all(|(query, answer)| queries.ask(query) == *answer);

        match self.memo.lock() {
            Ok(mut memo) if is_valid => std::mem::take(&mut memo),
            _ => Memo::default(),
        }
    }
}

fn resolve(resolver: &mut Resolver, object: &Object) -> Result<Content, Problem> {
    let owner = || object.to_string().into();

    match object.kind {
        Kind::TableEntry => resolver.table_entry(&spec::parse(object)?, owner()).map(Content::Table),
        Kind::ValueSet => resolver.value_set(&spec::parse(object)?, owner()).map(Content::Table),
        Kind::ActionProfile => resolver.profile(&spec::parse(object)?).map(Content::Profile),
        Kind::Meter => resolver.meter(&spec::parse(object)?),
        Kind::Register => resolver.register(&spec::parse(object)?),
        Kind::CloneSession => resolver.clone_session(&spec::parse(object)?),
        Kind::MulticastGroup => resolver.multicast_group(&spec::parse(object)?),
        Kind::P4Pipeline => Err(Problem::invalid("kind", "a P4Pipeline does not configure another")),
    }
}
