//! Where a frame can go once it has entered a pipeline.

use std::collections::BTreeSet;

use super::{Members, Refusals, Target, Wiring};
use crate::net::{IfIndex, Interfaces};
use crate::{Mode, Pipeline, PipelineName, Port};

/// What holds of a pipeline together with all those that its links lead to.
#[derive(Debug, Default)]
pub struct Reach {
    pub pipelines: BTreeSet<PipelineName>,
    pub interfaces: BTreeSet<IfIndex>,
    pub replicates: bool,
    pub breaks_offloads: bool,
    pub without_jumbo_xdp: Option<PipelineName>,
    without_xdp: Option<PipelineName>,
}

impl Reach {
    pub fn of(start: &PipelineName, members: &Members, wiring: &Wiring) -> Self {
        let mut reach = Self::default();
        for name in through_links([start], |name| members.get(name).map(|member| member.pipeline)) {
            let member = members[name];
            reach.pipelines.insert(name.clone());
            reach.replicates |= member.traits.replicates;
            reach.breaks_offloads |= member.traits.breaks_offloads;
            if member.pipeline.mode == Mode::Tc || !member.traits.has_xdp {
                reach.without_xdp = Some(name.clone());
            }
            if !member.takes_jumbo_in_xdp {
                reach.without_jumbo_xdp = Some(name.clone());
            }
            reach.interfaces.extend(wiring.ports[name].values().filter_map(|target| match target {
                Target::Interface(index) => Some(*index),
                _ => None,
            }));
        }
        reach
    }

    pub fn obstacle_to_xdp(&self, interfaces: &Interfaces, refusals: &Refusals) -> Option<String> {
        let refusal =
            |index: &IfIndex| Some(format!("{}: {}", interfaces.get(*index)?.name, refusals.get(index)?));
        let in_tc = self.without_xdp.as_ref().map(|name| format!("{name} runs only in TC"));
        in_tc.or_else(|| self.interfaces.iter().find_map(refusal))
    }
}

/// `roots` and all that links lead to from them, among the pipelines that `find` knows.
pub fn through_links<'a>(
    roots: impl IntoIterator<Item = &'a PipelineName>,
    find: impl Fn(&PipelineName) -> Option<&'a Pipeline>,
) -> BTreeSet<&'a PipelineName> {
    let (mut seen, mut pending) = (BTreeSet::new(), Vec::from_iter(roots));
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
