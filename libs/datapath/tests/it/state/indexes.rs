//! Every kind of index gives what a linear scan gives.

use std::collections::HashSet;

use p4k_artifact::interface::MatchKind::{Exact, Lpm, Optional, Range, Ternary};
use p4k_artifact::interface::{FieldKind, MatchKind, Table};
use p4k_artifact::layout::{Index, Layout};
use p4k_artifact::state::{Entry, Match, PipelineState, Target};
use p4k_artifact::{Interface, TableId, Value};
use p4k_datapath::state::State;

use super::declare::{batch, entry, mark, table, table_state};
use super::probe::{self, Probes};
use super::random::{Generator, scan};

type Shape = (Index, &'static [(MatchKind, u32)]);

const SHAPES: &[Shape] = &[
    (Index::Direct, &[(Exact, 9), (Exact, 1)]),
    (Index::Direct, &[(Ternary, 3), (Range, 5)]),
    (Index::Direct, &[(Lpm, 8)]),
    (Index::Hash, &[(Exact, 48)]),
    (Index::Hash, &[(Exact, 128), (Exact, 32), (Exact, 32), (Exact, 7)]),
    (Index::Trie, &[(Lpm, 32)]),
    (Index::Trie, &[(Lpm, 10), (Exact, 3)]),
    (Index::Classifier, &[(Exact, 12), (Lpm, 128)]),
    (Index::Classifier, &[(Ternary, 32), (Lpm, 32), (Optional, 8), (Range, 16), (Range, 16)]),
    (Index::Classifier, &[(Range, 100)]),
    (Index::Classifier, &[(Ternary, 500), (Ternary, 64)]),
];

/// The last range key of each is signed.
pub fn tables(size: u32) -> Vec<Table> {
    let declare = |at: usize, keys: &[(MatchKind, u32)]| {
        let mut table = table(&format!("t{at}"), keys, size);
        if let Some(key) = table.keys.iter_mut().rfind(|key| key.kind == Range) {
            key.field.kind = FieldKind::Signed;
        }
        table
    };

    SHAPES.iter().enumerate().map(|(at, (_, keys))| declare(at, keys)).collect()
}

pub fn load(tables: Vec<Table>) -> (Interface, State, Probes) {
    let interface = Interface { tables, ..Interface::default() };
    let lookups: Vec<_> =
        interface.tables.iter().enumerate().map(|(id, it)| probe::lookup(id, it, "")).collect();
    let state = State::create(&interface, None).unwrap();
    let probes = Probes::load(&probe::compile(&interface, &lookups), &state);
    (interface, state, probes)
}

pub fn compare(
    probes: &Probes,
    id: usize,
    table: &Table,
    entries: &[Entry],
    generator: &mut Generator,
    keys: usize,
) {
    for _ in 0..keys {
        let key = generator.key(table, entries);
        let context = format!("table {id} with {} entries, key {key:x?}", entries.len());
        assert_eq!(probes.lookup(id, table, 0, &key), scan(table, entries, &key), "{context}");
    }
}

/// `P4K_TEST_ROUNDS` makes it search for longer.
#[test]
fn lookups_and_reads_agree_with_the_entries() {
    let (interface, mut state, probes) = load(tables(300));
    let indexes: Vec<_> = Layout::of(&interface).unwrap().tables.iter().map(|table| table.index).collect();
    assert_eq!(indexes, SHAPES.iter().map(|(index, _)| *index).collect::<Vec<_>>());

    let rounds = std::env::var("P4K_TEST_ROUNDS").map_or(7, |rounds| rounds.parse().unwrap());
    for (seed, count) in (0..rounds).zip([1, 300, 0, 2, 5, 20, 80].into_iter().cycle()) {
        let mut generator = Generator::new(seed);
        for (id, table) in interface.tables.iter().enumerate() {
            let entries = generator.entries(table, count);
            state
                .sync(&table_state(id as u32, entries.chunks(37).map(|part| batch(part.to_vec())).collect()))
                .unwrap();
            compare(&probes, id, table, &entries, &mut generator, 40 + count);

            let installed = state.entries(TableId(id as u32)).unwrap();
            assert_eq!(
                installed.iter().map(|it| &it.entry).collect::<HashSet<_>>(),
                entries.iter().collect()
            );
            assert_eq!(state.occupancy(TableId(id as u32)).unwrap().entries as usize, entries.len());
        }
    }
}

#[test]
fn constant_entries_give_the_same_answers_when_folded_into_the_code() {
    let mut tables = tables(8);
    let mut generator = Generator::new(1);
    for (id, table) in tables.iter_mut().enumerate() {
        table.entries = generator.entries(table, 8);
        table.entries_are_const = true;
        table.default_is_const = id % 2 == 0;
    }

    let (interface, mut state, probes) = load(tables);
    state.sync(&PipelineState::default()).unwrap();

    for (id, table) in interface.tables.iter().enumerate() {
        compare(&probes, id, table, &table.entries, &mut generator, 200);
    }
}

#[test]
fn a_large_classifier_stays_right_as_batches_come_and_go() {
    let (interface, mut state, probes) = load(vec![table("acl", SHAPES[8].1, 5000)]);
    let table = &interface.tables[0];
    let mut generator = Generator::new(2);
    let entries = generator.entries(table, 5000);
    let batches: Vec<_> = entries.chunks(100).map(|part| batch(part.to_vec())).collect();

    for present in [0..46, 0..47, 2..50] {
        state.sync(&table_state(0, batches[present.clone()].to_vec())).unwrap();
        compare(&probes, 0, table, &entries[present.start * 100..present.end * 100], &mut generator, 100);
    }
}

#[test]
fn routes_that_share_next_hops_are_found_and_read_back() {
    let (interface, mut state, probes) = load(vec![table("routes", &[(Lpm, 32)], 500)]);
    let table = &interface.tables[0];
    let mut generator = Generator::new(4);
    let mut entries = generator.entries(table, 500);
    (0..).zip(&mut entries).for_each(|(at, entry)| entry.target = Target::Action(mark(1 + at % 31)));

    state.sync(&table_state(0, vec![batch(entries.clone())])).unwrap();
    compare(&probes, 0, table, &entries, &mut generator, 400);
    assert!(state.entries(TableId(0)).unwrap().iter().map(|it| &it.entry).eq(&entries));
}

/// Neighbouring host routes need the most nodes that a trie can have.
#[test]
fn a_table_holds_its_size_in_the_least_favourable_prefixes() {
    const SIZE: u32 = 2900;
    let (interface, mut state, probes) = load(vec![table("routes", &[(Lpm, 32)], SIZE)]);
    for neighbours in [2, 4] {
        let route = |at: u32| {
            let address = (at / neighbours).wrapping_mul(0x9e37_79b9) & !3 | (at % neighbours);
            let key = Match::Prefix { value: Value::from(u64::from(address)), length: 32 };
            entry(vec![key], 0, Target::Action(mark(at.into())))
        };

        let entries: Vec<_> = (0..SIZE).map(route).collect();
        state.sync(&table_state(0, vec![batch(entries.clone())])).unwrap();
        compare(&probes, 0, &interface.tables[0], &entries, &mut Generator::new(3), 100);
    }
}
