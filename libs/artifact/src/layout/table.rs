//! One table's arena, and the rows and index in it. `table.h` describes how programs read them.
//!
//! An *image* is a whole copy of the table: its rows, its default action and its index. The arena has room
//! for two, so that the loader can write the next while programs read the present one, and then switch the
//! root. A change of one entry is made within the present image.
//!
//! ```text
//! arena    | root (64 bytes) | room for two images, up to a power of two | slack for the verifier |
//! row      | struct p4k_row | parameters | key value | key mask | link | ranges | target | timeout |
//! ```
//!
//! A row has only the parts that its table needs; see [`RowLayout`].

use super::maps::{COUNTER_WORDS, CellArray, MAX_MEMORY_BYTES, MapId, MapKind, MapPlanner, TooLarge};
use super::packing::{Limb, Packing};
use crate::interface::{Cells, Field, FieldKind, Interface, MatchKind, Table, TableRole};
use crate::{CounterId, TableId};

/// The root word has the arena's first cache line to itself.
pub const ARENA_HEADER_BYTES: u32 = 64;
/// The bits that the root of a trie consumes at least, and those that any other node does.
pub const TRIE_MIN_ROOT_STRIDE: u32 = 8;
pub const TRIE_MIN_STRIDE: u32 = 4;
/// How many rows may hang from one slot of a trie.
pub const TRIE_MAX_CHAIN: u32 = 4;
/// A trie with room for this many prefixes is *large*. At worst it has a root of this stride, and below that nodes
/// of 16 bytes or more for each five prefixes and two bits.
pub const LARGE_TRIE_ENTRIES: u32 = 1 << 17;
pub const LARGE_TRIE_ROOT_STRIDE: u32 = 20;
/// A trie of more prefixes than this may have a root of packed lines, which consumes this many bits.
pub const TRIE_LINES_ENTRIES: u32 = 1 << 19;
pub const TRIE_LINES_STRIDE: u32 = 24;
pub const CLASSIFIER_MAX_GROUPS: u32 = 256;
/// The words of a `struct p4k_learnt`, which the entry's direct counters and then its parameters follow.
pub const LEARNT_HEADER_WORDS: u32 = 3;

/// Headers and padding in an image, whatever its index.
const IMAGE_OVERHEAD_BYTES: u64 = 512;
/// With more entries, a table's direct meter would not fit in a map, nor its rows in the largest arena.
const MAX_ENTRIES: u32 = (1 << 22) - 1;

/// A trie's worst case is several times its usual size. So its arena grows beyond this only to hold one such image.
const TRIE_ARENA_BYTES: u64 = 64 << 20;

/// The structure of the indexes that a program searches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexFormat {
    /// That of artifact formats 1 and 2, in which every change takes a new image.
    Frozen,
    /// One entry can change in place.
    Editable,
}

/// How a key finds its row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Index {
    /// The table has no key.
    None,
    /// An array with an element for each value of a narrow key.
    Direct,
    /// A perfect hash of exact keys.
    Hash,
    /// A multibit trie, for a prefix in a key of up to 32 bits.
    Trie,
    /// Groups of rules, each hashed by bits that all its rules match on.
    Classifier,
}

#[derive(Clone, Debug)]
pub struct TableLayout {
    pub format: IndexFormat,
    pub index: Index,
    pub key: Packing,
    pub key_bits: u32,
    pub is_exact: bool,
    pub uses_priorities: bool,
    /// The limbs of each range key, each with the bit to invert so that it compares as an unsigned number.
    pub ranges: Vec<Vec<(Limb, u64)>>,
    /// For each action.
    pub params: Vec<Packing>,
    pub row: RowLayout,
    /// How many entries it holds.
    pub capacity: u32,
    pub arena: Arena,
    /// How many cells each direct extern has, or zero without any. Cell 0 is the default action's. There
    /// are two for each entry, so that a change never needs a cell which the state before it uses.
    pub cells: u32,
    /// When each cell's entry was last hit.
    pub last_hits: Option<CellArray>,
    pub learnt: Option<LearntLayout>,
}

