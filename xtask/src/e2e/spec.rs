//! Lists the specs of `e2e.test`, and runs one.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use serde_json::Value;
use xshell::{Shell, cmd};

use super::web;
use crate::process::run_quietly;

const PREFIX: &str = "[sig-network] ";
const FOCUS: &str = r"\[sig-network\] (Networking|Services|NetworkPolicy) ";
const TIME_LIMIT: &str = "10m";

/// A spec's full name, without the `[sig-network]` that all of them start with.
pub struct Spec(pub String);

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Passed,
    Failed,
    /// The spec found that the cluster lacks something.
    Skipped,
}

impl Spec {
    pub fn all() -> Result<Vec<Self>> {
        let sh = Shell::new()?;
        let output =
            run_quietly(cmd!(sh, "e2e.test --ginkgo.dryRun --ginkgo.noColor --ginkgo.focus={FOCUS}"))?;

        let mut names = passed(&output);
        names.sort();
        Ok(names.into_iter().map(Self).collect())
    }

    pub fn needs_network_policy(&self) -> bool {
        self.0.starts_with("NetworkPolicy ")
    }

    pub fn must_run_alone(&self) -> bool {
        self.0.contains("[Serial]") || self.0.contains("[Disruptive]")
    }

    /// Those that wait for minutes, to see that something does not happen.
    pub fn is_slow(&self) -> bool {
        ["[Slow]", "Services should implement", "up and down", "should update endpoints", "affinity timeout"]
            .iter()
            .any(|words| self.0.contains(words))
    }

    pub fn run(&self, log: &Path) -> Result<Outcome> {
        let output = File::create(log)?;
        let focus = format!("--ginkgo.focus={} *$", escape(&format!("{PREFIX}{}", self.0)));

        let mut command = Command::new("timeout");
        command.args(["--foreground", "--kill-after=10s", TIME_LIMIT, "e2e.test", &focus]);
        command.args(["--provider=skeleton", "--disable-log-dump", "--ginkgo.noColor", "--ginkgo.v"]);
        command.envs(web::environment());
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        if !command.status().context("cannot run e2e.test")?.success() {
            return Ok(Outcome::Failed);
        }

        let has_passed = passed(&String::from_utf8_lossy(&fs::read(log)?)).contains(&self.0);
        Ok(if has_passed { Outcome::Passed } else { Outcome::Skipped })
    }
}

/// `e2e.test` reports each spec that ends in a line of JSON, which may follow Ginkgo's own marks.
fn passed(output: &str) -> Vec<String> {
    let name = |line: &str| {
        let report: Value = serde_json::from_str(&line[line.find(r#"{"msg":"#)?..]).ok()?;
        Some(report["msg"].as_str()?.strip_prefix("PASSED ")?.strip_prefix(PREFIX)?.trim_end().to_owned())
    };
    output.lines().filter_map(name).collect()
}

/// A regular expression that matches just `text`.
fn escape(text: &str) -> String {
    let mut pattern = String::new();
    for character in text.chars() {
        if character.is_ascii_punctuation() {
            pattern.push('\\');
        }
        pattern.push(character);
    }
    pattern
}
