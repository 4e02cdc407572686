//! The state of resolving one object, and the expansion of `forEachPod`.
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

use p4k_artifact::Interface;
use p4k_crds::{ForEachPod, LabelSelector};

use super::budget::ExpansionBudget;
use super::references::{ItemError, Scope};
use crate::context::{Answer, PodValues, Query, QueryCache, QueryRecorder};
use crate::spec::check_selector;
use crate::{HostAccess, Problem, Reason};

pub struct Resolver<'a, 'context> {
    pub interface: &'a Interface,
    pub queries: QueryRecorder<'a, 'context>,
    /// Whether the object's `nodeSelector` selects the node.
    pub applies: bool,
    /// The problem of the first item that is left out on this node.
    pub skipped: Option<Problem>,
    pub budget: ExpansionBudget,
}

impl<'a, 'context> Resolver<'a, 'context> {
    pub fn new(
        interface: &'a Interface,
        cache: &'a mut QueryCache<'context>,
        budget: ExpansionBudget,
    ) -> Self {
        Self { interface, queries: QueryRecorder::new(cache), applies: true, skipped: None, budget }
    }

    pub fn select_node(&mut self, selector: Option<&LabelSelector>) -> Result<(), Problem> {
        check_selector("spec.nodeSelector", selector)?;

        if let Some(selector) = selector {
            self.applies = *self.queries.ask(Query::NodeSelected(selector.clone())) == Answer::Selected(true);
        }
        Ok(())
    }

    /// Resolves the item at `path`: once for each pod that `each` selects, or without it, once at most.
    pub fn expand<T>(
        &mut self,
        path: impl Display,
        each: Option<&ForEachPod>,
        item: impl Fn(&mut Scope) -> Result<T, ItemError>,
    ) -> Result<Vec<T>, Problem> {
        match each {
            Some(each) => self.resolve_for_each_pod(path, each, item),
            None => Ok(self.resolve_once(path, item)?.into_iter().collect()),
        }
    }

    /// Resolves the item at `path`. Returns `None` if it is left out on this node.
    pub fn resolve_once<T>(
        &mut self,
        path: impl Display,
        item: impl Fn(&mut Scope) -> Result<T, ItemError>,
    ) -> Result<Option<T>, Problem> {
        match item(&mut Scope::new(&mut self.queries, None)) {
            Ok(result) => Ok(Some(result)),
            Err(error) => {
                self.dry_run(None, &item).map_err(|problem| problem.under(&path))?;
                self.skip(error, path);
                Ok(None)
            }
        }
    }

    fn resolve_for_each_pod<T>(
        &mut self,
        path: impl Display,
        each: &ForEachPod,
        item: impl Fn(&mut Scope) -> Result<T, ItemError>,
    ) -> Result<Vec<T>, Problem> {
        // The dry run comes first, so that a mistake is found even while no pod is selected.
        self.check_for_each(each).map_err(|problem| problem.under(&path))?;
        let attached_only =
            self.dry_run(Some(&PodValues::default()), &item).map_err(|problem| problem.under(&path))?;

        let answer = self.queries.ask(Query::Pods { each: each.clone(), attached_only });
        let Answer::Pods(pods) = &*answer else { return Ok(Vec::new()) };

        if !self.budget.spend(pods.len()) {
            let message =
                format!("the pipeline's objects expand more than {} times in all", self.budget.limit);
            self.skip(Problem::invalid("forEachPod", message).into(), path);
            return Ok(Vec::new());
        }

        let mut results = Vec::new();
        for pod in pods {
            match item(&mut Scope::new(&mut self.queries, Some(pod))) {
                Ok(result) => results.push(result),
                Err(error) => self.skip(error, &path),
            }
        }
        Ok(results)
    }

    fn check_for_each(&mut self, each: &ForEachPod) -> Result<(), Problem> {
        check_selector("forEachPod", Some(&each.pod_selector()))?;
        let Some(selector) = &each.namespace_selector else { return Ok(()) };

        let field = "forEachPod.namespaceSelector";
        check_selector(field, Some(selector))?;

        let access = match *self.queries.ask(Query::HostAccess) {
            Answer::HostAccess(access) => access,
            _ => HostAccess::Denied,
        };
        access.require(self.queries.namespace(), field)
    }

    /// Finds the mistakes that do not depend on the node. Returns whether the item needs its pod to be attached.
    fn dry_run<T>(
        &mut self,
        pod: Option<&PodValues>,
        item: impl Fn(&mut Scope) -> Result<T, ItemError>,
    ) -> Result<bool, Problem> {
        let mut scope = Scope::dry_run(&mut self.queries, pod);

        match item(&mut scope) {
            Err(ItemError::Invalid(problem)) => Err(problem),
            Ok(_) | Err(ItemError::NoValue) => Ok(scope.needs_attachment),
        }
    }

    fn skip(&mut self, error: ItemError, path: impl Display) {
        if let ItemError::Invalid(problem) = error {
            self.skipped
                .get_or_insert_with(|| Problem { reason: Reason::BadReference, ..problem.under(path) });
        }
    }
}
