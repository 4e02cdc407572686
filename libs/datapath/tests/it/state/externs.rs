//! Selectors, meters, registers, the lock, digests, idle times and learning.

use std::thread;
use std::time::{Duration, Instant};

use p4k_artifact::interface::MatchKind::Exact;
use p4k_artifact::interface::{Cells, Digest, Meter, MeterUnit, Profile, Register, TableRole};
use p4k_artifact::state::{
    CellSettings, Entry, Match, MeterRates, PipelineState, ProfileState, Target, WeightedMember,
};
use p4k_artifact::{DigestId, GroupId, Interface, MemberId, MeterId, ProfileId, RegisterId, TableId};
use p4k_datapath::Error;
use p4k_datapath::state::{State, StateError};

use super::declare::*;
use super::probe::{self, Probes};

const GREEN: u64 = 0;
const YELLOW: u64 = 1;
const RED: u64 = 2;

fn load(interface: &Interface, snippets: &[&str], desired: &PipelineState) -> (State, Probes) {
    let snippets: Vec<_> = snippets.iter().map(ToString::to_string).collect();
    let mut state = State::create(interface, None).unwrap();
    let probes = Probes::load(&probe::compile(interface, &snippets), &state);
    state.sync(desired).unwrap();
    (state, probes)
}

fn wait_until(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(30), "timed out");
        thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn a_selector_picks_members_by_weight() {
    let mut table = table("t", &[(Exact, 32)], 8);
    table.profile = Some(ProfileId(0));
    table.empty_group_action = Some(mark(77));
    let profiles = vec![Profile { name: "p".into(), size: 4, has_selector: true }];
    let interface = Interface { tables: vec![table.clone()], profiles, ..Interface::default() };

    let targets = [Target::Member(MemberId(5)), Target::Group(GroupId(1)), Target::Group(GroupId(2))];
    let entries = (1..).zip(targets).map(|(key, target)| entry(vec![Match::Exact(key.into())], 0, target));
    let mut desired = table_state(0, vec![batch(entries)]);

    let weighted = |member, weight| WeightedMember { member: MemberId(member), weight };
    let mut profile = ProfileState {
        members: [(MemberId(5), mark(50)), (MemberId(6), mark(60))].into(),
        groups: [(GroupId(1), vec![weighted(6, 1), weighted(5, 2)]), (GroupId(2), Vec::new())].into(),
    };
    desired.profiles.insert(ProfileId(0), profile.clone());

    let (mut state, probes) = load(&interface, &[&probe::lookup(0, &table, "")], &desired);
    let answers = |key| [0, 1, 2, 3].map(|hash| probes.lookup(0, &table, hash, &values(&[key])));
    let hits = |marks: [u64; 4]| marks.map(|number| (true, Some(mark(number))));
    assert_eq!([1, 2, 3].map(answers), [[50; 4], [60, 50, 50, 60], [77; 4]].map(hits));

    profile.members.insert(MemberId(5), mark(51));
    desired.profiles.insert(ProfileId(0), profile.clone());
    state.sync(&desired).unwrap();
    assert_eq!([1, 2].map(answers), [[51; 4], [60, 51, 51, 60]].map(hits));

    profile.groups.insert(GroupId(2), vec![weighted(5, u32::MAX)]);
    desired.profiles.insert(ProfileId(0), profile);
    assert!(matches!(state.sync(&desired), Err(Error::State(StateError::NoRoom { .. }))));
}

