//! Tries as large as the Internet's routes.

use std::collections::BTreeMap;

use p4k_artifact::interface::MatchKind::Lpm;
use p4k_artifact::interface::Table;
use p4k_artifact::layout::Layout;
use p4k_artifact::state::{Entry, Match, Target};
use p4k_artifact::{Interface, TableId};
use p4k_datapath::state::{EntryChange, State};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::declare::{batch, entry, field, mark, table, table_state, values};
use super::indexes::load;
use super::probe::Probes;

const SIZE: u32 = 1_000_000;

/// The next hop of each address and length.
type Routes = BTreeMap<(u32, u32), u64>;

/// Its parameters take two words, as a port and a MAC address do.
fn router() -> Table {
    let mut table = table("routes", &[(Lpm, 32)], SIZE);
    table.actions[1].params = vec![field(32), field(48)];
    table
}

fn prefix(address: u32, length: u32) -> (u32, u32) {
    (address & u32::MAX.checked_shl(32 - length).unwrap_or(0), length)
}

fn route((address, length): (u32, u32), next_hop: u64) -> Entry {
    entry(vec![Match::Prefix { value: u64::from(address).into(), length }], 0, Target::Action(mark(next_hop)))
}

fn fill(state: &mut State, routes: &Routes) {
    state.sync(&table_state(0, vec![batch(routes.iter().map(|(&key, &hop)| route(key, hop)))])).unwrap();
}

fn check(probes: &Probes, table: &Table, routes: &Routes, address: u32) {
    let next_hop = (0..=32).rev().find_map(|length| routes.get(&prefix(address, length)));
    let expected = (next_hop.is_some(), Some(mark(next_hop.copied().unwrap_or(0))));
    assert_eq!(probes.lookup(0, table, 0, &values(&[address.into()])), expected, "{address:#x}");
}

#[test]
fn a_million_prefixes_have_an_arena_of_64_mebibytes() {
    let layout = Layout::of(&Interface { tables: vec![router()], ..Interface::default() }).unwrap();
    assert_eq!(layout.tables[0].arena.bytes, 64 << 20);
}

#[test]
#[ignore = "fills a large table; `cargo xtask test --long` runs it"]
fn long_packed_lines_stay_right_through_edits() {
    const LENGTHS: [u32; 12] = [9, 16, 18, 20, 22, 23, 24, 24, 24, 24, 27, 32];
    let (interface, mut state, probes) = load(vec![router()]);
    let table = &interface.tables[0];
    let mut random = SmallRng::seed_from_u64(1);
    let draw = |random: &mut SmallRng, within: u32| {
        prefix(random.random::<u32>() & within, LENGTHS[random.random_range(0..LENGTHS.len())])
    };

    let mut routes = Routes::new();
    while routes.len() < 600_000 {
        routes.insert(draw(&mut random, u32::MAX), random.random_range(1..300));
    }
    fill(&mut state, &routes);
    routes.keys().step_by(97).for_each(|&(address, _)| check(&probes, table, &routes, address));

    // The edits crowd into a few lines, which overflow.
    const CROWDED: u32 = 0x0101_ff03;
    for _ in 0..6000 {
        let key = draw(&mut random, CROWDED);
        let next_hop = random.random_range(1..300);
        let changed = route(key, next_hop);
        let change = if random.random_bool(0.4) {
            routes.remove(&key);
            EntryChange::Remove { key: changed.key, priority: 0 }
        } else {
            routes.insert(key, next_hop);
            EntryChange::Put(changed)
        };

        state.edit(TableId(0), &[change]).unwrap();
        for address in [key.0, random.random::<u32>() & CROWDED, key.0 ^ 1 << random.random_range(0..24)] {
            check(&probes, table, &routes, address);
        }
    }

    let mut installed: Vec<_> = state.entries(TableId(0)).unwrap().into_iter().map(|it| it.entry).collect();
    installed.sort_by(|a, b| a.key.cmp(&b.key));
    assert!(installed.into_iter().eq(routes.iter().map(|(&key, &hop)| route(key, hop))));
}

/// Five neighbouring host routes need the most nodes, and no two share a next hop.
#[test]
#[ignore = "fills a large table; `cargo xtask test --long` runs it"]
fn long_a_million_of_the_least_favourable_prefixes_fit() {
    let (interface, mut state, probes) = load(vec![router()]);
    let address = |at: u32| (at / 5).wrapping_mul(0x9e37_79b9) << 12 | (at % 5);
    let routes: Routes = (0..SIZE).map(|at| ((address(at), 32), u64::from(at) + 1)).collect();
    assert_eq!(routes.len(), SIZE as usize);

    fill(&mut state, &routes);
    for at in (0..SIZE).step_by(499) {
        check(&probes, &interface.tables[0], &routes, address(at));
        check(&probes, &interface.tables[0], &routes, address(at) ^ 4);
    }
}
