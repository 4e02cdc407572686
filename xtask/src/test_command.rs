//! The command line of the cluster tests, which `xtask test` and `xtask enter` both run.

use std::ffi::OsString;

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::cargo::Built;
use crate::cluster::PodNetwork;
use crate::process::run_quietly;

/// These need the whole cluster for a minute or so each. They run with the long tests, or when a filter names them.
const SLOW: [&str; 4] = [
    "whole_cluster::outages::",
    "whole_cluster::soak::",
    "whole_cluster::host_interfaces::an_agent_undoes",
    "whole_cluster::leftovers::uninstalling",
];

/// The tests that take a cluster of any IP families. The others' programs and addresses are IPv4.
const ANY_FAMILY: [&str; 5] = ["chart::", "doctor::", "families::", "schema::", "unsupported::"];

/// Which of the cluster tests to run.
pub struct Selection<'a> {
    pub network: PodNetwork,
    pub long: bool,
    pub ipv6_only: bool,
    pub filters: &'a [String],
}

impl Selection<'_> {
    fn includes(&self, test: &str) -> bool {
        let network = if test.starts_with("network::") { PodNetwork::P4k } else { PodNetwork::Bridge };
        let is_long = test.contains("long::");
        let is_slow = SLOW.iter().any(|prefix| test.starts_with(prefix));
        let is_wanted = match self.filters {
            [] => (is_long || is_slow) == self.long,
            filters => (self.long || !is_long) && filters.iter().any(|filter| test.contains(filter)),
        };

        let has_addresses = !self.ipv6_only || ANY_FAMILY.iter().any(|module| test.contains(module));

        network == self.network && is_wanted && has_addresses
    }
}

/// The command that runs the selected tests, which plain `cargo test` ignores. `None` if there are none.
pub fn cluster_tests(built: &Built, selection: &Selection) -> Result<Option<Vec<OsString>>> {
    let tests =
        built.tests.iter().find(|tests| tests.name == "cluster").context("no cluster tests were built")?;

    let sh = Shell::new()?;
    let executable = &tests.executable;
    let listing = run_quietly(cmd!(sh, "{executable} --ignored --list --format=terse"))?;
    let names = listing.lines().filter_map(|line| line.strip_suffix(": test"));
    let names: Vec<_> = names.filter(|name| selection.includes(name)).collect();
    if names.is_empty() {
        return Ok(None);
    }

    // The tests mostly wait, so more of them run at once than there are cores.
    let pace: &[&str] =
        if selection.long { &["--test-threads=1", "--nocapture"] } else { &["--test-threads=4"] };

    let mut command = vec!["env".into(), "-C".into(), tests.folder.clone().into(), executable.into()];
    command.extend(["--ignored", "--exact"].iter().chain(pace).chain(&names).map(OsString::from));
    Ok(Some(command))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TESTS: [&str; 5] =
        ["services::a", "host_network::b", "long::c", "network::services::d", "network::long::e"];

    fn selected(network: PodNetwork, long: bool, filters: &[&str]) -> Vec<&'static str> {
        let filters: Vec<_> = filters.iter().map(ToString::to_string).collect();
        let selection = Selection { network, long, ipv6_only: false, filters: &filters };
        TESTS.into_iter().filter(|test| selection.includes(test)).collect()
    }

    #[test]
    fn each_test_belongs_to_one_network_and_one_length() {
        assert_eq!(selected(PodNetwork::Bridge, false, &[]), ["services::a", "host_network::b"]);
        assert_eq!(selected(PodNetwork::Bridge, true, &[]), ["long::c"]);
        assert_eq!(selected(PodNetwork::P4k, false, &[]), ["network::services::d"]);
        assert_eq!(selected(PodNetwork::P4k, true, &[]), ["network::long::e"]);
    }

    #[test]
    fn a_slow_test_runs_with_the_long_ones_or_by_name() {
        let includes = |long, filters: &[String]| {
            Selection { network: PodNetwork::Bridge, long, ipv6_only: false, filters }
                .includes("whole_cluster::outages::a")
        };

        assert!(!includes(false, &[]));
        assert!(includes(true, &[]));
        assert!(includes(false, &["outages".into()]));
    }

    #[test]
    fn a_filter_chooses_among_one_networks_tests() {
        assert_eq!(selected(PodNetwork::Bridge, false, &["services"]), ["services::a"]);
        assert_eq!(selected(PodNetwork::P4k, false, &["services"]), ["network::services::d"]);
        assert!(selected(PodNetwork::P4k, false, &["::a", "::e"]).is_empty());
    }
}
