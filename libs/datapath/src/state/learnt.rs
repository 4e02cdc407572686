//! The entries that the data plane has added itself, as with PNA's `add_entry`. They are in a BPF hash map.

use std::time::Duration;

use libbpf_rs::{MapCore, MapFlags, MapHandle};
use p4k_artifact::layout::{COUNTER_WORDS, LEARNT_HEADER_WORDS, LearntLayout};
use p4k_artifact::state::{Entry, Match, Target};
use p4k_artifact::{ActionId, CounterId};

use super::counters::Count;
use super::installed::InstalledEntry;
use super::storage::TableView;
use crate::bits::words_of;
use crate::error::{Doing, Result};
use crate::kernel::maps::read_all;
use crate::kernel::memory;

/// The words of a `struct p4k_learnt`.
const ACTION: usize = 0;
const IDLE_NS: usize = 1;
const LAST_HIT: usize = 2;

fn has_aged(entry: &[u64], now: u64) -> bool {
    entry[IDLE_NS] != 0 && now.saturating_sub(entry[LAST_HIT]) > entry[IDLE_NS]
}

fn open(view: TableView<'_>) -> Option<(&LearntLayout, &MapHandle)> {
    view.layout.learnt.as_ref().map(|layout| (layout, view.storage.maps.handle(layout.map)))
}

fn counter_position(at: usize) -> usize {
    LEARNT_HEADER_WORDS as usize + at * COUNTER_WORDS as usize
}

pub fn read(view: TableView) -> Result<Vec<InstalledEntry>> {
    let Some((layout, map)) = open(view) else { return Ok(Vec::new()) };
    let now = memory::coarse_now()?;

    let mut entries = Vec::new();
    for (key, value) in read_all(map)? {
        let words = words_of(&value);
        if !has_aged(&words, now) {
            entries.push(decode(view, layout, &words_of(&key), &words, now));
        }
    }
    Ok(entries)
}

fn decode(view: TableView, layout: &LearntLayout, key: &[u64], words: &[u64], now: u64) -> InstalledEntry {
    let call = view.decode_call(Some(ActionId(words[ACTION] as u32)), &words[layout.params as usize..]);
    let entry = Entry {
        key: view.layout.key.unpack(key).into_iter().map(Match::Exact).collect(),
        priority: 0,
        target: call.map_or(Target::Nothing, Target::Action),
        meter: None,
        idle_timeout_ns: words[IDLE_NS],
    };

    let count = |at: usize| Count { packets: words[at], bytes: words[at + 1] };
    let counters = layout.counters.iter().enumerate().map(|(at, &id)| (id, count(counter_position(at))));
    let idle = (words[IDLE_NS] != 0).then(|| Duration::from_nanos(now.saturating_sub(words[LAST_HIT])));

    InstalledEntry { entry, is_learnt: true, cell: None, counters: counters.collect(), idle }
}

pub fn count(view: TableView) -> Result<u32> {
    let Some((_, map)) = open(view) else { return Ok(0) };
    let now = memory::coarse_now()?;
    Ok(read_all(map)?.filter(|(_, value)| !has_aged(&words_of(value), now)).count() as u32)
}

/// Deletes the entries that have aged.
pub fn sweep(view: TableView) -> Result<()> {
    let Some((_, map)) = open(view) else { return Ok(()) };
    let now = memory::coarse_now()?;
    let is_stale = |value: &[u8]| has_aged(&words_of(value), now);
    let stale: Vec<_> = read_all(map)?.filter(|(_, value)| is_stale(value)).map(|(key, _)| key).collect();

    for key in stale {
        // A packet may have learnt the key anew. The second look all but rules that out, and what slips past it
        // is put back, unless there is a still newer entry.
        if map.lookup(&key, MapFlags::ANY).doing("read a learnt entry")?.is_some_and(|value| is_stale(&value))
            && let Some(value) = map.lookup_and_delete(&key).doing("delete a learnt entry")?
            && !is_stale(&value)
        {
            let _ = map.update(&key, &value, MapFlags::NO_EXIST);
        }
    }
    Ok(())
}

pub fn clear_counter(view: TableView, id: CounterId) -> Result<()> {
    let Some((layout, map)) = open(view) else { return Ok(()) };
    let Some(at) = layout.counters.iter().position(|&counter| counter == id) else { return Ok(()) };

    for (key, _) in read_all(map)?.collect::<Vec<_>>() {
        if let Some(mut value) = map.lookup(&key, MapFlags::ANY).doing("read a learnt entry")? {
            value[counter_position(at) * 8..counter_position(at + 1) * 8].fill(0);
            // This fails only if the entry has just gone.
            let _ = map.update(&key, &value, MapFlags::EXIST);
        }
    }
    Ok(())
}
