//! Splits a line into words, and reads the simplest of them.

use std::collections::VecDeque;
use std::str::FromStr;

use p4k_artifact::names::quote;

use super::Parsed;

/// Operators that keep their two sides in one word, whatever spaces stand around them.
const JOINERS: [&str; 4] = [":", "/", "&&&", ".."];

/// The words of a line that have not been read yet.
pub struct Words(VecDeque<String>);

impl Words {
    /// Spaces and commas part words, except inside brackets or quotes. Quotes are dropped.
    pub fn split(line: &str) -> Parsed<Self> {
        let (mut words, mut word) = (Self(VecDeque::new()), String::new());
        let (mut depth, mut quoted) = (0usize, false);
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
                    depth = depth.checked_sub(closes).ok_or_else(|| format!("`{symbol}` closes nothing"))?;
                    word.push(symbol);
                }
            }
        }
        if depth > 0 || quoted {
            return Err("a bracket or a quote is never closed".into());
        }
        words.push(word);
        Ok(words)
    }

    fn push(&mut self, word: String) {
        // `::` is part of an IPv6 address, not a colon that waits for its value.
        let waits = |last: &str| JOINERS.iter().any(|joiner| last.ends_with(joiner)) && !last.ends_with("::");
        let goes_on = word.starts_with('(') || JOINERS.iter().any(|joiner| word.starts_with(joiner));
        match self.0.back_mut() {
            Some(last) if waits(last) || (goes_on && !word.starts_with("::")) => last.push_str(&word),
            _ if word.is_empty() => {}
            _ => self.0.push_back(word),
        }
    }

    pub fn peek(&self) -> Option<&str> {
        self.0.front().map(String::as_str)
    }

    /// `what` is for the error if the line has ended, such as "a table".
    pub fn take(&mut self, what: &str) -> Parsed<String> {
        self.0.pop_front().ok_or_else(|| format!("expected {what} at the end of the line"))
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

    /// Takes `name(inside)` and what follows the bracket.
    pub fn take_call(&mut self, what: &str) -> Parsed<(String, Self, String)> {
        let word = self.take(what)?;
        let parts = word.split_once('(').and_then(|(name, rest)| Some((name, rest.rsplit_once(')')?)));
        let (name, (inside, after)) =
            parts.ok_or_else(|| format!("expected {what}, found {}", quote(&word)))?;
        Ok((name.into(), Self::split(inside)?, after.into()))
    }

    pub fn number<T: TryFrom<u64>>(&mut self, what: &str) -> Parsed<T> {
        number(&self.take(what)?, what)
    }

    pub fn rest(&mut self) -> Vec<String> {
        self.0.drain(..).collect()
    }

    pub fn finish(&self) -> Parsed<()> {
        self.peek().map_or(Ok(()), |word| Err(format!("did not expect {} here", quote(word))))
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

pub fn number<T: TryFrom<u64>>(word: &str, what: &str) -> Parsed<T> {
    let digits = word.to_ascii_lowercase().replace('_', "");
    let parsed = match digits.split_at_checked(2) {
        Some(("0x", digits)) => u64::from_str_radix(digits, 16),
        Some(("0b", digits)) => u64::from_str_radix(digits, 2),
        _ => u64::from_str(&digits),
    };
    let number = parsed.map_err(|_| format!("expected {what}, found {}", quote(word)))?;
    T::try_from(number).map_err(|_| format!("{number} is too large for {what}"))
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
