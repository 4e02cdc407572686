//! The state of resolving one object, and the expansion of `forEachPod` and its kin.
//!
//! An *item* is one element of a spec that may hold references, such as an entry, a cell or a replica. If an item
//! fails, the mistake may be in the spec, or only in a value on this node. A *dry run* tells them apart, by
//! resolving the item with zero for each reference. For a parameter of type `bit<9>`:
//!
//! ```text
//! written       here         dry run  result
//! $(port.up)    1            -        one entry
//! $(port.web)   no such pod  passes   no entry on this node, and no problem
//! $(port.far)   600          passes   no entry on this node, and BadReference
//! $(port.typo)  -            fails    InvalidSpec: the whole object is refused, on every node
//! ```

use std::fmt::Display;
use std::sync::Arc;

use p4k_artifact::Interface;
use p4k_crds::LabelSelector;

use super::budget::ExpansionBudget;
use super::loops::Loops;
use super::memo::{BySubject, Memo, Outcome};
use super::references::{ItemError, Scope};
use crate::context::{Answer, Query, QueryCache, QueryRecorder};
use crate::spec::check_selector;
use crate::subjects::{Selection, Subject};
use crate::{HostAccess, Problem, Reason};

pub struct Resolver<'a, 'context> {
    pub interface: &'a Interface,
    pub queries: QueryRecorder<'a, 'context>,
    /// Whether the object's `nodeSelector` selects the node.
    pub applies: bool,
    /// The problem of the first item that is left out on this node.
    pub skipped: Option<Problem>,
    /// How many have been left out for a problem.
    skips: usize,
    pub budget: ExpansionBudget,
    pub memo: Memo,
}

impl<'a, 'context> Resolver<'a, 'context> {
    pub fn new(
        interface: &'a Interface,
        cache: &'a mut QueryCache<'context>,
        budget: ExpansionBudget,
        memo: Memo,
    ) -> Self {
        Self {
            interface,
            queries: QueryRecorder::new(cache),
            applies: true,
            skipped: None,
            skips: 0,
            budget,
            memo,
        }
    }

    pub fn select_node(&mut self, selector: Option<&LabelSelector>) -> Result<(), Problem> {
        check_selector("spec.nodeSelector", selector)?;

        if let Some(selector) = selector {
            self.applies = *self.queries.ask(Query::NodeSelected(selector.clone())) == Answer::Selected(true);
        }
        Ok(())
    }

    /// Resolves the item at `path`: once for each subject of its `loops`, or without any, once at most.
    pub fn expand<T>(
        &mut self,
        path: impl Display,
        loops: Loops,
        item: impl Fn(&mut Scope) -> Result<T, ItemError>,
    ) -> Result<Vec<T>, Problem> {
        let Some(selection) = self.check_loops(&path, loops, &item)? else {
            return Ok(self.resolve_once(path, item)?.into_iter().collect());
        };

        let answer = self.subjects(&path, &selection);
        let subjects = answer.as_deref().map_or(&[][..], Answer::subjects);
        Ok(subjects
            .iter()
            .filter_map(|subject| self.resolve_for(&path, &selection, subject, &item))
            .collect())
    }

    /// Has `resolve` make a result for each subject of `selection` that `memo` lacks, and updates `memo`.
    pub fn expand_with_memo<T: Clone>(
        &mut self,
        path: impl Display,
        selection: &Selection,
        memo: &mut BySubject<T>,
        mut resolve: impl FnMut(&mut Self, &Subject) -> Option<T>,
    ) -> Vec<T> {
        let answer = self.subjects(&path, selection);
        let subjects = answer.as_deref().map_or(&[][..], Answer::subjects);
        memo.realign(answer.clone());

        let mut results = Vec::with_capacity(subjects.len());
        for (subject, outcome) in subjects.iter().zip(&mut memo.outcomes) {
            if let Outcome::Known(result) = outcome {
                results.extend(result.clone());
                continue;
            }

            let skips_before = self.skips;
            let result = resolve(self, subject);
            results.extend(result.clone());
            if self.skips == skips_before {
                *outcome = Outcome::Known(result);
            }
        }
        results
    }

