//! Finds out whether two lists of batches differ in at most one entry.
//!
//! ```text
//! present   [a b] [c d e] [f]
//! wanted    [a b] [c e]   [f]      the first and the last batch are the same `Arc`s, and are not looked into
//!                    ^ d, at position 1 of the batches between them, is removed
//! ```

use std::ops::Range;
use std::sync::Arc;

use p4k_artifact::state::Entry;

pub struct SmallDifference<'a> {
    /// The present batches that go, and the wanted ones that take their place.
    pub present: Range<usize>,
    pub wanted: Range<usize>,
    /// How many entries of those batches come before the difference.
    pub position: usize,
    /// If there are both, they have the same key and priority.
    pub removed: Option<&'a Entry>,
    pub added: Option<&'a Entry>,
}

pub fn small_difference<'a>(
    present: &[&'a Arc<[Entry]>],
    wanted: &[&'a Arc<[Entry]>],
) -> Option<SmallDifference<'a>> {
    let (present_range, wanted_range) = differing(present, wanted, |a, b| Arc::ptr_eq(a, b));
    let present = &present[present_range.clone()];
    let wanted = &wanted[wanted_range.clone()];

    let count = |batches: &[&Arc<[Entry]>]| batches.iter().map(|batch| batch.len()).sum::<usize>();
    if count(present).abs_diff(count(wanted)) > 1 {
        return None;
    }

    let entries =
        |batches: &[&'a Arc<[Entry]>]| Vec::from_iter(batches.iter().flat_map(|batch| batch.iter()));
    let present = entries(present);
    let wanted = entries(wanted);
    let (gone, come) = differing(&present, &wanted, |a, b| a == b);

    let position = gone.start;
    let (removed, added) = match (&present[gone], &wanted[come]) {
        ([], []) => (None, None),
        ([removed], []) => (Some(*removed), None),
        ([], [added]) => (None, Some(*added)),
        ([old], [new]) if (&old.key, old.priority) == (&new.key, new.priority) => (Some(*old), Some(*new)),
        _ => return None,
    };
    Some(SmallDifference { present: present_range, wanted: wanted_range, position, removed, added })
}

/// What is left of each list without the start and the end that they have in common.
fn differing<T>(a: &[T], b: &[T], is_same: impl Fn(&T, &T) -> bool) -> (Range<usize>, Range<usize>) {
    let start = a.iter().zip(b).take_while(|(a, b)| is_same(a, b)).count();
    let end = a[start..].iter().rev().zip(b[start..].iter().rev()).take_while(|(a, b)| is_same(a, b)).count();
    (start..a.len() - end, start..b.len() - end)
}
