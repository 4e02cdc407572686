//! Where tables and externs live in the kernel. The compiler and the loader both derive this from an
//! [`Interface`], so any change to it needs a new [`FORMAT_VERSION`](crate::FORMAT_VERSION).
//!
//! Nearly all state is plain memory: an array map with one large value, which programs address directly
//! and the loader maps with `mmap`. That costs a program no helper call.
//!
//! A program with two tables, a counter and a register gets:
//!
//! ```text
//! p4k_s0   Memory     struct p4k_common
//! p4k_s1   Memory     | arena of table 0 | arena of table 1 |
//! p4k_s2   Counters   packets and bytes for each cell, on each CPU
//! p4k_s3   Memory     | the register's cells | 4 bytes for each cell, for the loader |
//! ```

mod maps;
mod packing;
mod table;

use maps::MapPlanner;
pub use maps::{COUNTER_WORDS, CellArray, MapId, MapKind, MapLayout, TooLarge};
pub use packing::{Limb, Packing};
pub use table::*;

use crate::interface::{Cells, Interface, Register};

/// A meter is a peak and a committed bucket, each a `struct p4k_bucket`.
pub const METER_WORDS: u32 = 8;
/// The word of [`Layout::common`] that counts messages which found the ring full.
pub const LOST_DIGESTS_WORD: u32 = 8;

const COMMON_WORDS: u32 = 16;
const RING_BYTES: u32 = 256 << 10;

#[derive(Clone, Debug)]
pub struct Layout {
    pub format: IndexFormat,
    pub maps: Vec<MapLayout>,
    pub tables: Vec<TableLayout>,
    pub counters: Vec<CellArray>,
    pub meters: Vec<CellArray>,
    pub registers: Vec<RegisterLayout>,
    /// The fields of each digest. In the ring buffer they follow a word that holds the digest's id.
    pub digests: Vec<Packing>,
    pub ring: Option<MapId>,
    /// One `struct p4k_common`, which every version of a pipeline shares.
    pub common: CellArray,
}

#[derive(Clone, Debug)]
pub struct RegisterLayout {
    /// A cell of several words is followed by a word that locks it.
    pub cells: CellArray,
    pub fields: Packing,
    /// For each cell, 32 bits by which the loader recognises the setting that it last wrote there.
    pub settings_offset: u32,
}

impl Layout {
    /// The layout that this release compiles for.
    pub fn of(interface: &Interface) -> Result<Self, TooLarge> {
        Self::in_format(interface, IndexFormat::Editable)
    }

    pub fn in_format(interface: &Interface, format: IndexFormat) -> Result<Self, TooLarge> {
        let mut maps = MapPlanner::default();
        let common = maps.cells("", "common".into(), 1, COMMON_WORDS, 0)?;
        let tables = (0..interface.tables.len())
            .map(|index| TableLayout::new(interface, index, format, &mut maps))
            .collect::<Result<Vec<_>, _>>()?;

        // How many cells an extern has, and the part of its map's identity that says what they stand for.
        let extent = |cells: &Cells| match cells {
            Cells::Indexed { size, .. } => (*size, size.to_string()),
            Cells::Direct(id) => (tables[id.index()].cells, cell_identity(&interface.tables[id.index()])),
        };

        let mut counters = Vec::new();
        for counter in &interface.counters {
            let (count, shape) = extent(&counter.cells);
            counters.push(maps.counters(&counter.name, format!("{:?} {shape}", counter.unit), count)?);
        }

        let mut meters = Vec::new();
        for meter in &interface.meters {
            let (count, shape) = extent(&meter.cells);
            let shape = format!("meter {:?} {shape}", meter.unit);
            meters.push(maps.cells(&meter.name, shape, count, METER_WORDS, 0)?);
        }

        let mut registers = Vec::new();
        for register in &interface.registers {
            registers.push(RegisterLayout::new(register, &mut maps)?);
        }

        let digests: Vec<_> = interface.digests.iter().map(|digest| Packing::of(&digest.fields)).collect();
        let ring = (!digests.is_empty()).then(|| maps.add(MapKind::Ring { bytes: RING_BYTES }, None));

        Ok(Self { format, maps: maps.finish(), tables, counters, meters, registers, digests, ring, common })
    }

    /// About how much kernel memory the maps take on a node, however full they are.
    pub fn memory_bytes(&self, cpus: u32) -> u64 {
        self.maps.iter().map(|map| map.kind.memory_bytes(cpus)).sum()
    }
}

impl RegisterLayout {
    fn new(register: &Register, maps: &mut MapPlanner) -> Result<Self, TooLarge> {
        let fields = Packing::of(&register.fields);
        let words = if fields.words > 1 { fields.words + 1 } else { 1 };
        let types: Vec<_> = register.fields.iter().map(|field| (&field.name, field.width)).collect();
        let shape = format!("register {} {types:?}", register.size);

        let cells = maps.cells(&register.name, shape, register.size, words, 4)?;
        Ok(Self { settings_offset: cells.offset_of(cells.count), cells, fields })
    }
}
