//! Splits a line into words, and reads numbers, pairs and calls.
//!
//! ```text
//! add t  a : 1 &&& 3  go (x:1, y:2)    ->    `add`  `t`  `a:1&&&3`  `go(x:1, y:2)`
//! ```

use std::collections::VecDeque;
use std::str::FromStr;

use super::error::{ParseError, ParseResult};

/// Operators that keep their two sides in one word, whatever spaces stand around them.
const JOINERS: [&str; 4] = [":", "/", "&&&", ".."];

/// The words of a line that have not been read yet.
pub struct Words(VecDeque<String>);

/// A word of the form `name(arguments)suffix`.
pub struct Call {
    pub name: String,
    pub arguments: Words,
    pub suffix: String,
}

impl Words {
    /// Spaces and commas separate words, except inside brackets or quotes. Quotes are dropped.
    pub fn split(line: &str) -> ParseResult<Self> {
        let mut words = Self(VecDeque::new());
        let mut word = String::new();
        let mut depth = 0usize;
        let mut quoted = false;

        for symbol in line.chars() {
            match symbol {
                '"' if depth == 0 => quoted = !quoted,
                _ if quoted => word.push(symbol),
                _ if depth == 0 && (symbol.is_whitespace() || symbol == ',') => {
                    words.push(std::mem::take(&mut word));
                }
                _ => {
                    depth += usize::from(matches!(symbol, '(' | '['));
                    let closes = usize::from(matches!(symbol, ')' | ']'));
                    depth = depth.checked_sub(closes).ok_or(ParseError::UnopenedBracket(symbol))?;
                    word.push(symbol);
                }
            }
        }

        if depth > 0 || quoted {
            return Err(ParseError::Unclosed);
        }
        words.push(word);
        Ok(words)
    }

    fn push(&mut self, word: String) {
        // `::` is part of an IPv6 address, and not a colon between a name and its value.
        let ends_in_joiner =
            |last: &str| JOINERS.iter().any(|joiner| last.ends_with(joiner)) && !last.ends_with("::");
        let starts_with_joiner =
            JOINERS.iter().any(|joiner| word.starts_with(joiner)) && !word.starts_with("::");
        let continues_last = word.starts_with('(') || starts_with_joiner;

        match self.0.back_mut() {
            Some(last) if ends_in_joiner(last) || continues_last => last.push_str(&word),

            _ if word.is_empty() => {}
            _ => self.0.push_back(word),
        }
    }

    pub fn peek(&self) -> Option<&str> {
        self.0.front().map(String::as_str)
    }

    /// `what` is for the error if the line has ended, such as "a table".
    pub fn take(&mut self, what: &'static str) -> ParseResult<String> {
        self.0.pop_front().ok_or(ParseError::EndOfLine(what))
    }

    /// Takes the next word if it is `keyword`.
    pub fn accept(&mut self, keyword: &str) -> bool {
        self.0.pop_front_if(|word| word.eq_ignore_ascii_case(keyword)).is_some()
    }

    /// Takes the next word if it is `name:value`.
    pub fn take_pair(&mut self) -> Option<(String, String)> {
        let (name, value) = split_pair(self.peek()?)?;
        let pair = (name.to_owned(), value.to_owned());
        self.0.pop_front();
        Some(pair)
    }

    pub fn take_call(&mut self, what: &'static str) -> ParseResult<Call> {
        let word = self.take(what)?;
        let parts = word.split_once('(').and_then(|(name, rest)| Some((name, rest.rsplit_once(')')?)));
        let Some((name, (arguments, suffix))) = parts else {
            return Err(ParseError::Expected { what, found: word });
        };
        Ok(Call { name: name.into(), arguments: Self::split(arguments)?, suffix: suffix.into() })
    }

    pub fn number<T: TryFrom<u64>>(&mut self, what: &'static str) -> ParseResult<T> {
        number(&self.take(what)?, what)
    }

    pub fn rest(&mut self) -> Vec<String> {
        self.0.drain(..).collect()
    }

    /// Fails if any word is left.
    pub fn finish(&self) -> ParseResult<()> {
        self.peek().map_or(Ok(()), |word| Err(ParseError::Unexpected(word.into())))
    }
}

/// Splits at the first colon outside brackets: a name may hold a slice, and a value may be an address.
pub fn split_pair(word: &str) -> Option<(&str, &str)> {
    let mut depth = 0i64;
    let (colon, _) = word.char_indices().find(|&(_, symbol)| {
        depth += i64::from(matches!(symbol, '(' | '[')) - i64::from(matches!(symbol, ')' | ']'));
        depth == 0 && symbol == ':'
    })?;
    Some((&word[..colon], &word[colon + 1..]))
}

pub fn number<T: TryFrom<u64>>(word: &str, what: &'static str) -> ParseResult<T> {
    let digits = word.to_ascii_lowercase().replace('_', "");
    let parsed = match digits.split_at_checked(2) {
        Some(("0x", digits)) => u64::from_str_radix(digits, 16),
        Some(("0b", digits)) => u64::from_str_radix(digits, 2),
        _ => u64::from_str(&digits),
    };

    let number = parsed.map_err(|_| ParseError::Expected { what, found: word.into() })?;
    T::try_from(number).map_err(|_| ParseError::TooLarge { number, what })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spaces_around_operators_and_inside_calls_part_nothing() {
        let words =
            Words::split(r#"t  a : 1 &&& 3 "b c":fe80:: ip: ::1 / 128 go (x:1, y:2) = id"#).unwrap().rest();
        assert_eq!(words, ["t", "a:1&&&3", "b c:fe80::", "ip:::1/128", "go(x:1, y:2)", "=", "id"]);
    }

    #[test]
    fn a_pair_splits_outside_brackets() {
        assert_eq!(split_pair("mac[7:0]:02:00"), Some(("mac[7:0]", "02:00")));
        assert_eq!(split_pair("go(x:1)"), None);
    }

    #[test]
    fn unbalanced_brackets_are_refused() {
        assert!(Words::split("go(x").is_err());
        assert!(Words::split("go)").is_err());
    }
}
