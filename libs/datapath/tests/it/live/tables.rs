//! Tables as a version of a pipeline gives way to the next.

use std::collections::HashSet;
use std::sync::Arc;

use p4k_artifact::interface::Table;
use p4k_artifact::state::{ActionCall, Entry, Match, PipelineState, Target};
use p4k_artifact::{ActionId, Artifact, PortId, TableId};
use p4k_datapath::state::EntryChange;
use p4k_datapath::{Mode, Pipeline, Port};

use super::relay::{self, name};
use super::rig::{Rig, all_ports, restart};
use crate::state::declare::{batch, entry, table_state, values};
use crate::state::random::Generator;

fn released(format: u32) -> Arc<Artifact> {
    let path = format!("{}/../stf/tests/released/{format}/tables.p4k", env!("CARGO_MANIFEST_DIR"));
    Arc::new(Artifact::from_bytes(&std::fs::read(path).unwrap()).unwrap())
}

fn takes_any_entry(table: &Table) -> bool {
    !table.keys.is_empty() && !table.actions.is_empty() && table.entries.is_empty() && table.profile.is_none()
}

/// Random entries for each table that takes them. They all run its first action.
fn random_state(artifact: &Artifact) -> PipelineState {
    let mut state = PipelineState::default();
    for (id, table) in
        (0..).map(TableId).zip(&artifact.interface.tables).filter(|(_, it)| takes_any_entry(it))
    {
        let call =
            ActionCall { action: ActionId(0), params: values(&vec![1; table.actions[0].params.len()]) };
        let entries = Generator::new(1).entries(table, 30.min(table.size as usize));
        let entries =
            entries.into_iter().map(|entry| Entry { target: Target::Action(call.clone()), ..entry });
        state.tables.entry(id).or_default().batches = vec![batch(entries)];
    }
    state
}

fn assert_holds(rig: &Rig, desired: &PipelineState) {
    for (&id, table) in &desired.tables {
        let installed = rig.datapath.state(&name("one")).unwrap().entries(id).unwrap();
        let installed: HashSet<_> = installed.iter().map(|it| &it.entry).collect();
        assert_eq!(installed, table.batches[0].entries.iter().collect(), "table {id}");
    }
}

#[test]
fn tables_of_earlier_formats_are_adopted_changed_and_upgraded() {
    let mut rig = Rig::new();
    let apply = |rig: &mut Rig, artifact: &Arc<Artifact>, state: &PipelineState| {
        let ports = [(PortId(1), Port::interface("p0"))].into();
        rig.apply(&[(
            "one",
            Pipeline { mode: Mode::Tc, ports, ..Pipeline::new(artifact.clone(), state.clone()) },
        )]);
    };

    for artifact in [1, 2, 3].map(released) {
        let mut state = random_state(&artifact);
        apply(&mut rig, &artifact, &state);
        restart(&mut rig);
        assert_holds(&rig, &state);

        apply(&mut rig, &artifact, &state);
        for (&id, table) in &mut state.tables {
            let (gone, rest) = table.batches[0].entries.split_first().unwrap();
            let removal = EntryChange::Remove { key: gone.key.clone(), priority: gone.priority };
            rig.datapath.state_mut(&name("one")).unwrap().edit(id, &[removal]).unwrap();
            table.batches = vec![batch(rest.to_vec())];
        }
        assert_holds(&rig, &state);
    }
}

/// With a million routes and as many next hops, the arena holds one image only.
#[test]
#[ignore = "fills a large table; `cargo xtask test --long` runs it"]
fn long_a_table_too_large_for_two_images_still_changes() {
    const SIZE: u64 = 1_000_000;
    let artifact = relay::build(&[("STAMP_OFFSET", "0"), ("ROUTES", &SIZE.to_string())]);
    let route = |address: u64, stamp: u64| {
        let call = ActionCall { action: ActionId(1), params: values(&[address + 2, stamp, 0]) };
        entry(vec![Match::Prefix { value: (address << 12).into(), length: 32 }], 0, Target::Action(call))
    };

    let mut rig = Rig::new();
    let others = batch((2..SIZE).map(|address| route(address, 0)));
    for stamp in [1, 2] {
        let state = table_state(0, vec![batch([route(0, stamp), route(1, stamp)]), others.clone()]);
        let ports = (1..).map(PortId).zip(all_ports()).collect();
        rig.apply(&[("one", Pipeline { mode: Mode::Tc, ports, ..Pipeline::new(artifact.clone(), state) })]);
        assert_eq!(rig.trail(0, 1, 0), [stamp as u8]);
        restart(&mut rig);
    }
}
