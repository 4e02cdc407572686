//! An unsigned number of any width.

use num_bigint::BigUint;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// The bits of a key, a parameter or a register cell. Signed fields hold their two's complement.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Value(pub BigUint);

impl Value {
    /// The greatest value of `width` bits.
    pub fn ones(width: u32) -> Self {
        Self((BigUint::from(1u8) << width) - 1u8)
    }

    pub fn fits(&self, width: u32) -> bool {
        self.0.bits() <= u64::from(width)
    }

    /// Bits `64 * index` and up.
    pub fn limb(&self, index: usize) -> u64 {
        self.0.iter_u64_digits().nth(index).unwrap_or(0)
    }

    pub fn to_u64(&self) -> Option<u64> {
        self.fits(64).then(|| self.limb(0))
    }
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        Self(number.into())
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:x}", self.0))
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let digits = String::deserialize(deserializer)?;
        BigUint::parse_bytes(digits.as_bytes(), 16)
            .map(Self)
            .ok_or_else(|| de::Error::custom("expected hexadecimal digits"))
    }
}
