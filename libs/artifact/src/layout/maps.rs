//! Assigns tables and externs to BPF maps.

/// A counter is packets and bytes, on each CPU.
pub const COUNTER_WORDS: u32 = 2;

/// The verifier refuses greater offsets into a map's value.
pub(super) const MAX_MEMORY_BYTES: u32 = 1 << 29;
const MAX_COUNTER_CELLS: u32 = 1 << 24;
/// A program may use 64 maps. An extern with a map to itself outlives changes to the others, so each has
/// one until there are this many maps; the rest share.
const MAPS_BEFORE_POOLING: usize = 32;
const CACHE_LINE: u32 = 64;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{name}` has {size} cells, and at most {limit} of its kind fit in a map")]
pub struct TooLarge {
    pub name: String,
    pub size: u32,
    pub limit: u32,
}

/// A position in `Layout::maps`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MapId(pub usize);

#[derive(Clone, Debug)]
pub struct MapLayout {
    pub kind: MapKind,
    /// A new version of a program takes over the map of the old one that has the same identity.
    pub identity: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapKind {
    /// An array of one value, declared as a global variable in a section of its own.
    Memory {
        bytes: u32,
    },
    /// A per-CPU array.
    Counters {
        cells: u32,
    },
    /// A hash map that the data plane writes.
    Learnt {
        key_bytes: u32,
        value_bytes: u32,
        entries: u32,
    },
    Ring {
        bytes: u32,
    },
}

/// The cells of one extern.
#[derive(Clone, Copy, Debug)]
pub struct CellArray {
    pub map: MapId,
    /// `offset` and `stride` are in bytes in a `Memory` map, and in cells in a `Counters` map.
    pub offset: u32,
    pub stride: u32,
    pub count: u32,
}

impl CellArray {
    pub fn offset_of(&self, cell: u32) -> u32 {
        self.offset + cell * self.stride
    }
}

impl MapId {
    /// Its name in C, which is also the name of its pin in bpffs.
    pub fn name(self) -> String {
        format!("p4k_s{}", self.0)
    }

    /// The ELF section of a `Memory` map, by which libbpf knows it.
    pub fn section(self) -> String {
        format!(".bss.{}", self.name())
    }
}

impl MapKind {
    pub(super) fn memory_bytes(self, cpus: u32) -> u64 {
        const HASH_ELEMENT_OVERHEAD: u32 = 48 + 32;
        let (count, each) = match self {
            Self::Memory { bytes } | Self::Ring { bytes } => (1, bytes.next_multiple_of(4096) + 4096),
            Self::Counters { cells } => (cells, 8 + COUNTER_WORDS * 8 * cpus),
            Self::Learnt { key_bytes, value_bytes, entries } => {
                (entries, key_bytes + value_bytes + HASH_ELEMENT_OVERHEAD)
            }
        };

        u64::from(count) * u64::from(each)
    }
}

#[derive(Default)]
pub(super) struct MapPlanner {
    maps: Vec<MapLayout>,
    /// The maps that further arenas, cells and counters are appended to, once there are such.
    arenas: Option<MapId>,
    memory_pool: Option<MapId>,
    counter_pool: Option<MapId>,
}

impl MapPlanner {
    pub fn add(&mut self, kind: MapKind, identity: Option<String>) -> MapId {
        self.maps.push(MapLayout { kind, identity });
        MapId(self.maps.len() - 1)
    }

    /// Room for a table's indexes, which each version of a program builds for itself.
    pub fn arena(&mut self, bytes: u32) -> (MapId, u32) {
        let (map, offset) = self.append(self.arenas, MapKind::Memory { bytes }, None);
        self.arenas = Some(map);
        (map, offset)
    }

    /// Room for `count` cells of `words` each, followed by `extra_bytes` more for each of them. `shape`
    /// describes the cells, and with `name` makes the map's identity.
    pub fn cells(
        &mut self,
        name: &str,
        shape: String,
        count: u32,
        words: u32,
        extra_bytes: u32,
    ) -> Result<CellArray, TooLarge> {
        let stride = words * 8;
        check(name, count, MAX_MEMORY_BYTES / (stride + extra_bytes))?;

        let bytes = (count.max(1) * (stride + extra_bytes)).next_multiple_of(CACHE_LINE);
        let identity = format!("{name:?} {shape};");

        let (map, offset) = self.append(self.memory_pool, MapKind::Memory { bytes }, Some(identity));
        self.memory_pool = (map.0 >= MAPS_BEFORE_POOLING).then_some(map);
        Ok(CellArray { map, offset, stride, count })
    }

    pub fn counters(&mut self, name: &str, shape: String, count: u32) -> Result<CellArray, TooLarge> {
        check(name, count, MAX_COUNTER_CELLS)?;

        let identity = format!("{name:?} counter {shape};");
        let kind = MapKind::Counters { cells: count.max(1) };
        let (map, offset) = self.append(self.counter_pool, kind, Some(identity));
        self.counter_pool = (map.0 >= MAPS_BEFORE_POOLING).then_some(map);
        Ok(CellArray { map, offset, stride: 1, count })
    }

    pub fn finish(self) -> Vec<MapLayout> {
        self.maps
    }

    /// Extends `pool` by what `kind` holds if that fits, and otherwise adds a map.
    fn append(&mut self, pool: Option<MapId>, kind: MapKind, identity: Option<String>) -> (MapId, u32) {
        let Some(id) = pool else { return (self.add(kind, identity), 0) };
        let map = &mut self.maps[id.0];
        let (used, more, limit) = match (&mut map.kind, kind) {
            (MapKind::Memory { bytes }, MapKind::Memory { bytes: more }) => (bytes, more, MAX_MEMORY_BYTES),
            (MapKind::Counters { cells }, MapKind::Counters { cells: more }) => {
                (cells, more, MAX_COUNTER_CELLS)
            }
            _ => return (self.add(kind, identity), 0),
        };

        if *used + more > limit {
            return (self.add(kind, identity), 0);
        }

        *used += more;
        if let (Some(all), Some(added)) = (&mut map.identity, identity) {
            all.push_str(&added);
        }

        (id, *used - more)
    }
}

fn check(name: &str, size: u32, limit: u32) -> Result<(), TooLarge> {
    if size > limit { Err(TooLarge { name: name.into(), size, limit }) } else { Ok(()) }
}
