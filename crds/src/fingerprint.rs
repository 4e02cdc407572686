//! A digest of a set of object versions, by which an agent reports what it has applied.

use std::fmt;

use crate::Object;

/// Identifies a set of object versions, whatever order they came in. It is the XOR of their hashes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Fingerprint(u64);

impl Fingerprint {
    /// Adds a version that is not in the set, or removes one that is.
    pub fn toggle(&mut self, object: &Object) {
        // Operators and agents of different releases must agree, and the standard library's hash may change.
        let bytes = object.uid.bytes().chain(object.generation.to_le_bytes());
        self.0 ^= splitmix64_finalise(fnv1a(bytes));
    }

    pub(crate) fn from_hex(digits: &str) -> Option<Self> {
        u64::from_str_radix(digits, 16).ok().map(Self)
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

fn fnv1a(bytes: impl Iterator<Item = u8>) -> u64 {
    const OFFSET_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
    const PRIME: u64 = 0x0100_0000_01b3;

    bytes.fold(OFFSET_BASIS, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(PRIME))
}

/// Spreads each bit over the whole word, so that the hashes of similar versions do not cancel out.
fn splitmix64_finalise(mut hash: u64) -> u64 {
    hash = (hash ^ (hash >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    hash = (hash ^ (hash >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    hash ^ (hash >> 31)
}