#[test]
fn meters_mark_as_rfc_2698_says() {
    let meter = |name: &str, cells| Meter { name: name.into(), cells, unit: MeterUnit::Bytes };
    let interface = Interface {
        tables: vec![table("t", &[(Exact, 32)], 8)],
        meters: vec![meter("indexed", indexed(3)), meter("direct", Cells::Direct(TableId(0)))],
        ..Interface::default()
    };

    let never_refilled =
        MeterRates { committed_rate: 0, committed_burst: 200, peak_rate: 0, peak_burst: 450 };
    let flowing =
        MeterRates { committed_rate: 1000, committed_burst: 100, peak_rate: 1 << 40, peak_burst: 100 };
    let mut desired =
        table_state(0, vec![batch([Entry { meter: Some(never_refilled.into()), ..exact(1, 0) }])]);
    desired
        .meters
        .insert(MeterId(0), CellSettings { all: None, cells: [(0, never_refilled), (1, flowing)].into() });

    let direct = probe::lookup(0, &interface.tables[0], "io[0] = p4k_m1_execute(&m, 0, 1, 150);");
    let (mut state, probes) =
        load(&interface, &["io[0] = p4k_m0_execute(io[0], io[1], 1, io[2]);", &direct], &desired);
    let mark = |cell, colour, bytes| probes.run(0, &[cell, colour, bytes])[0];

    let frames =
        [(RED, 100), (YELLOW, 100), (GREEN, 100), (GREEN, 100), (GREEN, 100), (GREEN, 100), (GREEN, 50)];
    assert_eq!(
        frames.map(|(colour, bytes)| mark(0, colour, bytes)),
        [RED, YELLOW, GREEN, GREEN, YELLOW, RED, YELLOW]
    );
    assert_eq!([mark(2, RED, 9999), mark(3, GREEN, 9999), mark(1, GREEN, 101)], [GREEN, GREEN, RED]);
    assert_eq!([1, 1, 1, 2].map(|key| probes.run(1, &[0, key])[0]), [GREEN, YELLOW, YELLOW, GREEN]);

    // The bucket starts with one frame's tokens, so three more take 300 ms at least.
    let started = Instant::now();
    (0..4).for_each(|_| wait_until(|| mark(1, GREEN, 100) == GREEN));
    assert!(started.elapsed() >= Duration::from_millis(299));

    desired.meters.get_mut(&MeterId(0)).unwrap().cells.remove(&1);
    desired.tables.get_mut(&TableId(0)).unwrap().default_meter = Some(flowing);
    state.sync(&desired).unwrap();
    assert_eq!([mark(0, GREEN, 1), probes.run(1, &[0, 1])[0], probes.run(1, &[0, 2])[0]], [RED; 3]);
    assert_eq!(state.meter(MeterId(0), 0..9).unwrap(), [Some(never_refilled), None, None]);
}

#[test]
fn registers_are_atomic_across_cpus() {
    let register = |name: &str, widths: &[u32]| Register {
        name: name.into(),
        size: 3,
        index: field(32),
        fields: widths.iter().copied().map(field).collect(),
        initial: values(&vec![0; widths.len()]),
    };
    let registers = vec![register("wide", &[64, 64, 32]), register("sum", &[40])];

    let snippet = "u64 cell[3], n = io[0]++, next[3] = { n, n, n }, sum[1];
        p4k_r0_read(2, cell);
        if (cell[0] != cell[1] || cell[0] != cell[2]) io[1]++;
        p4k_r0_write(2, next);
        p4k_r0_write(3, next);
        if (p4k_lock()) { p4k_r1_read(0, sum); sum[0]++; p4k_r1_write(0, sum); p4k_unlock(); io[2]++; }";
    let (state, probes) =
        load(&Interface { registers, ..Interface::default() }, &[snippet], &PipelineState::default());

    let runs = thread::scope(|scope| {
        let probes = &probes;
        [0, 1 << 30]
            .map(|first| scope.spawn(move || probes.repeat(0, &[first], 300_000)))
            .map(|it| it.join().unwrap())
    });

    assert_eq!(runs.map(|io| io[1]), [0, 0], "a read was torn");
    assert_eq!(state.register(RegisterId(1), 0..1).unwrap(), [values(&[runs[0][2] + runs[1][2]])]);
    assert!(runs[0][2] > 0 && runs[1][2] > 0);
    assert_eq!(state.register(RegisterId(0), 0..2).unwrap(), vec![values(&[0; 3]); 2]);
}

