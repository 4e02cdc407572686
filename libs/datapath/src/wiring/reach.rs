//! Where a frame can go once it has entered a pipeline.

use std::collections::{BTreeMap, BTreeSet};

use super::input::{LoadedPipelines, XdpRefusals};
use super::plan::{Target, Wiring};
use crate::net::{IfIndex, Interfaces};
use crate::{Mode, Pipeline, PipelineName, Port};

pub type Reaches<'a> = BTreeMap<&'a PipelineName, Reach>;

/// The combined properties of a pipeline and all those that its links lead to.
#[derive(Debug, Default)]
pub struct Reach {
    pub pipelines: BTreeSet<PipelineName>,
    pub interfaces: BTreeSet<IfIndex>,
    pub replicates: bool,
    pub breaks_offloads: bool,
    /// One of the pipelines that cannot take jumbo frames in XDP, to name in a message.
    pub without_jumbo_xdp: Option<PipelineName>,
    /// Likewise, one that cannot run in XDP at all.
    without_xdp: Option<PipelineName>,
}

impl Reach {
    pub fn of(start: &PipelineName, pipelines: &LoadedPipelines, wiring: &Wiring) -> Self {
        let mut reach = Self::default();
        for name in through_links([start], |name| pipelines.get(name).map(|loaded| loaded.pipeline)) {
            let loaded = pipelines[name];
            reach.pipelines.insert(name.clone());
            reach.replicates |= loaded.traits.replicates;
            reach.breaks_offloads |= loaded.traits.breaks_offloads;

            if loaded.pipeline.mode == Mode::Tc || !loaded.traits.has_xdp {
                reach.without_xdp = Some(name.clone());
            }
            if !loaded.takes_jumbo_in_xdp {
                reach.without_jumbo_xdp = Some(name.clone());
            }

            reach.interfaces.extend(wiring.ports[name].values().filter_map(|target| match target {
                Target::Interface(index) => Some(*index),
                _ => None,
            }));
        }
        reach
    }

    pub fn obstacle_to_xdp(&self, interfaces: &Interfaces, refusals: &XdpRefusals) -> Option<String> {
        if let Some(name) = &self.without_xdp {
            return Some(format!("{name} runs only in TC"));
        }

        self.interfaces.iter().find_map(|index| {
            let interface = interfaces.get(*index)?;
            let why = refusals.get(index)?;
            Some(format!("{}: {why}", interface.name))
        })
    }
}

/// `roots` and all that links lead to from them, among the pipelines that `find` knows.
pub fn through_links<'a>(
    roots: impl IntoIterator<Item = &'a PipelineName>,
    find: impl Fn(&PipelineName) -> Option<&'a Pipeline>,
) -> BTreeSet<&'a PipelineName> {
    let mut seen = BTreeSet::new();
    let mut pending = Vec::from_iter(roots);

    while let Some(name) = pending.pop() {
        if let Some(pipeline) = find(name)
            && seen.insert(name)
        {
            pending.extend(pipeline.ports.values().filter_map(|port| match port {
                Port::Link { pipeline, .. } => Some(pipeline),
                _ => None,
            }));
        }
    }
    seen
}