#[derive(Clone, Copy, Debug)]
pub struct Arena {
    pub map: MapId,
    pub offset: u32,
    /// A power of two, so that a mask proves an offset to be in bounds.
    pub bytes: u32,
    /// It has room for one image of any entries, but for two only of usual ones.
    pub may_be_cramped: bool,
}

/// Positions in a row, in words. Word 0 is its `struct p4k_row`, and its parameters follow.
#[derive(Clone, Copy, Debug)]
pub struct RowLayout {
    pub param_words: usize,
    pub value: usize,
    /// Absent with `Index::Hash`.
    pub mask: Option<usize>,
    /// The offset of the next row to try, and above it the priority. Absent with `Index::Hash`.
    pub link: Option<usize>,
    /// The least and the greatest value of each limb of each range key, with a sign bit inverted.
    pub ranges: usize,
    /// Programs read neither of these: the member or group that the entry names, and its idle timeout.
    pub target: Option<usize>,
    pub timeout: Option<usize>,
    pub words: usize,
    /// The words that a row takes in an editable index. A trie packs value, mask and link into one. A classifier
    /// appends the row's lifetime and, if the table uses priorities, its rank.
    pub stored_words: usize,
}

#[derive(Clone, Debug)]
pub struct LearntLayout {
    pub map: MapId,
    /// The table's direct counters, in the order in which an entry holds them.
    pub counters: Vec<CounterId>,
    /// Positions in an entry, in words.
    pub params: u32,
    pub words: u32,
}

impl TableLayout {
    pub(super) fn new(
        interface: &Interface,
        at: usize,
        format: IndexFormat,
        maps: &mut MapPlanner,
    ) -> Result<Self, TooLarge> {
        let table = &interface.tables[at];
        let direct = Cells::Direct(TableId(at as u32));
        let all_counters = (0..).map(CounterId).zip(&interface.counters);
        let counters: Vec<_> =
            all_counters.filter(|(_, counter)| counter.cells == direct).map(|(id, _)| id).collect();
        let has_cells = table.tracks_idle_time
            || !counters.is_empty()
            || interface.meters.iter().any(|meter| meter.cells == direct);
        let profile = table.profile.map(|id| &interface.profiles[id.index()]);
        let selector = profile.filter(|profile| profile.has_selector);

        let widths: Vec<_> = table.keys.iter().map(|key| key.field.width).collect();
        let key = Packing::new(&widths, table.keys.iter().position(|key| key.kind == MatchKind::Lpm));
        let key_bits = widths.iter().sum();
        let index = choose_index(table, key_bits);
        let capacity = match (index, table.entries.len() as u32) {
            (Index::None, _) => 0,
            (_, own) if table.entries_are_const => own,
            (_, own) => table.size.min(MAX_ENTRIES).max(own),
        };

        let params: Vec<_> = table.actions.iter().map(|action| Packing::of(&action.params)).collect();
        let longest_params = params.iter().map(|packing| packing.words).max().unwrap_or(0);
        // A row that names a selector's group keeps the group's place in its first parameter word.
        let param_words = longest_params.max(selector.is_some().into());
        let ranges = range_limbs(table, &key);
        let row = RowLayout::new(table, format, index, &key, &ranges, param_words as usize);

        let selector_bytes = selector.map_or(0, |profile| {
            let members = u64::from(profile.size);
            members * 8 * u64::from(1 + param_words) + 4 * (members * 32).max(1 << 15)
        });
        let image = match format {
            IndexFormat::Frozen => frozen_image_bytes(index, &key, key_bits, row.words, capacity),
            IndexFormat::Editable => image_bytes(index, &key, key_bits, row.stored_words, capacity),
        };
        let room_for = |images: u64| {
            let bytes = u64::from(ARENA_HEADER_BYTES) + images * (image + selector_bytes);
            bytes.next_power_of_two().min(MAX_MEMORY_BYTES.into())
        };
        let may_be_cramped =
            (format, index) == (IndexFormat::Editable, Index::Trie) && room_for(2) > TRIE_ARENA_BYTES;
        let bytes = if may_be_cramped { room_for(1) } else { room_for(2) } as u32;

        // A masked offset may be the arena's last, and the verifier wants room for what is read there.
        let overhang = (16 * row.words as u32 + 64).next_multiple_of(64);
        let (map, offset) = maps.arena(bytes + overhang);

        let cells = if has_cells { 2 * capacity + 1 } else { 0 };
        let last_hits = (table.tracks_idle_time)
            .then(|| maps.cells(&table.name, format!("last hits {}", cell_identity(table)), cells, 1, 0))
            .transpose()?;
        let learnt = matches!(table.role, TableRole::Learning | TableRole::Map)
            .then(|| LearntLayout::new(interface, table, &key, counters, param_words, maps));

        let arena = Arena { map, offset, bytes, may_be_cramped };
        let uses_priorities = table.uses_priorities();
        Ok(Self {
            format,
            index,
            key,
            key_bits,
            is_exact: is_exact(table),
            uses_priorities,
            ranges,
            params,
            row,
            capacity,
            arena,
            cells,
            last_hits,
            learnt,
        })
    }