#[test]
fn digests_arrive_in_order_and_the_log_is_limited() {
    let digest = |log_format| Digest { name: "d".into(), fields: vec![field(9), field(64)], log_format };
    let interface =
        Interface { digests: vec![digest(None), digest(Some("{} {}".into()))], ..Interface::default() };
    let snippets = ["io[1]++; p4k_d0_send(io);", "p4k_d1_send(io);"];
    let (state, probes) = load(&interface, &snippets, &PipelineState::default());
    let mut reader = state.digests().unwrap().unwrap();

    probes.repeat(0, &[511], 10_000);
    let messages = reader.poll(Duration::ZERO).unwrap();
    assert_eq!(messages.len() as u64 + state.lost_digests().unwrap(), 10_000);
    assert!(messages.len() > 1000);
    assert!((1..).zip(&messages).all(|(n, it)| it.digest == DigestId(0) && it.fields == values(&[511, n])));

    let started = Instant::now();
    probes.repeat(1, &[], 5000);
    let allowed = 100..=100 * (started.elapsed().as_secs() as usize + 2);
    assert!(allowed.contains(&reader.poll(Duration::ZERO).unwrap().len()));
}

#[test]
fn entries_that_are_not_hit_become_idle() {
    let mut table = table("t", &[(Exact, 32)], 8);
    table.tracks_idle_time = true;
    let interface = Interface { tables: vec![table.clone()], ..Interface::default() };
    let entries = [(1, 0), (2, 50_000_000), (3, u64::MAX)]
        .map(|(key, ns)| Entry { idle_timeout_ns: ns, ..exact(key, 0) });
    let (state, probes) =
        load(&interface, &[&probe::lookup(0, &table, "")], &table_state(0, vec![batch(entries.clone())]));

    wait_until(|| !state.idle_entries(TableId(0)).unwrap().is_empty());
    assert!(state.idle_entries(TableId(0)).unwrap().iter().map(|it| &it.entry).eq([&entries[1]]));

    probes.run(0, &[0, 2]);
    let installed = state.entries(TableId(0)).unwrap();
    assert_eq!(installed.iter().min_by_key(|it| it.idle).unwrap().entry, entries[1]);
}

#[test]
fn the_data_plane_learns_ages_and_forgets() {
    let mut table = table("t", &[(Exact, 48)], 2);
    table.role = TableRole::Learning;
    let counters = vec![counter("hits", Cells::Direct(TableId(0)))];
    let interface = Interface { tables: vec![table.clone()], counters, ..Interface::default() };

    let snippets = [
        &probe::lookup(0, &table, "p4k_c0_count(&m, 1, 60);"),
        "io[0] = p4k_t0_insert(io, 0, io + 1, io[2]);",
        "p4k_t0_delete(io);",
        &probe::lookup(0, &table, "p4k_t0_set_idle(&m, 1000000);"),
    ];
    let (state, probes) = load(&interface, &snippets, &table_state(0, vec![batch([exact(9, 90)])]));
    let insert = |key, number| probes.run(1, &[key, number, 0])[0] == 1;
    let answer = |key| probes.lookup(0, &table, 0, &values(&[key]));

    assert_eq!([insert(1, 10), insert(2, 20), insert(3, 30), insert(2, 21)], [true, true, false, true]);
    assert_eq!([1, 2, 3, 9].map(answer), [10, 21, 0, 90].map(|number| (number > 0, Some(mark(number)))));

    let next = State::create(&interface, Some(&state)).unwrap();
    let learnt = next.entries(TableId(0)).unwrap();
    assert!(learnt.len() == 2 && learnt.iter().all(|it| it.is_learnt && it.counters[0].1.bytes == 60));

    probes.run(3, &[0, 1]);
    wait_until(|| state.occupancy(TableId(0)).unwrap().learnt == 1);
    assert!(!answer(1).0);

    state.expire().unwrap();
    assert!(insert(3, 30));
    probes.run(2, &[2]);
    assert_eq!([2, 3].map(|key| answer(key).0), [false, true]);
}
