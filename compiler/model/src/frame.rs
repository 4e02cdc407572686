//! A frame as a stage sees it: bytes, a cursor over them, and an output.

use num_bigint::BigUint;
use p4k_artifact::Value;

const ETHERNET_HEADER_BYTES: usize = 14;

#[derive(Clone, Debug)]
pub struct Frame {
    bytes: Vec<u8>,
    cursor: usize,
    output: Vec<u8>,
    /// False for a frame shorter than an Ethernet header, such as a test's bare header. That is never padded.
    is_ethernet: bool,
}

impl Frame {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { is_ethernet: bytes.len() >= ETHERNET_HEADER_BYTES, bytes, cursor: 0, output: Vec::new() }
    }

    /// The frame that a following stage starts with.
    pub fn for_next_stage(&self, with_cursor: bool) -> Self {
        Self { cursor: if with_cursor { self.cursor } else { 0 }, output: Vec::new(), ..self.clone() }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn length(&self) -> u32 {
        u32::try_from(self.bytes.len()).unwrap_or(u32::MAX)
    }

    /// The bytes past the cursor.
    pub fn rest(&self) -> &[u8] {
        self.bytes.get(self.cursor..).unwrap_or_default()
    }

    pub fn advance(&mut self, bytes: usize) {
        self.cursor += bytes;
    }

    pub fn emit(&mut self, bytes: &[u8]) {
        self.output.extend_from_slice(bytes);
    }

    pub fn deparse(&mut self) {
        let consumed = ..self.cursor.min(self.bytes.len());
        self.cursor = self.output.len();
        self.bytes.splice(consumed, self.output.drain(..));
        self.bytes.resize(self.bytes.len().max(self.min_length()), 0);
    }

    /// Zero cuts nothing.
    pub fn truncate(&mut self, bytes: usize) {
        if bytes != 0 {
            self.bytes.truncate(bytes.max(self.min_length()));
        }
    }

    fn min_length(&self) -> usize {
        if self.is_ethernet { ETHERNET_HEADER_BYTES } else { 0 }
    }
}

/// Splits bytes into fields, most significant bit first. Bits that `bytes` lacks are zero.
pub fn unpack(bytes: &[u8], widths: &[u32]) -> Vec<Value> {
    let mut below: u32 = widths.iter().sum();
    let all = BigUint::from_bytes_be(bytes) << (below as usize).saturating_sub(8 * bytes.len());

    let mut fields = Vec::new();
    for &width in widths {
        below -= width;
        fields.push(Value((&all >> below) & Value::ones(width).0));
    }
    fields
}

/// The reverse of [`unpack`], for fields that add up to whole bytes.
pub fn pack<'a>(fields: impl Iterator<Item = (&'a Value, u32)>) -> Vec<u8> {
    let mut all = BigUint::ZERO;
    let mut bits = 0;
    for (value, width) in fields {
        all = all << width | &value.0;
        bits += width;
    }

    p4k_ir::bytes(&all, bits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unaligned_fields_survive_a_round_trip() {
        let bytes = [0x05, 0xa0, 0x01];
        let widths = [4, 4, 3, 13];
        let fields = unpack(&bytes, &widths);
        assert_eq!(fields, [0, 5, 5, 1].map(Value::from));
        assert_eq!(pack(fields.iter().zip(widths)), bytes);
    }

    #[test]
    fn a_short_varbit_fills_the_high_bytes() {
        assert_eq!(unpack(&[0xab], &[24]), [Value::from(0xab_0000)]);
    }

    #[test]
    fn deparsing_replaces_what_was_consumed_and_pads() {
        let mut frame = Frame::new((1..=16).collect());
        frame.advance(13);
        frame.emit(&[0xee]);
        frame.deparse();
        assert_eq!(frame.bytes(), [0xee, 14, 15, 16, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
    }
}