    /// Whether the table is a trie whose root may be packed lines.
    pub fn may_have_lines(&self) -> bool {
        (self.format, self.index) == (IndexFormat::Editable, Index::Trie)
            && self.capacity > TRIE_LINES_ENTRIES
            && self.key_bits >= TRIE_LINES_STRIDE
    }
}

impl RowLayout {
    fn new(
        table: &Table,
        format: IndexFormat,
        index: Index,
        key: &Packing,
        ranges: &[Vec<(Limb, u64)>],
        param_words: usize,
    ) -> Self {
        let mut words = 1 + param_words;
        let mut take = |count: usize| {
            words += count;
            words - count
        };

        Self {
            param_words,
            value: take(key.words as usize),
            mask: (index != Index::Hash).then(|| take(key.words as usize)),
            link: (index != Index::Hash).then(|| take(1)),
            ranges: take(ranges.iter().map(|limbs| 2 * limbs.len()).sum()),
            target: table.profile.map(|_| take(1)),
            timeout: table.tracks_idle_time.then(|| take(1)),
            stored_words: match (format, index) {
                (IndexFormat::Editable, Index::Trie) => words - 2,
                (IndexFormat::Editable, Index::Classifier) => {
                    words + 1 + usize::from(table.uses_priorities())
                }
                _ => words,
            },
            words,
        }
    }
}

impl LearntLayout {
    fn new(
        interface: &Interface,
        table: &Table,
        key: &Packing,
        counters: Vec<CounterId>,
        param_words: u32,
        maps: &mut MapPlanner,
    ) -> Self {
        let params = LEARNT_HEADER_WORDS + COUNTER_WORDS * counters.len() as u32;
        let words = params + param_words;
        let entries = table.size.clamp(1, MAX_ENTRIES);
        let kind = MapKind::Learnt { key_bytes: key.words.max(1) * 8, value_bytes: words * 8, entries };

        let names: Vec<_> = counters.iter().map(|id| &interface.counters[id.index()].name).collect();
        let identity = format!("learnt {} {:?} {names:?}", cell_identity(table), table.actions);
        Self { map: maps.add(kind, Some(identity)), counters, params, words }
    }
}

/// Two versions of a table with the same identity number their entries' cells alike, and so can share them.
pub fn cell_identity(table: &Table) -> String {
    let keys: Vec<_> = table.keys.iter().map(|key| (&key.field.name, key.field.width, key.kind)).collect();
    format!("{:?} {} {keys:?}", table.name, table.size)
}

fn range_limbs(table: &Table, key: &Packing) -> Vec<Vec<(Limb, u64)>> {
    let ranges = table.keys.iter().zip(&key.fields).filter(|(key, _)| key.kind == MatchKind::Range);
    let signed = |field, limbs: &[Limb]| {
        limbs.iter().enumerate().map(|(at, &limb)| (limb, sign_bit(field, at))).collect()
    };
    ranges.map(|(key, limbs)| signed(&key.field, limbs)).collect()
}

fn is_exact(table: &Table) -> bool {
    table.keys.iter().all(|key| key.kind == MatchKind::Exact)
}

