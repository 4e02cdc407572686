//! Plans one pipeline for one program, again and again, resolving only what has changed.
//!
//! A plan takes two steps. `resolve` turns each object by itself into entries or settings, and `merge` joins
//! those, oldest object first. An edit that fails either step leaves the object's earlier version in effect.

use std::collections::HashMap;
use std::sync::Arc;

use p4k_artifact::Interface;
use p4k_crds::{Fingerprint, Kind, Object};

use crate::catalog::by_age;
use crate::context::QueryCache;
use crate::merge::{self, TableCache};
use crate::resolve::{ExpansionBudget, Resolution};
use crate::service_answers::ServiceAnswers;
use crate::versions::{Applied, ObjectVersions};
use crate::{Cluster, EntriesDoNotFit, HostAccess, Objects, Plan, PlanContext};

/// Remembers the version of each object that is in effect, and keeps it there while a later one is refused.
#[derive(Debug)]
pub struct Planner {
    interface: Interface,
    host_access: HostAccess,
    /// The objects of the last plan, oldest first.
    objects: Vec<ObjectVersions>,
    /// The versions that were in effect before a restart, by UID.
    remembered: HashMap<String, Arc<Object>>,
    tables: TableCache,
    service_answers: ServiceAnswers,
}

impl Planner {
    pub fn new(interface: Interface) -> Self {
        Self {
            interface,
            host_access: HostAccess::Denied,
            objects: Vec::new(),
            remembered: HashMap::new(),
            tables: TableCache::default(),
            service_answers: ServiceAnswers::default(),
        }
    }

    /// Says whether the pipeline's objects may select other namespaces' pods. At first they may not.
    pub fn set_host_access(&mut self, access: HostAccess) {
        self.host_access = access;
    }

    pub fn interface(&self) -> &Interface {
        &self.interface
    }

    /// The versions that are in effect. Store them, and [`remember`](Self::remember) them after a restart.
    pub fn accepted(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.objects.iter().filter_map(ObjectVersions::chosen_object)
    }

    /// Whether pods outside the pipeline's namespace may change what is in effect.
    pub fn selects_namespaces(&self) -> bool {
        self.objects.iter().flat_map(ObjectVersions::all).any(|version| version.selects_namespaces())
    }

    /// The versions in effect that may have more entries or settings on a real node than a plan for no node gives.
    pub fn node_dependent(&self) -> impl Iterator<Item = &Arc<Object>> {
        let chosen = self.objects.iter().filter_map(ObjectVersions::chosen);
        chosen.filter(|version| version.depends_on_node()).map(|version| &version.object)
    }

    /// Tells the next `plan` that this version is in effect.
    pub fn remember(&mut self, object: Object) {
        self.remembered.insert(object.uid.clone(), Arc::new(object));
    }

    /// Like [`plan_in`](Self::plan_in), in a cluster that has nothing but pods.
    pub fn plan(&mut self, objects: &Objects, context: PlanContext) -> Plan {
        self.plan_in(&Cluster::default(), objects, context)
    }

    /// Plans for the program that runs.
    pub fn plan_in(&mut self, cluster: &Cluster, objects: &Objects, context: PlanContext) -> Plan {
        self.plan_from(None, cluster, objects, context)
    }

    /// Like [`plan_after_in`](Self::plan_after_in), in a cluster that has nothing but pods.
    pub fn plan_after(
        &mut self,
        running: &Self,
        objects: &Objects,
        context: PlanContext,
    ) -> (Plan, Option<EntriesDoNotFit>) {
        self.plan_after_in(&Cluster::default(), running, objects, context)
    }

    /// Plans for a program that is to replace that of `running`, which has just planned the same `objects`.
    ///
    /// If this returns an [`EntriesDoNotFit`], the old program must stay. Once the new one runs, go on with
    /// `plan_in` on this planner.
    pub fn plan_after_in(
        &mut self,
        cluster: &Cluster,
        running: &Self,
        objects: &Objects,
        context: PlanContext,
    ) -> (Plan, Option<EntriesDoNotFit>) {
        let plan = self.plan_from(Some(running), cluster, objects, context);

        let mut before = Cursor(&running.objects);
        let mut losers = self.objects.iter().filter_map(|versions| {
            let object = &versions.latest.object;
            let applied_before = before.seek(object).map_or(Applied::Nothing, ObjectVersions::applied);
            let problem = versions.problem.as_deref()?;
            (versions.applied() < applied_before).then_some((object, problem))
        });
        let unfit = losers.next().map(|(object, problem)| EntriesDoNotFit {
            object: object.clone(),
            problem: problem.clone(),
            others: losers.count(),
        });

        (plan, unfit)
    }

