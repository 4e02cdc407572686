//! Seeded random choices.
//!
//! A seed stands for a program, so adding, removing or reordering a draw anywhere changes what each seed gives.

use std::ops::RangeInclusive;

use num_bigint::BigUint;
use p4k_artifact::Value;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub struct Rng(Xoshiro256PlusPlus);

impl Rng {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn in_range(&mut self, range: RangeInclusive<u32>) -> u32 {
        self.0.random_range(range)
    }

    pub fn one_in(&mut self, times: u32) -> bool {
        self.in_range(1..=times) == 1
    }

    /// `items` must not be empty.
    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.in_range(0..=items.len() as u32 - 1) as usize].clone()
    }

    /// Often a byte at which arithmetic overflows or changes sign.
    pub fn byte(&mut self) -> u8 {
        if self.one_in(3) { self.pick(&[0, 0, 1, 0x7f, 0x80, 0xff, 0xff]) } else { self.0.random() }
    }

    /// Often zero, small, or at either end of the signed or unsigned range.
    pub fn bits(&mut self, width: u32) -> BigUint {
        let all = Value::ones(width).0;
        match self.in_range(0..=9) {
            0 => all,
            1 => all >> 1,
            2 => BigUint::from(1u8) << self.in_range(0..=width - 1),
            3 | 4 => BigUint::from(self.in_range(0..=3)) & all,
            _ => {
                let bytes: Vec<u8> = (0..width.div_ceil(8)).map(|_| self.byte()).collect();
                BigUint::from_bytes_le(&bytes) & all
            }
        }
    }

    /// Common sizes, any size that fits a register, and now and then several registers.
    pub fn width(&mut self) -> u32 {
        match self.in_range(0..=11) {
            0..=4 => self.pick(&[8, 8, 16, 16, 32, 48, 64]),
            5..=7 => self.in_range(1..=16),
            8..=10 => self.in_range(17..=65),
            _ if self.one_in(2) => 128,
            _ => self.in_range(65..=200),
        }
    }
}
