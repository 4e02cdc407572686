//! Packs fields into 64-bit words.
//!
//! The widest go first, so a five-tuple of 32, 8, 32, 16 and 16 bits takes two words:
//!
//! ```text
//!           63              32 31              0
//! word 0    |     field 2     |     field 0     |
//!           63     40 39    32 31    16 15     0
//! word 1    |  zero  |field 1 |field 4 |field 3 |
//! ```

use num_bigint::BigUint;

use crate::Value;
use crate::interface::Field;

/// Up to 64 bits of a field, and their place. No limb straddles two words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limb {
    pub word: u32,
    pub shift: u32,
    pub width: u32,
}

impl Limb {
    pub fn ones(self) -> u64 {
        u64::MAX >> (64 - self.width)
    }

    pub fn get(self, words: &[u64]) -> u64 {
        words[self.word as usize] >> self.shift & self.ones()
    }

    /// The place must hold zeros.
    pub fn put(self, bits: u64, words: &mut [u64]) {
        words[self.word as usize] |= (bits & self.ones()) << self.shift;
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Packing {
    /// Each field's limbs, least significant first.
    pub fields: Vec<Vec<Limb>>,
    pub words: u32,
}

impl Packing {
    pub fn of(fields: &[Field]) -> Self {
        let widths: Vec<_> = fields.iter().map(|field| field.width).collect();
        Self::new(&widths, None)
    }

    /// The widest limbs go first, each to the lowest free bits of the first word with room. The field
    /// `lowest` goes before all.
    pub(super) fn new(widths: &[u32], lowest: Option<usize>) -> Self {
        let limbs = |&width: &u32| {
            (0..width.div_ceil(64)).map(move |at| Limb {
                word: 0,
                shift: 0,
                width: (width - at * 64).min(64),
            })
        };
        let mut fields: Vec<Vec<Limb>> = widths.iter().map(|width| limbs(width).collect()).collect();

        let mut queue = Vec::new();
        for (index, field) in fields.iter_mut().enumerate() {
            queue.extend(field.iter_mut().map(|limb| (Some(index) != lowest, limb)));
        }
        queue.sort_by_key(|(later, limb)| (*later, 64 - limb.width));

        let mut used: Vec<u32> = Vec::new();
        for (_, limb) in queue {
            let word = used.iter().position(|bits| bits + limb.width <= 64).unwrap_or(used.len());
            used.resize(used.len().max(word + 1), 0);
            limb.word = word as u32;
            limb.shift = used[word];
            used[word] += limb.width;
        }

        Self { fields, words: used.len() as u32 }
    }

    /// Every limb, in the order of the fields.
    pub fn limbs(&self) -> impl Iterator<Item = Limb> {
        self.fields.iter().flatten().copied()
    }

    /// Adds one value for each field to words that are zero.
    pub fn pack(&self, values: &[Value], words: &mut [u64]) {
        for (limbs, value) in self.fields.iter().zip(values) {
            for (index, limb) in limbs.iter().enumerate() {
                limb.put(value.limb(index), words);
            }
        }
    }

    pub fn unpack(&self, words: &[u64]) -> Vec<Value> {
        (0..self.fields.len()).map(|field| self.unpack_field(field, words)).collect()
    }

    pub fn unpack_field(&self, field: usize, words: &[u64]) -> Value {
        let limbs = self.fields[field].iter().rev();
        Value(limbs.fold(BigUint::default(), |high, limb| high << 64u8 | BigUint::from(limb.get(words))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_five_tuple_takes_two_words() {
        assert_eq!(Packing::new(&[32, 8, 32, 16, 16], None).words, 2);
    }

    #[test]
    fn fields_of_any_width_keep_apart() {
        let widths = [1, 128, 9, 48, 65, 64, 7, 200];
        let packing = Packing::new(&widths, Some(2));
        assert_eq!(packing.fields[2], [Limb { word: 0, shift: 0, width: 9 }]);

        for full in 0..widths.len() {
            let mut values = vec![Value::default(); widths.len()];
            values[full] = Value::ones(widths[full]);
            let mut words = vec![0; packing.words as usize];
            packing.pack(&values, &mut words);
            assert_eq!(packing.unpack(&words), values);
        }
    }
}
