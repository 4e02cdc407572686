//! Short ways to write interfaces and states.

use p4k_artifact::interface::*;
use p4k_artifact::state::{ActionCall, Batch, Entry, Match, PipelineState, TableState, Target};
use p4k_artifact::{ActionId, TableId, Value};

/// The action that takes one parameter of 32 bits, and the one that takes 9, 48 and 128.
pub const MARK: ActionId = ActionId(0);
pub const WIDE: ActionId = ActionId(1);

pub fn field(width: u32) -> Field {
    Field { name: format!("f{width}"), width, kind: FieldKind::Unsigned, type_name: None }
}

pub fn table(name: &str, keys: &[(MatchKind, u32)], size: u32) -> Table {
    let action = |name: &str, widths: &[u32]| Action {
        name: name.into(),
        params: widths.iter().copied().map(field).collect(),
        scope: ActionScope::Any,
    };
    Table {
        name: name.into(),
        role: TableRole::Table,
        keys: keys.iter().map(|&(kind, width)| Key { field: field(width), kind }).collect(),
        actions: vec![action("mark", &[32]), action("wide", &[9, 48, 128])],
        size,
        default_action: Some(mark(0)),
        default_is_const: false,
        entries: Vec::new(),
        entries_are_const: false,
        profile: None,
        empty_group_action: None,
        tracks_idle_time: false,
    }
}

pub fn counter(name: &str, cells: Cells) -> Counter {
    Counter { name: name.into(), cells, unit: CounterUnit::PacketsAndBytes }
}

pub fn indexed(size: u32) -> Cells {
    Cells::Indexed { size, index: field(32) }
}

pub fn values(numbers: &[u64]) -> Vec<Value> {
    numbers.iter().map(|&number| number.into()).collect()
}

pub fn mark(number: u64) -> ActionCall {
    ActionCall { action: MARK, params: values(&[number]) }
}

pub fn entry(key: Vec<Match>, priority: u32, target: Target) -> Entry {
    Entry { key, priority, target, meter: None, idle_timeout_ns: 0 }
}

pub fn exact(key: u64, number: u64) -> Entry {
    entry(vec![Match::Exact(key.into())], 0, Target::Action(mark(number)))
}

pub fn batch(entries: impl IntoIterator<Item = Entry>) -> Batch {
    Batch { owner: "test".into(), entries: entries.into_iter().collect() }
}

pub fn table_state(table: u32, batches: Vec<Batch>) -> PipelineState {
    let state = TableState { batches, ..TableState::default() };
    PipelineState { tables: [(TableId(table), state)].into(), ..PipelineState::default() }
}
