//! How long the agent takes from having a table's entries until packets meet them.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use p4k_artifact::state::{Entry, Match, PipelineState, Target};
use p4k_artifact::{Interface, TableId};
use p4k_datapath::state::{EntryChange, State};
use rand::rngs::SmallRng;
use rand::{RngExt, seq::SliceRandom};

use crate::entries::{self, IPV4_LENGTHS, IPV6_LENGTHS, OUT_PORT, Routes, Rules, mac_of};
use crate::options::Options;
use crate::programs::{self, Source};
use crate::report::{Samples, print_table};

const SMALL: usize = 1000;
const LARGE: usize = 100_000;
const ROUNDS: u32 = 201;
/// How many changes of each kind a round makes.
const CHANGES: usize = 32;
/// The entries that are out of the table at any time, from which inserts are drawn.
const SPARE: usize = 250;
const TABLE: TableId = TableId(0);

struct TableKind {
    name: &'static str,
    program: &'static str,
    /// Replaces the width of the program's key.
    key_bits: Option<u32>,
    large: usize,
    entries: fn(usize) -> Vec<Entry>,
}

const fn kind(name: &'static str, program: &'static str, entries: fn(usize) -> Vec<Entry>) -> TableKind {
    TableKind { name, program, key_bits: None, large: LARGE, entries }
}

const KINDS: [TableKind; 5] = [
    kind("Exact", "switch.p4", entries::stations),
    kind("IPv4 prefixes", "router4.p4", |count| Routes::new(32, IPV4_LENGTHS, count).entries()),
    kind("IPv6 prefixes", "router6.p4", |count| Routes::new(128, IPV6_LENGTHS, count).entries()),
    kind("Five-tuple rules", "classifier.p4", |count| {
        Rules::with_ranges(count).entries(|at| vec![OUT_PORT, mac_of(at)])
    }),
    TableKind { key_bits: Some(16), large: 65_000, ..kind("Array, of 65,000", "switch.p4", numbered) },
];

fn numbered(count: usize) -> Vec<Entry> {
    (0..count as u64).map(|at| programs::entry(vec![Match::Exact(at.into())], 0, &[OUT_PORT])).collect()
}

/// The microseconds that one operation took, as a mean for each round.
#[derive(Default)]
struct Times {
    insert: Samples,
    change: Samples,
    delete: Samples,
    read: Samples,
    sync: Samples,
}

/// Two tables with the same entries: one that is edited, and one that is given whole desired states.
struct Subject {
    edited: State,
    present: Vec<Entry>,
    absent: Vec<Entry>,
    synced: State,
    desired: PipelineState,
    fill_milliseconds: f64,
    random: SmallRng,
    times: Times,
}

pub fn run(options: &Options) -> Result<()> {
    eprintln!("measuring changes");

    let mut rows = Vec::new();
    let mut fills = Vec::new();
    for kind in KINDS {
        let mut subjects = [Subject::new(&kind, SMALL)?, Subject::new(&kind, kind.large)?];
        for _ in 0..ROUNDS * options.patience {
            subjects.iter_mut().try_for_each(Subject::round)?;
        }
        subjects.iter().try_for_each(Subject::check)?;

        let [small, large] = subjects.each_ref().map(|subject| subject.times.all());
        let compare = |(small, large): (&Samples, &Samples)| {
            let ratio = large.zip_with(small, |large, small| large / small).median();
            format!("{:.2} → {:.2} ({ratio:.1}×)", small.median(), large.median())
        };
        rows.push(
            [kind.name.to_owned()].into_iter().chain(small.into_iter().zip(large).map(compare)).collect(),
        );

        let mean = |[insert, change, delete, ..]: [&Samples; 5]| {
            (insert.mean() + change.mean() + delete.mean()) / 3.0
        };
        let means = format!("{:.1} → {:.1}", mean(small), mean(large));
        fills.push(vec![kind.name.to_owned(), format!("{:.1}", subjects[1].fill_milliseconds), means]);
    }

    let header = ["Table", "Insert", "Change", "Delete", "Keyed read", "One entry of a desired state"];
    print_table("Changing a table of 1,000 → 100,000 entries, in µs", &header, rows);
    let header = ["Table", "Fill 100,000, ms", "Mean of all edits, waits and new copies included, µs"];
    print_table("Filling a table", &header, fills);
    Ok(())
}

impl Times {
    fn all(&self) -> [&Samples; 5] {
        [&self.insert, &self.change, &self.delete, &self.read, &self.sync]
    }
}

