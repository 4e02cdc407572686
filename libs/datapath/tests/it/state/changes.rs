//! Changes under traffic, across restarts and from one program to the next.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::{fs, thread};

use p4k_artifact::interface::MatchKind::{Exact, Lpm, Ternary};
use p4k_artifact::interface::{Cells, Register};
use p4k_artifact::state::{CellSettings, Match, PipelineState, Target};
use p4k_artifact::{CounterId, Interface, RegisterId, TableId, Value};
use p4k_datapath::Error;
use p4k_datapath::sandbox::Sandbox;
use p4k_datapath::state::{State, StateError};

use super::declare::*;
use super::probe::{self, Probes};

/// Version v of a table has the keys `v % 50..v % 50 + 100`, which give 2v, and a default that gives 2v + 1. So each
/// answer names its version. The probe checks that the answer is right for that version, and that versions never
/// decrease.
#[test]
fn packets_see_each_change_whole() {
    let tables = [Exact, Lpm, Ternary].map(|kind| table(&format!("{kind:?}"), &[(kind, 32)], 100));
    let interface = Interface { tables: tables.into(), ..Interface::default() };

    let check = |id| {
        format!(
            "u64 key[1] = {{ io[0]++ % 150 }}, answer[1] = {{}};
            struct p4k_t{id}_match m; p4k_t{id}_lookup(key, 0, &m);
            if (m.action == 0) p4k_t{id}_a0_params(&m, answer);
            u64 version = answer[0] / 2, inside = key[0] - version % 50 < 100;
            if (version < io[1] || inside != m.hit || inside == answer[0] % 2) io[2]++;
            io[1] = version;"
        )
    };

    let version = |number: u64| {
        let mut desired = PipelineState::default();
        for id in 0..3 {
            let entry = |key: u64| {
                let value = Value::from(key);
                let mask = Value::ones(32);
                let forms = [
                    Match::Exact(value.clone()),
                    Match::Prefix { value: value.clone(), length: 32 },
                    Match::Masked { value, mask },
                ];
                entry(vec![forms[id].clone()], 0, Target::Action(mark(2 * number)))
            };

            let table = desired.tables.entry(TableId(id as u32)).or_default();
            table.batches = vec![batch((number % 50..number % 50 + 100).map(entry))];
            table.default_action = Some(mark(2 * number + 1));
        }
        desired
    };

    let mut state = State::create(&interface, None).unwrap();
    let probes = Probes::load(&probe::compile(&interface, &[0, 1, 2].map(check)), &state);
    state.sync(&version(1)).unwrap();

    let done = AtomicBool::new(false);
    let seen = AtomicU64::new(0);
    thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                for id in 0..3 {
                    let io = probes.repeat(id, &[], 5000);
                    assert_eq!(io[2], 0, "table {id} gave wrong answers");
                    seen.store(io[1], Ordering::Relaxed);
                }
            }
        });

        let mut number = 1;
        while seen.load(Ordering::Relaxed) < 60 && !traffic.is_finished() {
            number += 1;
            state.sync(&version(number)).unwrap();
        }
        done.store(true, Ordering::Relaxed);
    });
}

pub fn counted_interface() -> Interface {
    let register = Register {
        name: "r".into(),
        size: 4,
        index: field(32),
        fields: vec![field(32)],
        initial: values(&[7]),
    };
    Interface {
        tables: vec![table("t", &[(Exact, 32)], 3)],
        counters: vec![counter("hits", Cells::Direct(TableId(0)))],
        registers: vec![register],
        ..Interface::default()
    }
}

pub fn counting(interface: &Interface, state: &State) -> impl Fn(u64, i32) + use<> {
    let id = interface.tables.len() - 1;
    let snippet = probe::lookup(id, &interface.tables[id], "p4k_c0_count(&m, 1, 100);");
    let probes = Probes::load(&probe::compile(interface, &[snippet]), state);
    move |key, times| _ = probes.repeat(0, &[0, key], times)
}

/// Each entry's key and packets.
pub fn hits(state: &State) -> Vec<(u64, u64)> {
    let entries = state.entries(TableId(state.interface().tables.len() as u32 - 1)).unwrap();
    let key = |key: &Match| if let Match::Exact(value) = key { value.limb(0) } else { panic!() };
    let mut hits: Vec<_> =
        entries.iter().map(|it| (key(&it.entry.key[0]), it.counters[0].1.packets)).collect();
    hits.sort();
    hits
}

#[test]
fn direct_counters_follow_their_entries_and_start_from_zero() {
    let interface = counted_interface();
    let mut state = State::create(&interface, None).unwrap();
    let send = counting(&interface, &state);
    state.sync(&table_state(0, vec![batch([exact(1, 1), exact(2, 2)])])).unwrap();
    send(1, 5);
    send(9, 2);

    // Enough changes to reuse each of the table's counter cells several times.
    for key in 10..30 {
        state
            .sync(&table_state(0, vec![batch([exact(key, 0), exact(key + 100, 0)]), batch([exact(1, key)])]))
            .unwrap();
        send(key, 3);
        assert_eq!(hits(&state), [(1, 5), (key, 3), (key + 100, 0)]);
    }

    assert_eq!(state.default_action(TableId(0)).unwrap().counters[0].1.bytes, 200);
    state.reset_counter(CounterId(0)).unwrap();
    assert_eq!(hits(&state), [(1, 0), (29, 0), (129, 0)]);
}

