//! Reads the list of the specs that cannot run on the local cluster.

use anyhow::{Context, Result, anyhow};
use clap::ValueEnum;

use crate::cluster::PodNetwork;

pub const PATH: &str = "xtask/e2e-cannot-run.txt";

pub struct Excuse<'a> {
    pub spec: &'a str,
    pub reason: &'a str,
    /// `None` if it holds on every network.
    network: Option<PodNetwork>,
}

impl Excuse<'_> {
    pub fn covers(&self, spec: &str, network: PodNetwork) -> bool {
        self.spec == spec && self.network.is_none_or(|only| only == network)
    }
}

/// A line `NETWORK: REASON` is followed by the names of its specs, indented.
pub fn parse(text: &str) -> Result<Vec<Excuse<'_>>> {
    let mut excuses = Vec::new();
    let mut heading = None;

    for line in text.lines().filter(|line| !line.trim().is_empty() && !line.starts_with('#')) {
        if line.starts_with(' ') {
            let (network, reason) = heading.with_context(|| format!("no reason comes before {line:?}"))?;
            excuses.push(Excuse { spec: line.trim(), reason, network });
        } else {
            heading = Some(parse_heading(line)?);
        }
    }
    Ok(excuses)
}

fn parse_heading(line: &str) -> Result<(Option<PodNetwork>, &str)> {
    match line.split_once(": ").with_context(|| format!("{line:?} is not NETWORK: REASON"))? {
        ("any", reason) => Ok((None, reason)),
        (name, reason) => {
            Ok((Some(PodNetwork::from_str(name, false).map_err(|error| anyhow!(error))?), reason))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_holds_for_the_specs_below_it_on_its_network() {
        let excuses = parse("# comment\nany: no cloud\n    a: b\n\np4k: no proxy\n    c\n").unwrap();
        let reason = |spec, network| excuses.iter().find(|it| it.covers(spec, network)).map(|it| it.reason);

        assert_eq!(reason("a: b", PodNetwork::Bridge), Some("no cloud"));
        assert_eq!(reason("c", PodNetwork::P4k), Some("no proxy"));
        assert_eq!(reason("c", PodNetwork::Bridge), None);
    }

    #[test]
    fn a_spec_needs_a_reason_and_a_known_network() {
        for text in ["    a", "a\n", "calico: why\n    a"] {
            assert!(parse(text).is_err(), "{text:?}");
        }
    }
}
