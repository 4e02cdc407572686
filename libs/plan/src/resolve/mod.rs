//! Resolves one object against a program and a node, without regard to other objects.

mod action;
mod budget;
mod cells;
mod content;
mod entry;
mod lookup;
mod profile;
mod references;
mod replication;
mod resolver;
mod table;

use std::sync::Arc;

use p4k_artifact::Interface;
use p4k_crds::{Kind, Object};

pub use self::budget::ExpansionBudget;
pub use self::content::{Content, KeyedEntry, MAX_GIVEN_ID, ProfileContent, TableContent, WeightedTarget};
use self::resolver::Resolver;
use crate::context::{Answer, Query, QueryCache};
use crate::{Problem, spec};

/// One version of an object as it is on one node, with all that this depends on.
#[derive(Debug)]
pub struct Resolution {
    pub object: Arc<Object>,
    pub outcome: Result<Resolved, Problem>,
    answers: Box<[(Query, Arc<Answer>)]>,
    /// The budget as this object left it.
    budget: ExpansionBudget,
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
    ) -> Self {
        let mut resolver = Resolver::new(interface, queries, budget);
        let content = resolve(&mut resolver, &object);

        let Resolver { queries, applies, skipped, budget, .. } = resolver;
        let skipped = skipped.filter(|_| applies).map(Box::new);
        let outcome = content.map(|content| Resolved { content, applies, skipped });

        Self { object, outcome, answers: queries.into_answers(), budget }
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

    pub fn selects_namespaces(&self) -> bool {
        self.answers.iter().any(|(query, _)| match query {
            Query::Pods { each, .. } => each.namespace_selector.is_some(),
            _ => false,
        })
    }

    /// What is left of `budget` after this object.
    pub fn charge(&self, budget: ExpansionBudget) -> ExpansionBudget {
        budget.after(self.budget)
    }

    /// Whether resolving `object` now would give this same result.
    pub fn is_current(
        &self,
        object: &Arc<Object>,
        queries: &mut QueryCache,
        budget: ExpansionBudget,
    ) -> bool {
        self.object == *object
            && self.budget.gives_same_result_as(budget)
            && self.answers.iter().all(|(query, answer)| queries.ask(query) == *answer)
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
