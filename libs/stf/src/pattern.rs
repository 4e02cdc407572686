//! Frames as STF writes them: hexadecimal digits, with `*` for any digit and `$` for the end.

use std::fmt;

use p4k_artifact::names::quote;

/// The length of an Ethernet header. Pipelines pad a shorter frame to it with zeros.
pub const MIN_FRAME_BYTES: usize = 14;
const MAX_FRAME_BYTES: usize = 65_535;

#[derive(Debug, thiserror::Error)]
pub enum PatternError {
    #[error("{0:?} is not a hexadecimal digit")]
    NotADigit(char),
    #[error("{} is not a number of copies", quote(.0))]
    NotACount(String),
    #[error("a frame has at most {} bytes", MAX_FRAME_BYTES)]
    TooLong,
    #[error("the frame has {0} digits, which is not a whole number of bytes")]
    OddDigits(usize),
    #[error("`*` stands only in `expect`")]
    Wildcard,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    /// `None` stands for `*`.
    digits: Vec<Option<u8>>,
    /// Nothing may follow the digits.
    is_whole: bool,
}

impl Pattern {
    /// A word that ends in `{n}` stands for n copies of itself.
    pub fn parse(text: &str) -> Result<Self, PatternError> {
        let (text, is_whole) = text.trim_end().strip_suffix('$').map_or((text, false), |text| (text, true));

        let mut digits = Vec::new();
        for word in text.split_whitespace() {
            let (unit, times) = match word.strip_suffix('}').and_then(|word| word.split_once('{')) {
                Some((unit, times)) => {
                    (unit, times.parse().map_err(|_| PatternError::NotACount(times.into()))?)
                }
                None => (word, 1),
            };

            let unit = unit.chars().map(digit).collect::<Result<Vec<_>, _>>()?;
            if unit.len().saturating_mul(times) > 2 * MAX_FRAME_BYTES - digits.len() {
                return Err(PatternError::TooLong);
            }
            digits.extend(unit.repeat(times));
        }
        Ok(Self { digits, is_whole })
    }

    pub fn is_empty(&self) -> bool {
        self.digits.is_empty() && !self.is_whole
    }

    pub fn bytes(&self) -> usize {
        self.digits.len().div_ceil(2)
    }

    /// The one frame that this spells out.
    pub fn to_frame(&self) -> Result<Vec<u8>, PatternError> {
        let (pairs, []) = self.digits.as_chunks() else {
            return Err(PatternError::OddDigits(self.digits.len()));
        };

        let bytes: Option<Vec<u8>> = pairs.iter().map(|&[high, low]| Some(high? << 4 | low?)).collect();
        bytes.ok_or(PatternError::Wildcard)
    }

    /// Whether a bit must be one or zero. It may be either under a `*`, or past the end.
    pub fn bit(&self, position: usize) -> Option<bool> {
        Some((*self.digits.get(position / 4)?)? >> (3 - position % 4) & 1 == 1)
    }

    /// The position of the first digit of `frame` that does not match.
    pub fn difference(&self, frame: &[u8]) -> Option<usize> {
        let digit = |position: usize| Some(frame.get(position / 2)? >> (4 - position % 2 * 4) & 0xf);
        for (position, wanted) in self.digits.iter().enumerate() {
            if digit(position).is_none_or(|digit| wanted.is_some_and(|wanted| wanted != digit)) {
                return Some(position);
            }
        }
        if !self.is_whole {
            return None;
        }

        // After `$`, only the zeros that pad a short frame may follow.
        let is_padding = |position| frame.len() == MIN_FRAME_BYTES && digit(position) == Some(0);
        (self.digits.len()..2 * frame.len()).find(|&position| !is_padding(position))
    }
}

fn digit(symbol: char) -> Result<Option<u8>, PatternError> {
    match symbol.to_digit(16) {
        Some(digit) => Ok(Some(digit as u8)),
        None if symbol == '*' => Ok(None),
        None => Err(PatternError::NotADigit(symbol)),
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for digit in &self.digits {
            match digit {
                Some(digit) => write!(f, "{digit:x}")?,
                None => f.write_str("*")?,
            }
        }
        f.write_str(if self.is_whole { "$" } else { "" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn difference(pattern: &str, frame: &[u8]) -> Option<usize> {
        Pattern::parse(pattern).unwrap().difference(frame)
    }

    #[test]
    fn a_pattern_is_a_prefix_unless_it_ends_in_a_dollar() {
        assert_eq!(difference("A* 0", &[0xab, 0x0c, 0xff]), None);
        assert_eq!(difference("a* 0c $", &[0xab, 0x0c, 0xff]), Some(4));
        assert_eq!(difference("a* 0d", &[0xab, 0x0c]), Some(3));
        assert_eq!(difference("ab **", &[0xab]), Some(2));
    }

    #[test]
    fn only_the_padding_of_a_runt_may_follow_the_end() {
        assert_eq!(difference("00$", &[0; 14]), None);
        assert_eq!(difference("00$", &[0; 15]), Some(2));
        assert_eq!(difference("11$", &[0x11; 14]), Some(2));
    }

    #[test]
    fn repetition_is_bounded() {
        assert_eq!(Pattern::parse("01 abcd{2}").unwrap().to_frame().unwrap(), [1, 0xab, 0xcd, 0xab, 0xcd]);
        assert!(Pattern::parse("00{65535}").is_ok());
        assert!(Pattern::parse("00 00{65535}").is_err());
        assert!(Pattern::parse("00{18446744073709551615}").is_err());
    }
}