    /// `running` is the planner whose versions are in effect, if that is not this one.
    fn plan_from(
        &mut self,
        running: Option<&Self>,
        cluster: &Cluster,
        objects: &Objects,
        context: PlanContext,
    ) -> Plan {
        let earlier_answers = std::mem::take(&mut self.service_answers);
        let mut queries = QueryCache::new(context, cluster, self.host_access, earlier_answers);
        self.objects = self.resolve_all(running.unwrap_or(self), objects, &mut queries);
        self.service_answers = queries.finish();
        self.remembered = HashMap::new();

        let state =
            merge::merge(&self.interface, &mut self.objects, &mut self.tables, context.node.is_some());

        let problems = self.objects.iter().filter_map(|versions| {
            let problem = versions.problem.as_deref()?;
            Some((versions.latest.object.clone(), problem.clone()))
        });
        let fingerprints = Kind::ALL
            .iter()
            .map(|&kind| (kind, objects.fingerprint(kind)))
            .filter(|(_, fingerprint)| *fingerprint != Fingerprint::default());

        Plan { state, problems: problems.collect(), fingerprints: fingerprints.collect() }
    }

    /// Resolves the latest version of each object, and the one that `running` has in effect if that is another.
    fn resolve_all(
        &self,
        running: &Self,
        objects: &Objects,
        queries: &mut QueryCache,
    ) -> Vec<ObjectVersions> {
        let mut last_plan = Cursor(&self.objects);
        let mut running_plan = Cursor(&running.objects);

        // With one budget for both, an edit would need room beside the version that it replaces.
        let mut latest_budget = ExpansionBudget::of(&self.interface);
        let mut earlier_budget = latest_budget;

        let mut resolved = Vec::with_capacity(objects.iter().len());
        for object in objects.iter() {
            let cached = last_plan.seek(object);
            let in_effect = running_plan
                .seek(object)
                .and_then(ObjectVersions::chosen_object)
                .or_else(|| self.remembered.get(&object.uid));
            let is_change = in_effect != Some(object);

            let earlier = in_effect
                .filter(|_| is_change)
                .map(|earlier| self.resolve(earlier, cached, queries, &mut earlier_budget));
            let latest = self.resolve(object, cached, queries, &mut latest_budget);
            resolved.push(ObjectVersions::new(latest, earlier, is_change));
        }
        resolved
    }

    /// Reuses one of the `cached` resolutions if nothing that it depends on has changed.
    fn resolve(
        &self,
        object: &Arc<Object>,
        cached: Option<&ObjectVersions>,
        queries: &mut QueryCache,
        budget: &mut ExpansionBudget,
    ) -> Arc<Resolution> {
        let last = cached.into_iter().flat_map(ObjectVersions::all).find(|version| version.object == *object);
        let resolution = match last {
            Some(last) if last.is_current(queries, *budget) => last.clone(),
            _ => {
                let memo = last.map(|last| last.take_memo(queries)).unwrap_or_default();
                Arc::new(Resolution::new(object.clone(), &self.interface, queries, *budget, memo))
            }
        };

        *budget = resolution.charge(*budget);
        resolution
    }
}

/// Finds objects in a list that is sorted by age. It only moves forward, so seek the oldest first.
struct Cursor<'a>(&'a [ObjectVersions]);

impl<'a> Cursor<'a> {
    fn seek(&mut self, object: &Arc<Object>) -> Option<&'a ObjectVersions> {
        let order = |versions: &ObjectVersions| by_age(&versions.latest.object, object);

        let older = self.0.iter().take_while(|versions| order(versions).is_lt()).count();
        self.0 = &self.0[older..];

        let found = self.0.first().filter(|versions| order(versions).is_eq())?;
        self.0 = &self.0[1..];
        Some(found)
    }
}
