//! Entries that change one at a time, in place.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::{fs, thread};

use p4k_artifact::interface::MatchKind::{Exact, Lpm, Ternary};
use p4k_artifact::interface::{Cells, Profile, Table};
use p4k_artifact::state::{ActionCall, Entry, Match, PipelineState, ProfileState, Target, WeightedMember};
use p4k_artifact::{GroupId, Interface, MemberId, ProfileId, TableId, Value};
use p4k_datapath::Error;
use p4k_datapath::sandbox::Sandbox;
use p4k_datapath::state::{EntryChange, State, StateError};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::changes::{counted_interface, counting, hits};
use super::declare::*;
use super::indexes::{compare, load, tables};
use super::probe::{self, Probes};
use super::random::{Generator, scan};

const TABLE: TableId = TableId(0);

fn removal(entry: &Entry) -> EntryChange {
    EntryChange::Remove { key: entry.key.clone(), priority: entry.priority }
}

fn assert_holds(state: &State, id: TableId, entries: &[Entry]) {
    let installed = state.entries(id).unwrap();
    assert_eq!(installed.iter().map(|it| &it.entry).collect::<HashSet<_>>(), entries.iter().collect());
    assert_eq!([installed.len(), state.occupancy(id).unwrap().entries as usize], [entries.len(); 2]);
}

/// A table's entries, which change at random. It grows at first, and then shrinks.
struct Walk {
    present: Vec<Entry>,
    absent: Vec<Entry>,
    random: SmallRng,
}

impl Walk {
    const STEPS: usize = 240;

    fn new(table: &Table, generator: &mut Generator, seed: u64) -> Self {
        let mut present = generator.entries(table, table.size as usize);
        let absent = present.split_off(present.len() / 4);
        Self { present, absent, random: SmallRng::seed_from_u64(seed) }
    }

    /// Returns the entry that changed, and whether it is present now.
    fn step(&mut self, number: usize, appends: bool) -> (Entry, bool) {
        let grows = self.random.random_bool(if number < Self::STEPS / 2 { 0.8 } else { 0.2 });
        if (grows || self.present.is_empty())
            && let Some(entry) = self.absent.pop()
        {
            let end = self.present.len();
            self.present.insert(if appends { end } else { self.random.random_range(0..=end) }, entry.clone());
            return (entry, true);
        }

        let at = self.random.random_range(0..self.present.len());
        if self.random.random_bool(0.3) {
            self.present[at].target = Target::Action(mark(self.random.random_range(1..6)));
            return (self.present[at].clone(), true);
        }

        let entry = self.present.remove(at);
        self.absent.insert(0, entry.clone());
        (entry, false)
    }
}

/// Even rounds use `edit`, and odd ones `sync`, which must also keep the order of equal priorities.
/// `P4K_TEST_ROUNDS` makes it search for longer.
#[test]
fn lookups_and_reads_agree_after_each_single_change() {
    let (interface, mut state, probes) = load(tables(100));

    for seed in 0..std::env::var("P4K_TEST_ROUNDS").map_or(2, |rounds| rounds.parse().unwrap()) {
        let mut generator = Generator::new(seed);
        for (id, table) in interface.tables.iter().enumerate() {
            let table_id = TableId(id as u32);
            let desired = |entries: &[Entry]| {
                table_state(table_id.0, entries.chunks(7).map(|part| batch(part.to_vec())).collect())
            };
            let mut walk = Walk::new(table, &mut generator, seed);
            state.sync(&desired(&walk.present)).unwrap();

            for number in 0..Walk::STEPS {
                let uses_edit = seed % 2 == 0;
                let (entry, is_present) = walk.step(number, uses_edit);
                let change = if is_present { EntryChange::Put(entry.clone()) } else { removal(&entry) };
                if uses_edit { state.edit(table_id, &[change]) } else { state.sync(&desired(&walk.present)) }
                    .unwrap();

                let found = state.entry(table_id, &entry.key, entry.priority).unwrap();
                assert_eq!(found.map(|it| it.entry), is_present.then(|| entry.clone()));
                let key = generator.key(table, &[entry]);
                assert_eq!(probes.lookup(id, table, 0, &key), scan(table, &walk.present, &key));

                if number % 40 == 39 {
                    compare(&probes, id, table, &walk.present, &mut generator, 25);
                    assert_holds(&state, table_id, &walk.present);
                }
            }
        }
    }
}

