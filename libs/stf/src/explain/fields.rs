//! Names the fields in which a frame differs from what was expected.

use std::ops::Range;

use p4k_ir::{Program, SegmentId};

use crate::pattern::Pattern;

/// A header that has moved makes every later field differ.
const MAX_FIELDS: usize = 8;

/// The bytes of a frame that each emitted segment has.
#[derive(Default)]
pub struct Layout(Vec<(SegmentId, Range<usize>)>);

impl Layout {
    /// For the segments that a deparser has emitted, as far as the frame begins with them.
    pub fn of(emitted: &[(SegmentId, Vec<u8>)], frame: &[u8]) -> Self {
        let mut layout = Self::default();
        for (segment, bytes) in emitted {
            let range = layout.end()..layout.end() + bytes.len();
            if frame.get(range.clone()) != Some(bytes) {
                break;
            }
            layout.0.push((*segment, range));
        }
        layout
    }

    fn end(&self) -> usize {
        self.0.last().map_or(0, |(_, range)| range.end)
    }

    /// Adds the segments of an earlier stage that this one left alone, and so as far from the frame's end.
    pub fn inherit(&mut self, frame: &[u8], old_frame: &[u8], old: &Self) {
        for (segment, range) in &old.0 {
            let Some(start) = (range.start + frame.len()).checked_sub(old_frame.len()) else { continue };
            let moved = start..start + range.len();
            if start >= self.end() && frame.get(moved.clone()) == old_frame.get(range.clone()) {
                self.0.push((*segment, moved));
            }
        }
    }

    /// A line for each field that does not match the pattern.
    pub fn differences(&self, program: &Program, pattern: &Pattern, frame: &[u8]) -> Vec<String> {
        let bit = |position: usize| Some(frame.get(position / 8)? >> (7 - position % 8) & 1 == 1);
        let differs = |position| pattern.bit(position).is_some_and(|wanted| Some(wanted) != bit(position));
        let mut lines = Vec::new();

        for (segment, bytes) in &self.0 {
            let mut start = 8 * bytes.start;
            for field in program.segment(*segment).fields.iter().map(|&field| program.var(field)) {
                let bits = start..(start + field.width as usize).min(8 * bytes.end);
                start = bits.end;
                if bits.clone().any(differs) {
                    let expected = digits(bits.clone(), |position| pattern.bit(position));
                    lines.push(format!(
                        "{}: expected {expected}, received {}",
                        field.name,
                        digits(bits, bit)
                    ));
                }
            }
        }

        if lines.len() > MAX_FIELDS {
            let more = lines.split_off(MAX_FIELDS).len();
            lines.push(format!("and {more} more fields"));
        }
        if let Some(first) = (8 * self.end()..8 * frame.len()).find(|&position| differs(position)) {
            lines.push(format!("the payload differs from its byte {}", first / 8 - self.end()));
        }
        lines
    }
}

/// Bits in hexadecimal, with `*` for a digit that may be anything.
fn digits(bits: Range<usize>, bit: impl Fn(usize) -> Option<bool>) -> String {
    let bits: Vec<Option<bool>> = bits.map(bit).collect();
    let digit = |bits: &[Option<bool>]| {
        let number = bits.iter().try_fold(0, |number, &bit| Some(number << 1 | u32::from(bit?)));
        number.and_then(|number| char::from_digit(number, 16)).unwrap_or('*')
    };
    format!("0x{}", bits.rchunks(4).rev().map(digit).collect::<String>())
}
