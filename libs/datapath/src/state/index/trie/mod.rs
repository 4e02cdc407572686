//! The index for longest-prefix matches in up to 32 bits: a multibit trie.
//!
//! A node is an array that is indexed by the key's next bits; how many is its stride. Nodes are as wide as their
//! prefixes are many, so that a lookup takes two or three steps and the whole is linear in size. Where few
//! prefixes lie below a slot, it points to a chain of their rows, not to another node. In a sparse trie, such
//! as this one, few means one:
//!
//! ```text
//! rows   r0  10.0.0.0/8      root, stride 8       node, stride 4
//!        r1  10.16.0.0/12      9  default           0  r0
//!        r2  10.32.0.0/12     10  node -------->    1  r1
//!        r3  20.1.0.0/16      11  default           2  r2
//!        default action       20  r3                3  r0, and so up to 15
//!                                 links to default
//! ```
//!
//! A lookup of 10.17.0.1 takes slot 10 of the root. The next four bits are 1, which gives r1. A lookup of
//! 20.2.0.1 takes slot 20 and compares r3, which does not match, so it follows that row's link to the default
//! action. A shorter prefix is copied into every slot that it covers, so a lookup never backtracks.
//!
//! Many routes have few next hops, so prefixes outside chains share a row for each action and its parameters. The
//! nodes therefore do not tell which prefixes there are. A *directory* after the table of contents does, with one
//! word for each: the prefix and the offset of its row.

mod edit;
mod lines;
mod paint;
mod stored;

pub use edit::TrieEditor;
use p4k_artifact::layout::{
    LARGE_TRIE_ENTRIES, LARGE_TRIE_ROOT_STRIDE, TRIE_LINES_ENTRIES, TRIE_LINES_STRIDE, TRIE_MIN_ROOT_STRIDE,
    TableLayout,
};

use self::paint::{Painter, Shape, SharedRows};
use self::stored::{Prefix, directory};
use super::image::{Density, Image};
use super::region::Region;

/// An ordinary root is no wider, since packed lines do more in twice the memory.
const MAX_ROOT_STRIDE: u32 = 21;

pub fn build(layout: &TableLayout, rows: &[&[u64]], miss: &[u64], origin: u32, density: Density) -> Image {
    // Of rows with the same prefix, only the first is kept.
    let mut prefixes: Vec<_> = rows.iter().zip(0..).map(|(row, at)| (Prefix::of(layout, row), at)).collect();
    prefixes.sort_unstable();
    prefixes.dedup_by_key(|(prefix, _)| *prefix);

    let mut miss = miss.to_vec();
    miss[layout.row.value] = Prefix::ANY.with_offset(0);
    let mut image = Image::new(origin, &[], &miss);
    image.set_entry_count(prefixes.len());

    // The directory has room for as many entries as edits may add.
    let records = (2 * rows.len() + 4).min(layout.capacity as usize);
    image.push(&[records as u64]);
    let directory = image.push(&vec![0; records]);
    image.align();

    let (shape, stride) = choose_shape(layout, &prefixes, density);
    let cover = image.miss();
    let mut shared = SharedRows::new();
    let mut painter = Painter::new(layout, &mut image, rows, shape, &mut shared);
    let Ok(slots) = painter.slots(&prefixes, 0, stride, cover);
    let offsets = painter.into_offsets();

    for &(prefix, at) in &prefixes {
        image.set_word(directory.wrapping_add(8 * at), prefix.with_offset(offsets[at as usize]));
    }

    let root = if stride == TRIE_LINES_STRIDE {
        lines::pack(&mut image, &slots)
    } else {
        stored::node_reference(image.push_u32s(&slots), stride)
    };
    image.indexed_by(root)
}

/// Also returns the stride of the root.
fn choose_shape(layout: &TableLayout, prefixes: &[(Prefix, u32)], density: Density) -> (Shape, u32) {
    let natural = Shape::Sparse.stride(prefixes, 0);
    let is_huge = prefixes.len() > TRIE_LINES_ENTRIES as usize && natural >= MAX_ROOT_STRIDE;

    let (shape, stride) = match density {
        Density::Sparse if is_huge && layout.may_have_lines() => (Shape::Sparse, TRIE_LINES_STRIDE),
        Density::Sparse => (Shape::Sparse, (natural + 1).min(MAX_ROOT_STRIDE)),
        Density::Compact if layout.capacity >= LARGE_TRIE_ENTRIES => (Shape::Narrow, LARGE_TRIE_ROOT_STRIDE),
        Density::Compact => (Shape::Compact, natural),
    };
    (shape, stride.max(TRIE_MIN_ROOT_STRIDE).min(layout.key_bits))
}

pub fn read(layout: &TableLayout, region: &Region) -> Vec<u64> {
    let records = directory(region).filter_map(|record| Prefix::split(region.word(record)));
    records.flat_map(|(prefix, offset)| stored::load(layout, region, prefix, offset)).collect()
}