impl TableKind {
    fn interface(&self) -> Result<Interface> {
        let source = Source::own(self.program, &[&format!("SIZE={}", self.large + SPARE), "PORTS=range"]);
        let mut interface = source.analyse()?.interface;
        if let Some(width) = self.key_bits {
            interface.tables[TABLE.index()].keys[0].field.width = width;
        }
        Ok(interface)
    }
}

impl Subject {
    fn new(kind: &TableKind, size: usize) -> Result<Self> {
        let interface = kind.interface()?;
        let mut random = entries::seeded();
        let mut present = (kind.entries)(size + SPARE);
        present.shuffle(&mut random);
        let absent = present.split_off(size);

        let desired = programs::state(&interface, &[(&interface.tables[TABLE.index()].name, &present)]);
        let mut edited = State::create(&interface, None)?;
        let mut synced = State::create(&interface, None)?;
        edited.sync(&desired)?;
        let fill_milliseconds = microseconds([&desired], |desired| Ok(synced.sync(desired)?))? / 1e3;

        Ok(Self {
            edited,
            present,
            absent,
            synced,
            desired,
            fill_milliseconds,
            random,
            times: Times::default(),
        })
    }

    fn round(&mut self) -> Result<()> {
        let come = draw(&mut self.absent, &mut self.random);
        let time = self.edit(come.iter().cloned().map(EntryChange::Put))?;
        self.times.insert.push(time);
        self.present.extend(come);

        let mut changed = draw(&mut self.present, &mut self.random);
        changed.iter_mut().for_each(change_port);
        let time = self.edit(changed.iter().cloned().map(EntryChange::Put))?;
        self.times.change.push(time);
        self.present.extend(changed);

        let gone = draw(&mut self.present, &mut self.random);
        let time = self
            .edit(gone.iter().map(|it| EntryChange::Remove { key: it.key.clone(), priority: it.priority }))?;
        self.times.delete.push(time);
        self.absent.extend(gone);

        let sought = draw(&mut self.present, &mut self.random);
        let read =
            |entry: &Entry| self.edited.entry(TABLE, &entry.key, entry.priority)?.context("an entry is lost");
        self.times.read.push(microseconds(&sought.clone(), |entry| read(entry).map(drop))?);
        self.present.extend(sought);

        self.sync_one_entry()
    }

    /// Each change is a call of its own.
    fn edit(&mut self, changes: impl Iterator<Item = EntryChange>) -> Result<f64> {
        microseconds(changes.collect::<Vec<_>>().chunks(1), |change| Ok(self.edited.edit(TABLE, change)?))
    }

    /// Takes an entry out of a batch, changes it, and puts it back.
    fn sync_one_entry(&mut self) -> Result<()> {
        let batches = &self.desired.tables[&TABLE].batches;
        let batch = self.random.random_range(0..batches.len());
        let whole = batches[batch].entries.clone();
        let at = self.random.random_range(0..whole.len());

        let mut changed = whole.to_vec();
        change_port(&mut changed[at]);
        let without = [&whole[..at], &whole[at + 1..]].concat();

        let with_batch = |entries: Vec<Entry>| {
            let mut desired = self.desired.clone();
            desired.tables.entry(TABLE).or_default().batches[batch].entries = entries.into();
            desired
        };
        let states = [with_batch(changed), with_batch(without), self.desired.clone()];
        self.times.sync.push(microseconds(&states, |desired| Ok(self.synced.sync(desired)?))?);
        Ok(())
    }

    /// Checks that the kernel holds what the edits should have left.
    fn check(&self) -> Result<()> {
        let mut installed: Vec<_> = self.edited.entries(TABLE)?.into_iter().map(|it| it.entry).collect();
        let mut present = self.present.clone();
        for entries in [&mut installed, &mut present] {
            entries.sort_by(|a, b| (&a.key, a.priority).cmp(&(&b.key, b.priority)));
        }

        ensure!(installed == present, "the table does not hold the entries that it was given");
        Ok(())
    }
}

/// Takes a round's worth of entries out at random.
fn draw(entries: &mut Vec<Entry>, random: &mut SmallRng) -> Vec<Entry> {
    (0..CHANGES).map(|_| entries.swap_remove(random.random_range(0..entries.len()))).collect()
}

fn change_port(entry: &mut Entry) {
    if let Target::Action(call) = &mut entry.target {
        call.params[0] = (call.params[0].limb(0) ^ 1).into();
    }
}

/// The mean time that `operation` takes on each item.
fn microseconds<T>(
    items: impl IntoIterator<Item = T>,
    operation: impl FnMut(T) -> Result<()>,
) -> Result<f64> {
    let items = Vec::from_iter(items);
    let count = items.len() as f64;

    let started = Instant::now();
    items.into_iter().try_for_each(operation)?;
    Ok(started.elapsed().as_secs_f64() * 1e6 / count)
}
