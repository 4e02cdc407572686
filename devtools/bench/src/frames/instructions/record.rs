//! The counts that are kept in the repository, as lines of `work <tab> contender <tab> instructions`.

use std::collections::BTreeMap;

use anyhow::{Context, Result};

/// Which branches a meter takes depends on the clock, so counts differ a little between runs.
const TOLERANCE: f64 = 1.02;

/// The instructions of each work and contender.
#[derive(Default)]
pub struct Record(pub BTreeMap<(String, String), u32>);

impl Record {
    pub fn parse(text: &str) -> Result<Self> {
        let entry = |line: &str| {
            let (work, rest) = line.split_once('\t')?;
            let (contender, count) = rest.split_once('\t')?;
            Some(((work.to_owned(), contender.to_owned()), count.parse().ok()?))
        };
        let entries =
            text.lines().map(|line| entry(line).with_context(|| format!("`{line}` is not a count")));
        Ok(Self(entries.collect::<Result<_>>()?))
    }

    pub fn text(&self) -> String {
        self.0.iter().map(|((work, contender), count)| format!("{work}\t{contender}\t{count}\n")).collect()
    }

    /// Describes each count that is higher than it was.
    pub fn rises_since(&self, earlier: &Self) -> Vec<String> {
        let rise = |(key @ (work, contender), &now): (&(String, String), &u32)| {
            let before = *earlier.0.get(key)?;
            (f64::from(now) > f64::from(before) * TOLERANCE)
                .then(|| format!("{work} in {contender}: {before} to {now}"))
        };
        self.0.iter().filter_map(rise).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_rise_beyond_the_tolerance_is_reported() {
        let earlier = Record::parse("a\tTC\t100\na\tXDP\t100\nb\tXDP\t100\n").unwrap();
        let text = "a\tTC\t103\na\tXDP\t101\nb\tXDP\t50\nnew\tXDP\t900\n";
        let now = Record::parse(text).unwrap();

        assert_eq!(now.rises_since(&earlier), ["a in TC: 100 to 103"]);
        assert_eq!(now.text(), text);
        assert!(Record::parse("a\tTC\tmany").is_err());
    }
}
