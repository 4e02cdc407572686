//! Resolves one object against a program and a site, without regard to other objects.

mod action;
mod budget;
mod cells;
mod entry;
mod profile;
mod references;
mod replication;
mod table;

use std::collections::HashMap;
use std::sync::Arc;

use p4k_artifact::state::{CellSettings, CloneSession, MeterRates, Replica};
use p4k_artifact::{Interface, MeterId, MulticastId, RegisterId, SessionId, Value};
use p4k_crds::{Kind, LabelSelector, Object};

pub use self::budget::Budget;
pub use self::profile::{MAX_GIVEN_ID, ProfileContent};
pub use self::table::{Claim, TableContent};
use crate::site::{Answer, Oracle, Question};
use crate::{Problem, spec};

/// One version of an object, as it is at one site.
#[derive(Debug)]
pub struct Resolution {
    pub object: Arc<Object>,
    pub outcome: Result<Resolved, Problem>,
    answers: Box<[(Question, Arc<Answer>)]>,
    budget: Budget,
}

#[derive(Debug)]
pub struct Resolved {
    pub content: Content,
    /// Whether its `nodeSelector` selects the site.
    pub applies: bool,
    /// Why a part of it is missing here.
    pub skipped: Option<Box<Problem>>,
}

#[derive(Debug)]
pub enum Content {
    Table(TableContent),
    Profile(ProfileContent),
    Meter(MeterId, CellSettings<MeterRates>),
    Register(RegisterId, CellSettings<Vec<Value>>),
    CloneSession(SessionId, CloneSession),
    MulticastGroup(MulticastId, Vec<Replica>),
}

impl Resolution {
    pub fn new(object: Arc<Object>, interface: &Interface, oracle: &mut Oracle, budget: Budget) -> Self {
        let mut resolver =
            Resolver { interface, oracle, answers: HashMap::new(), applies: true, skipped: None, budget };
        let content = resolver.content(&object);
        let Resolver { answers, applies, skipped, budget, .. } = resolver;
        let skipped = skipped.filter(|_| applies).map(Box::new);
        let outcome = content.map(|content| Resolved { content, applies, skipped });
        Self { object, outcome, answers: answers.into_iter().collect(), budget }
    }

    pub fn depends_on_site(&self) -> bool {
        !self.answers.is_empty()
    }

    pub fn selects_namespaces(&self) -> bool {
        let selects = |question: &Question| matches!(question, Question::Pods { each, .. } if each.namespace_selector.is_some());

        self.answers.iter().any(|(question, _)| selects(question))
    }

    /// What is left of `budget` after this.
    pub fn charge(&self, budget: Budget) -> Budget {
        budget.after(self.budget)
    }

    pub fn is_current(&self, object: &Arc<Object>, oracle: &mut Oracle, budget: Budget) -> bool {
        self.object == *object
            && self.budget.is_as_good_as(budget)
            && self.answers.iter().all(|(question, answer)| oracle.ask(question) == *answer)
    }
}

struct Resolver<'a, 'site> {
    interface: &'a Interface,
    oracle: &'a mut Oracle<'site>,
    answers: HashMap<Question, Arc<Answer>>,
    applies: bool,
    skipped: Option<Problem>,
    budget: Budget,
}

impl Resolver<'_, '_> {
    fn content(&mut self, object: &Object) -> Result<Content, Problem> {
        let owner = || object.to_string().into();
        match object.kind {
            Kind::TableEntry => self.table_entry(&spec::parse(object)?, owner()).map(Content::Table),
            Kind::ValueSet => self.value_set(&spec::parse(object)?, owner()).map(Content::Table),
            Kind::ActionProfile => self.profile(&spec::parse(object)?).map(Content::Profile),
            Kind::Meter => self.meter(&spec::parse(object)?),
            Kind::Register => self.register(&spec::parse(object)?),
            Kind::CloneSession => self.clone_session(&spec::parse(object)?),
            Kind::MulticastGroup => self.multicast_group(&spec::parse(object)?),
            Kind::P4Pipeline => Err(Problem::invalid("kind", "a P4Pipeline does not configure another")),
        }
    }

    fn ask(&mut self, question: Question) -> Arc<Answer> {
        self.answers.entry(question).or_insert_with_key(|question| self.oracle.ask(question)).clone()
    }

    fn select_node(&mut self, selector: Option<&LabelSelector>) -> Result<(), Problem> {
        spec::check_selector("spec.nodeSelector", selector)?;
        if let Some(selector) = selector {
            self.applies = *self.ask(Question::NodeSelected(selector.clone())) == Answer::Selected(true);
        }
        Ok(())
    }
}

/// The position and the item that `name`, written in `field`, means.
fn find<'a, T>(
    field: &str,
    what: &'static str,
    name: &str,
    items: impl Iterator<Item = (usize, &'a T)> + Clone,
    name_of: impl Fn(&'a T) -> &'a String + Copy,
) -> Result<(u32, &'a T), Problem> {
    let names = items.clone().map(|(_, item)| name_of(item).as_str());
    let found =
        p4k_artifact::names::find(what, name, names).map_err(|error| Problem::invalid(field, error))?;
    let (position, item) =
        items.into_iter().nth(found).ok_or_else(|| Problem::invalid(field, "not found"))?;
    Ok((position as u32, item))
}