    /// Resolves the item at `path`. Returns `None` if it is left out on this node.
    pub fn resolve_once<T>(
        &mut self,
        path: impl Display,
        item: impl Fn(&mut Scope) -> Result<T, ItemError>,
    ) -> Result<Option<T>, Problem> {
        match item(&mut Scope::new(&mut self.queries, self.interface, None, None)) {
            Ok(result) => Ok(Some(result)),
            Err(error) => {
                self.dry_run(None, &item).map_err(|problem| problem.under(&path))?;
                self.skip(error, path);
                Ok(None)
            }
        }
    }

    /// Resolves an item that has passed its dry run. Returns `None` if it is left out for this subject.
    pub fn resolve_for<T>(
        &mut self,
        path: impl Display,
        selection: &Selection,
        subject: &Subject,
        item: impl Fn(&mut Scope) -> Result<T, ItemError>,
    ) -> Option<T> {
        let outcome =
            item(&mut Scope::new(&mut self.queries, self.interface, Some(selection), Some(subject)));
        outcome.map_err(|error| self.skip(error, path)).ok()
    }

    /// Returns what a repeated item is repeated for, after a dry run, which finds a mistake even while nothing
    /// is selected.
    pub fn check_loops<T>(
        &mut self,
        path: impl Display,
        loops: Loops,
        item: impl Fn(&mut Scope) -> Result<T, ItemError>,
    ) -> Result<Option<Selection>, Problem> {
        let under_path = |problem: Problem| problem.under(&path);
        let Some(mut selection) = loops.selection().map_err(under_path)? else { return Ok(None) };

        if let Some(field) = selection.field_needing_host_access() {
            let access = match *self.queries.ask(Query::HostAccess) {
                Answer::HostAccess(access) => access,
                _ => HostAccess::Denied,
            };
            access.require(self.queries.namespace(), &field).map_err(under_path)?;
        }

        let needs_attachment = self.dry_run(Some(&selection), item).map_err(under_path)?;
        if let Selection::Pods { attached_only, .. } = &mut selection {
            *attached_only = needs_attachment;
        }
        Ok(Some(selection))
    }

    /// Returns `None` if there are more subjects than the budget allows.
    fn subjects(&mut self, path: impl Display, selection: &Selection) -> Option<Arc<Answer>> {
        let answer = self.queries.ask(Query::Subjects(selection.clone()));
        let Answer::Subjects(subjects) = &*answer else { return None };
        let problem = |message: String| ItemError::from(Problem::invalid(selection.field(), message));

        if !self.budget.spend(subjects.all.iter().map(Subject::expansions).sum()) {
            let message =
                format!("the pipeline's objects expand more than {} times in all", self.budget.limit);
            self.skip(problem(message), path);
            return None;
        }
        if subjects.is_cut {
            self.skip(problem("there are too many rules, so the pods with the most lack some".into()), path);
        }
        Some(answer)
    }

    /// Finds the mistakes that do not depend on the node. Returns whether the item needs its pod to be attached.
    fn dry_run<T>(
        &mut self,
        selection: Option<&Selection>,
        item: impl Fn(&mut Scope) -> Result<T, ItemError>,
    ) -> Result<bool, Problem> {
        let mut scope = Scope::dry_run(&mut self.queries, self.interface, selection);

        match item(&mut scope) {
            Err(ItemError::Invalid(problem)) => Err(problem),
            Ok(_) | Err(ItemError::NoValue) => Ok(scope.needs_attachment),
        }
    }

    fn skip(&mut self, error: ItemError, path: impl Display) {
        if let ItemError::Invalid(problem) = error {
            self.skips += 1;
            self.skipped
                .get_or_insert_with(|| Problem { reason: Reason::BadReference, ..problem.under(path) });
        }
    }
}