/// Two rules of different groups both match the packet's key, and one of them is always there. In the other tables
/// the key's entry keeps changing, to parameters that are all alike, while its neighbours come and go.
#[test]
fn packets_see_each_edit_whole_and_in_order() {
    const KEY: u64 = 0x0a0b_0c0d;
    let kinds = [Exact, Lpm, Ternary];
    let tables = kinds.map(|kind| table(&format!("{kind:?}"), &[(kind, 32)], 4000));
    let interface = Interface { tables: tables.into(), ..Interface::default() };

    let check = |id| {
        format!(
            "u64 key[1] = {{ {KEY} }}, answer[4] = {{}};
            struct p4k_t{id}_match m; p4k_t{id}_lookup(key, 0, &m);
            if (m.action == 1) p4k_t{id}_a1_params(&m, answer);
            if (!m.hit || answer[1] != answer[2] || answer[1] < io[1]) io[2]++;
            io[1] = answer[1];"
        )
    };
    let rule = |id: usize, value: u64, mask: u64, version: u64| {
        let value = Value::from(value & mask);
        let forms = [
            Match::Exact(value.clone()),
            Match::Prefix { value: value.clone(), length: mask.count_ones() },
            Match::Masked { value, mask: mask.into() },
        ];
        let call = ActionCall { action: WIDE, params: values(&[0, version, version]) };
        entry(vec![forms[id].clone()], 0, Target::Action(call))
    };
    let masks = [[0xffff_ffff; 2], [0xffff_ffff, 0xffff_ff00], [0xffff_0000, 0x0000_ffff]];

    let mut state = State::create(&interface, None).unwrap();
    let probes = Probes::load(&probe::compile(&interface, &[0, 1, 2].map(check)), &state);
    let mut desired = PipelineState::default();
    for (id, masks) in masks.iter().enumerate() {
        let others = (1..60).map(|at| rule(id, KEY + at * 0x1_0001, masks[at as usize % 2], 0));
        let entries = others.chain([rule(id, KEY, masks[0], 0)]);
        desired.tables.entry(TableId(id as u32)).or_default().batches = vec![batch(entries)];
    }
    state.sync(&desired).unwrap();

    for (id, masks) in masks.iter().enumerate() {
        let done = AtomicBool::new(false);
        let bursts = AtomicU64::new(0);
        thread::scope(|scope| {
            let traffic = scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    assert_eq!(probes.repeat(id, &[], 5000)[2], 0, "table {id} gave wrong answers");
                    bursts.fetch_add(1, Ordering::Relaxed);
                }
            });

            let mut version = 0;
            while (version < 2000 || bursts.load(Ordering::Relaxed) < 20) && !traffic.is_finished() {
                version += 1;
                let [old, new] =
                    [version + 1, version].map(|it| rule(id, KEY, masks[it as usize % 2], version));
                let neighbour = rule(id, KEY + 1 + version % 7, 0xffff_ffff, 0);

                let mut changes = vec![EntryChange::Put(new.clone())];
                changes.extend((old.key != new.key).then(|| removal(&old)));
                changes.push(if version % 3 == 0 {
                    removal(&neighbour)
                } else {
                    EntryChange::Put(neighbour)
                });
                state.edit(TableId(id as u32), &changes).unwrap();
            }
            done.store(true, Ordering::Relaxed);
        });
    }
}