#[test]
fn a_full_table_is_refused_and_nothing_changes() {
    let mut interface = counted_interface();
    interface.tables[0].entries = vec![exact(1, 100)];
    let mut state = State::create(&interface, None).unwrap();
    state.sync(&table_state(0, vec![batch([exact(1, 1), exact(2, 2), exact(3, 3)])])).unwrap();
    let before = state.entries(TableId(0)).unwrap();

    let refusal =
        state.sync(&table_state(0, vec![batch([exact(2, 0), exact(3, 0), exact(4, 0)])])).unwrap_err();
    assert!(matches!(refusal, Error::State(StateError::Full { capacity: 3, wanted: 4, .. })), "{refusal}");
    assert_eq!(state.entries(TableId(0)).unwrap(), before);

    state.sync(&PipelineState::default()).unwrap();
    assert_eq!(state.entries(TableId(0)).unwrap()[0].entry, exact(1, 100));
}

#[test]
fn a_restart_and_a_new_program_keep_counts_and_registers() {
    let folder = Sandbox::enter().unwrap().pin_folder();
    fs::create_dir(&folder).unwrap();

    let desired = |table, keys: [u64; 2], setting| {
        let cells = [(1, values(&[11])), (2, values(&[setting]))].into();
        let registers = [(RegisterId(0), CellSettings { all: None, cells })].into();
        PipelineState { registers, ..table_state(table, vec![batch(keys.map(|key| exact(key, 0)))]) }
    };
    let registers = |state: &State| state.register(RegisterId(0), 0..9).unwrap().concat();

    let interface = counted_interface();
    let mut first = State::create(&interface, None).unwrap();
    let send_to_old = counting(&interface, &first);
    first.pin(&folder).unwrap();
    first.sync(&desired(0, [1, 2], 22)).unwrap();
    assert_eq!(registers(&first), values(&[7, 11, 22, 7]));
    (1..=2).for_each(|cell| first.write_register(RegisterId(0), cell, &values(&[99])).unwrap());
    send_to_old(2, 4);
    drop(first);

    let mut resumed = State::resume(&interface, &folder).unwrap();
    resumed.sync(&desired(0, [3, 2], 23)).unwrap();
    send_to_old(3, 1);
    assert_eq!((hits(&resumed), registers(&resumed)), (vec![(2, 4), (3, 1)], values(&[7, 99, 23, 7])));

    let mut edited = interface.clone();
    edited.tables.insert(0, table("another", &[(Lpm, 32)], 10));
    edited.tables[1].actions.pop();
    edited.counters[0].cells = Cells::Direct(TableId(1));
    let mut next = State::create(&edited, Some(&resumed)).unwrap();
    let send_to_new = counting(&edited, &next);
    next.sync(&desired(1, [2, 3], 23)).unwrap();
    send_to_old(2, 10);
    send_to_new(2, 100);
    assert_eq!((hits(&next), registers(&next)), (vec![(2, 114), (3, 1)], values(&[7, 99, 23, 7])));

    edited.registers[0].fields[0].width = 16;
    let mut retyped = State::create(&edited, Some(&next)).unwrap();
    retyped.sync(&desired(1, [2, 3], 23)).unwrap();
    assert_eq!(registers(&retyped), values(&[7, 11, 23, 7]));
}

#[test]
fn a_program_may_have_more_tables_and_externs_than_it_may_have_maps() {
    let kinds = [Exact, Lpm, Ternary].into_iter().cycle().take(36).enumerate();
    let interface = Interface {
        tables: kinds.map(|(id, kind)| table(&format!("t{id}"), &[(kind, 32)], 16)).collect(),
        counters: (0..72).map(|id| counter(&format!("c{id}"), indexed(2))).collect(),
        ..Interface::default()
    };

    let step = |id| {
        let hit = 2 * id;
        let other = 2 * id + 1;
        format!(
            "{{ struct p4k_t{id}_match m; p4k_t{id}_lookup(key, 0, &m);
            if (m.action == 0) {{ p4k_t{id}_a0_params(&m, key); p4k_c{hit}_count(1, 1, {id}); }}
            else p4k_c{other}_count(0, 1, 0); }}"
        )
    };
    let snippet = format!("u64 key[1] = {{ (u32)io[0] }}; {}", (0..36).map(step).collect::<String>());

    let mut state = State::create(&interface, None).unwrap();
    let probes = Probes::load(&probe::compile(&interface, &[snippet]), &state);
    state.sync(&PipelineState::default()).unwrap();
    probes.run(0, &[]);

    for id in 0..36 {
        let bytes =
            |id| Vec::from_iter(state.counter(CounterId(id), 0..5).unwrap().iter().map(|it| it.bytes));
        assert_eq!([bytes(2 * id), bytes(2 * id + 1)], [[0, id.into()], [0, 0]]);
    }
}
