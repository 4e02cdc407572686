//! Converts between bytes, 32-bit numbers and the 64-bit words that maps hold.

/// Two 32-bit numbers as C lays them out in one word.
pub fn pair(first: u32, second: u32) -> u64 {
    u64::from(first) | u64::from(second) << 32
}

/// The inverse of [`pair`].
pub fn halves(word: u64) -> (u32, u32) {
    (word as u32, (word >> 32) as u32)
}

pub fn words_of(bytes: &[u8]) -> Vec<u64> {
    bytes.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)).collect()
}

/// An array of 32-bit numbers, padded to whole words.
pub fn words_of_u32s(numbers: &[u32]) -> Vec<u64> {
    numbers.chunks(2).map(|two| pair(two[0], two.get(1).copied().unwrap_or(0))).collect()
}

/// The 32-bit word at `index`; zero past the end.
pub fn word(bytes: &[u8], index: usize) -> u32 {
    bytes.as_chunks().0.get(index).copied().map_or(0, u32::from_ne_bytes)
}

/// The 64-bit word at `index`; zero past the end.
pub fn long_word(bytes: &[u8], index: usize) -> u64 {
    bytes.as_chunks().0.get(index).copied().map_or(0, u64::from_ne_bytes)
}