#[test]
fn edits_keep_counters_and_the_programs_entries_through_a_sync_and_a_restart() {
    let folder = Sandbox::enter().unwrap().pin_folder();
    fs::create_dir(&folder).unwrap();
    let put = |key, number| EntryChange::Put(exact(key, number));

    let mut interface = counted_interface();
    interface.tables[0].entries = vec![exact(1, 100)];
    let mut state = State::create(&interface, None).unwrap();
    let send = counting(&interface, &state);
    state.pin(&folder).unwrap();
    assert!(matches!(state.edit(TABLE, &[put(2, 2)]), Err(Error::State(StateError::NotSynced { .. }))));

    state.sync(&PipelineState::default()).unwrap();
    state.edit(TABLE, &[put(1, 1), put(2, 2)]).unwrap();
    send(1, 5);

    // Enough changes to reuse each of the table's counter cells several times.
    for key in 2..20 {
        send(key, 3);
        assert_eq!(state.entry(TABLE, &exact(key, 0).key, 0).unwrap().unwrap().counters[0].1.packets, 3);
        state.edit(TABLE, &[put(key + 1, 0), put(1, key), removal(&exact(key, 0))]).unwrap();
        assert_eq!(hits(&state), [(1, 5), (key + 1, 0)]);
    }

    let refusal = state.edit(TABLE, &[put(1, 7), put(30, 0), put(31, 0)]).unwrap_err();
    assert!(matches!(refusal, Error::State(StateError::Full { capacity: 3, wanted: 4, .. })), "{refusal}");
    assert_holds(&state, TABLE, &[exact(1, 19), exact(20, 0)]);

    // Only the outcome has to fit.
    state.edit(TABLE, &[put(30, 0), put(31, 0), removal(&exact(20, 0)), removal(&exact(1, 0))]).unwrap();
    assert_holds(&state, TABLE, &[exact(1, 100), exact(30, 0), exact(31, 0)]);
    send(30, 2);
    state.sync(&table_state(0, vec![batch([exact(30, 1)])])).unwrap();
    state.edit(TABLE, &[put(40, 0)]).unwrap();
    send(40, 4);
    drop(state);

    let mut resumed = State::resume(&interface, &folder).unwrap();
    assert_eq!(hits(&resumed), [(1, 5), (30, 2), (40, 4)]);
    resumed.sync(&table_state(0, vec![batch([exact(40, 1)])])).unwrap();
    assert_eq!(hits(&resumed), [(1, 5), (40, 4)]);
}

#[test]
fn an_edit_may_name_a_member_or_a_group_that_no_entry_named() {
    let mut table = table("t", &[(Lpm, 32)], 64);
    table.profile = Some(ProfileId(0));
    let interface = Interface {
        tables: vec![table.clone()],
        profiles: vec![Profile { name: "p".into(), size: 4, has_selector: true }],
        counters: vec![counter("hits", Cells::Direct(TABLE))],
        ..Interface::default()
    };
    let route = |key: u64, target| entry(vec![Match::Prefix { value: key.into(), length: 32 }], 0, target);
    let weighted = |member, weight| WeightedMember { member: MemberId(member), weight };
    let profile = ProfileState {
        members: [(MemberId(5), mark(50)), (MemberId(6), mark(60))].into(),
        groups: [(GroupId(1), vec![weighted(6, 1), weighted(5, 2)])].into(),
    };

    let mut state = State::create(&interface, None).unwrap();
    let probes = Probes::load(&probe::compile(&interface, &[probe::lookup(0, &table, "")]), &state);
    let batches = vec![batch([route(0, Target::Member(MemberId(5)))])];
    state
        .sync(&PipelineState { profiles: [(ProfileId(0), profile)].into(), ..table_state(0, batches) })
        .unwrap();

    // The table is built anew several times as it grows.
    for key in 1..40 {
        state.edit(TABLE, &[EntryChange::Put(route(key, Target::Group(GroupId(1))))]).unwrap();
        for (key, marks) in [(0, [50; 3]), (1, [60, 50, 50]), (key, [60, 50, 50])] {
            let answers = [0, 1, 2].map(|hash| probes.lookup(0, &table, hash, &values(&[key])));
            assert_eq!(answers, marks.map(|number| (true, Some(mark(number)))));
        }
    }

    let refusal = state.edit(TABLE, &[EntryChange::Put(route(1, Target::Member(MemberId(9))))]).unwrap_err();
    assert_eq!(refusal.to_string(), "there is no member 9");
}
