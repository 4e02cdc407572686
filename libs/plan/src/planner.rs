//! Plans one pipeline for one program, again and again, resolving only what has changed.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

use p4k_artifact::Interface;
use p4k_artifact::state::PipelineState;
use p4k_crds::{Fingerprint, Kind, Object, ObjectProblem, PipelineReport};

use crate::catalog::by_age;
use crate::choice::{Choice, Effect};
use crate::merge::{self, TableCache};
use crate::resolve::{Budget, Resolution};
use crate::site::Oracle;
use crate::{HostAccess, Objects, Problem, Site};

/// Keeps a node's report well below the size that the API server accepts.
const MAX_REPORTED_PROBLEMS: usize = 100;
const MAX_REPORTED_CHARS: usize = 1000;

/// Remembers the version of each object that is in effect, and keeps it there while a later one is refused.
#[derive(Debug)]
pub struct Planner {
    interface: Interface,
    host_access: HostAccess,
    /// Oldest first.
    choices: Vec<Choice>,
    remembered: HashMap<String, Arc<Object>>,
    tables: TableCache,
}

#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub state: PipelineState,
    /// The objects whose latest version is not wholly in `state`, oldest first.
    pub problems: Vec<(Arc<Object>, Problem)>,
    fingerprints: BTreeMap<Kind, Fingerprint>,
}

/// Objects that are in effect would lose some of it under a new program.
#[derive(Clone, Debug)]
pub struct Misfit {
    object: Arc<Object>,
    problem: Problem,
    others: usize,
}

impl Planner {
    pub fn new(interface: Interface) -> Self {
        Self {
            interface,
            host_access: HostAccess::Denied,
            choices: Vec::new(),
            remembered: HashMap::new(),
            tables: TableCache::default(),
        }
    }

    /// Says whether the pipeline's objects may select other namespaces' pods. At first they may not.
    pub fn set_host_access(&mut self, access: HostAccess) {
        self.host_access = access;
    }

    pub fn interface(&self) -> &Interface {
        &self.interface
    }

    /// The versions that are in effect. Store them, and `remember` them after a restart.
    pub fn accepted(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.choices.iter().filter_map(Choice::accepted)
    }

    /// Whether pods outside the pipeline's namespace may change what is in effect.
    pub fn selects_namespaces(&self) -> bool {
        let mut versions =
            self.choices.iter().flat_map(|choice| choice.earlier.iter().chain([&choice.latest]));

        versions.any(|version| version.selects_namespaces())
    }

    /// Tells the next `plan` that this version is in effect.
    pub fn remember(&mut self, object: Object) {
        self.remembered.insert(object.uid.clone(), Arc::new(object));
    }

    /// Plans for the program that runs.
    pub fn plan(&mut self, objects: &Objects, site: Site) -> Plan {
        self.plan_from(None, objects, site)
    }

    /// Plans for a program that is to replace that of `running`, which has just planned the same `objects`.
    /// With a [`Misfit`] the old program must stay. Once the new one runs, go on with `plan` on this planner.
    pub fn plan_after(&mut self, running: &Self, objects: &Objects, site: Site) -> (Plan, Option<Misfit>) {
        let plan = self.plan_from(Some(running), objects, site);
        let mut before = Walk(&running.choices);
        let mut losers = self.choices.iter().filter_map(|choice| {
            let object = &choice.latest.object;
            let had = before.seek(object).map_or(Effect::None, Choice::effect);
            Some((object, choice.problem.as_deref().filter(|_| choice.effect() < had)?))
        });
        let misfit = losers.next().map(|(object, problem)| Misfit {
            object: object.clone(),
            problem: problem.clone(),
            others: losers.count(),
        });
        (plan, misfit)
    }

    fn plan_from(&mut self, running: Option<&Self>, objects: &Objects, site: Site) -> Plan {
        let (before, remembered) = (std::mem::take(&mut self.choices), std::mem::take(&mut self.remembered));
        let (mut cached, mut in_effect) =
            (Walk(&before), Walk(running.map_or(&before, |running| &running.choices)));
        let mut oracle = Oracle::new(site, self.host_access);
        // Each kind of version has its own, so that an edit needs no room beside what it replaces.
        let [mut for_latest, mut for_earlier] = [Budget::of(&self.interface); 2];
        let choose = |object: &Arc<Object>| {
            let cached = cached.seek(object);
            let mut resolve = |object: &Arc<Object>, budget: &mut Budget| {
                let mut versions = cached
                    .into_iter()
                    .flat_map(|choice| [Some(&choice.latest), choice.earlier.as_ref()])
                    .flatten();
                let current =
                    versions.find(|version| version.is_current(object, &mut oracle, *budget)).cloned();
                let resolution = current.unwrap_or_else(|| {
                    Arc::new(Resolution::new(object.clone(), &self.interface, &mut oracle, *budget))
                });
                *budget = resolution.charge(*budget);
                resolution
            };
            let accepted =
                in_effect.seek(object).and_then(Choice::accepted).or_else(|| remembered.get(&object.uid));
            let earlier = accepted
                .filter(|accepted| *accepted != object)
                .map(|accepted| resolve(accepted, &mut for_earlier));
            Choice::new(resolve(object, &mut for_latest), earlier, accepted != Some(object))
        };
        self.choices = objects.iter().map(choose).collect();
        let state = merge::merge(&self.interface, &mut self.choices, &mut self.tables, site.node.is_some());
        let problems = self
            .choices
            .iter()
            .filter_map(|choice| Some((choice.latest.object.clone(), *choice.problem.clone()?)));
        let fingerprints = Kind::ALL.iter().map(|kind| (*kind, objects.fingerprint(*kind)));
        Plan {
            state,
            problems: problems.collect(),
            fingerprints: fingerprints.filter(|(_, print)| *print != Fingerprint::default()).collect(),
        }
    }
}

/// Looks objects up, oldest first, in choices of the same order.
struct Walk<'a>(&'a [Choice]);

impl<'a> Walk<'a> {
    fn seek(&mut self, object: &Arc<Object>) -> Option<&'a Choice> {
        let older = self.0.iter().take_while(|choice| by_age(&choice.latest.object, object).is_lt()).count();
        self.0 = &self.0[older..];
        let found = self.0.first().filter(|choice| by_age(&choice.latest.object, object).is_eq())?;
        self.0 = &self.0[1..];
        Some(found)
    }
}

impl Plan {
    /// The part of a node's report that is about objects. Send it once the kernel holds `state`.
    pub fn report(&self) -> PipelineReport {
        let problem = |(object, problem): &(Arc<Object>, Problem)| ObjectProblem {
            kind: object.kind,
            name: object.name.clone(),
            generation: object.generation,
            reason: problem.reason.to_string(),
            message: problem.to_string().chars().take(MAX_REPORTED_CHARS).collect(),
        };
        PipelineReport {
            objects: self
                .fingerprints
                .iter()
                .map(|(kind, print)| (kind.to_string(), print.to_string()))
                .collect(),
            problems: self.problems.iter().take(MAX_REPORTED_PROBLEMS).map(problem).collect(),
            more_problems: self.problems.len() > MAX_REPORTED_PROBLEMS,
            ..PipelineReport::default()
        }
    }
}

impl Misfit {
    /// The reason of the pipeline's `Stalled` condition.
    pub const REASON: &str = "EntriesDoNotFit";
}

impl fmt::Display for Misfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let others = if self.others == 0 { String::new() } else { format!(" and {} more", self.others) };
        write!(
            f,
            "the previous program keeps running, because the new one does not fit {}{others}: {}",
            self.object, self.problem
        )
    }
}
