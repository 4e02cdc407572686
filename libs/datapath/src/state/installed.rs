//! A table's contents, as they are read back from the kernel.

use std::time::Duration;

use p4k_artifact::CounterId;
use p4k_artifact::state::{ActionCall, Entry, MeterRates};
use serde::{Deserialize, Serialize};

use super::counters::Count;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InstalledEntry {
    pub entry: Entry,
    /// The data plane wrote it.
    pub is_learnt: bool,
    /// Its index in the table's direct counters and meters, if it has one.
    pub cell: Option<u32>,
    pub counters: Vec<(CounterId, Count)>,
    /// The time since it was last hit, or else installed, where that is tracked.
    pub idle: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InstalledDefault {
    pub action: Option<ActionCall>,
    /// Its index in the table's direct counters and meters.
    pub cell: u32,
    pub counters: Vec<(CounterId, Count)>,
    pub meter: Option<MeterRates>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Occupancy {
    /// Those of the control plane and of the program's text.
    pub entries: u32,
    /// Those that the data plane added. They have a `capacity` of their own.
    pub learnt: u32,
    pub capacity: u32,
}