fn choose_index(table: &Table, key_bits: u32) -> Index {
    let is_exact = is_exact(table);

    match key_bits {
        0 => Index::None,
        1..=8 => Index::Direct,
        9..=16 if is_exact && 1 << key_bits <= table.size.saturating_mul(16) => Index::Direct,
        _ if is_exact => Index::Hash,
        9..=32 if !table.uses_priorities() => Index::Trie,
        _ => Index::Classifier,
    }
}

/// The bit to invert in a limb of a range key, so that signed numbers compare as unsigned ones do.
pub fn sign_bit(field: &Field, limb: usize) -> u64 {
    let top = field.width.saturating_sub(1);
    u64::from(field.kind == FieldKind::Signed && top as usize / 64 == limb) << (top % 64)
}

/// The most rows, and the buckets, of an editable hash that is built for `entries` keys.
pub fn editable_hash_size(entries: u32) -> (u32, u32) {
    (entries + entries / 16 + 2, entries - entries / 3 + 1)
}

/// The slots and the buckets of a frozen hash of `entries` keys.
pub fn hash_size(entries: u32) -> (u32, u32) {
    (entries + entries / 3 + 2, entries / 2 + 1)
}

/// The bits that a node of a trie consumes if `prefixes` end below it. Its slots take under 16 bytes for
/// each of them.
pub fn trie_stride(prefixes: u32) -> u32 {
    (prefixes.next_power_of_two().ilog2() + 1).max(TRIE_MIN_STRIDE)
}

/// The most bytes that an image of this many entries takes, whatever they are, with some room for edits.
fn image_bytes(index: Index, key: &Packing, key_bits: u32, row_words: usize, entries: u32) -> u64 {
    let count = u64::from(entries);
    let (rows, index_bytes) = match index {
        Index::None => (0, 0),
        Index::Direct => (count, 4 << key_bits),
        Index::Hash => {
            let (rows, buckets) = editable_hash_size(entries);
            (u64::from(rows), 8 * u64::from(buckets) + 16 * u64::from(key.words))
        }
        Index::Trie if entries >= LARGE_TRIE_ENTRIES => {
            let levels = u64::from(key_bits.saturating_sub(LARGE_TRIE_ROOT_STRIDE).div_ceil(2));
            let nodes = 16 * levels * count / u64::from(TRIE_MAX_CHAIN + 1);
            (count, 8 * count + (4 << LARGE_TRIE_ROOT_STRIDE.min(key_bits)) + nodes)
        }
        Index::Trie => (count, 8 * count + small_trie_bytes(key_bits, entries)),
        Index::Classifier => (count, group_bytes(key, entries) + 8 * count),
    };

    IMAGE_OVERHEAD_BYTES + (rows + rows / 64 + 2) * 8 * row_words as u64 + index_bytes
}

fn small_trie_bytes(key_bits: u32, entries: u32) -> u64 {
    let below_root = key_bits.saturating_sub(trie_stride(entries).max(TRIE_MIN_ROOT_STRIDE));
    let levels = 1 + u64::from(below_root.div_ceil(TRIE_MIN_STRIDE));
    (4 << TRIE_MIN_ROOT_STRIDE) + 16 * u64::from(entries) * levels
}

fn group_bytes(key: &Packing, entries: u32) -> u64 {
    (u64::from(entries.min(CLASSIFIER_MAX_GROUPS)) + 1) * (24 + 8 * u64::from(key.words))
}

fn frozen_image_bytes(index: Index, key: &Packing, key_bits: u32, row_words: usize, entries: u32) -> u64 {
    let count = u64::from(entries);
    let (rows, index_bytes) = match index {
        Index::None => (0, 0),
        Index::Direct => (count, 4 << key_bits),
        Index::Hash => {
            let (slots, buckets) = hash_size(entries);
            (u64::from(slots), 4 * u64::from(buckets) + 16 * u64::from(key.words))
        }
        Index::Trie => (count, small_trie_bytes(key_bits, entries)),
        Index::Classifier => (count, group_bytes(key, entries) + 16 * count),
    };

    IMAGE_OVERHEAD_BYTES + (rows + 1) * 8 * row_words as u64 + index_bytes
}
