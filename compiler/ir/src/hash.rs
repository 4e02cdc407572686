//! The two CRCs that P4's architectures name. Both are reflected.

use serde::{Deserialize, Serialize};

/// A hash starts from `initial`, takes in its data, and is finished by an exclusive or with `final_xor`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Crc {
    /// CRC-16/ARC.
    Crc16,
    /// Ethernet's CRC-32.
    Crc32,
}

impl Crc {
    pub fn width(self) -> u32 {
        match self {
            Self::Crc16 => 16,
            Self::Crc32 => 32,
        }
    }

    pub fn initial(self) -> u32 {
        match self {
            Self::Crc16 => 0,
            Self::Crc32 => u32::MAX,
        }
    }

    pub fn final_xor(self) -> u32 {
        self.initial()
    }

    pub fn update(self, register: u32, byte: u8) -> u32 {
        let polynomial = match self {
            Self::Crc16 => 0xa001,
            Self::Crc32 => 0xedb8_8320,
        };

        let mut register = register ^ u32::from(byte);
        for _ in 0..8 {
            register = (register >> 1) ^ if register & 1 == 1 { polynomial } else { 0 };
        }
        register
    }
}

/// The ones' complement sum of big-endian 16-bit words; an odd last byte is padded with zero.
pub fn ones_sum(bytes: &[u8]) -> u16 {
    bytes.chunks(2).fold(0, |sum: u16, word| {
        let word = u16::from_be_bytes([word[0], *word.get(1).unwrap_or(&0)]);
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crcs_give_their_catalogued_check_values() {
        for (crc, check) in [(Crc::Crc16, 0xbb3d), (Crc::Crc32, 0xcbf4_3926)] {
            let register =
                b"123456789".iter().fold(crc.initial(), |register, &byte| crc.update(register, byte));
            assert_eq!(register ^ crc.final_xor(), check);
        }
    }

    #[test]
    fn the_sum_is_that_of_rfc_1071s_example() {
        assert_eq!(ones_sum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]), 0xddf2);
    }
}
