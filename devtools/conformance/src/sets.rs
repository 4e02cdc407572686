//! Which programs of a checkout make up each set.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Serialize};

const SAMPLES: &str = "testdata/p4_16_samples";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
pub enum Set {
    PsaStf,
    Ebpf,
    P4info,
    P4infoAccepted,
    P4infoEqual,
    Psa,
    Spec,
    V1modelStf,
    V1model,
    Pna,
    Errors,
    Language,
}

/// What a set asks of each program.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expectation {
    PassItsTest,
    Load,
    MatchItsP4Info,
    AcceptItsP4Info,
    EqualItsP4Info,
    BeRefused,
    TypeCheck,
}

impl Set {
    pub fn title(self) -> &'static str {
        match self {
            Self::PsaStf => "PSA samples pass their STF test",
            Self::Ebpf => "p4c-ebpf's programs load",
            Self::P4info => "P4Info has p4c's names, widths and match kinds",
            Self::P4infoAccepted => "p4c's P4Info of a sample is accepted",
            Self::P4infoEqual => "A sample's P4Info equals p4c's",
            Self::Psa => "Other PSA samples load",
            Self::Spec => "The PSA specification's examples load",
            Self::V1modelStf => "v1model samples pass their STF test",
            Self::V1model => "Other v1model samples load",
            Self::Pna => "PNA samples load",
            Self::Errors => "Invalid programs are refused for their fault",
            Self::Language => "All other samples type-check",
        }
    }

    pub fn expectation(self) -> Expectation {
        match self {
            Self::PsaStf | Self::V1modelStf => Expectation::PassItsTest,
            Self::Ebpf | Self::Psa | Self::Spec | Self::V1model | Self::Pna => Expectation::Load,
            Self::P4info => Expectation::MatchItsP4Info,
            Self::P4infoAccepted => Expectation::AcceptItsP4Info,
            Self::P4infoEqual => Expectation::EqualItsP4Info,
            Self::Errors => Expectation::BeRefused,
            Self::Language => Expectation::TypeCheck,
        }
    }

    /// The macros that p4c's own test harness gives these programs.
    pub fn defines(self) -> Vec<(String, String)> {
        let ports = (0..6).map(|port| (format!("PORT{port}"), (port + 4).to_string()));
        let recirculation = ("PSA_RECIRC".into(), p4k_artifact::ports::RECIRCULATE.to_string());

        if matches!(self, Self::Ebpf | Self::P4info) {
            ports.chain([recirculation]).collect()
        } else {
            Vec::new()
        }
    }

    /// Samples for architectures that p4k lacks need p4c's own headers.
    pub fn include_folders(self, checkout: &Path) -> Vec<PathBuf> {
        if self == Self::Language { vec![checkout.join("p4include")] } else { Vec::new() }
    }

    pub fn programs(self, checkout: &Path) -> anyhow::Result<Vec<PathBuf>> {
        let folders: &[&str] = match self {
            Self::Ebpf | Self::P4info => &["backends/ebpf/tests/p4testdata", "backends/ebpf/psa/examples"],
            Self::Spec => &["p4-16/psa/examples"],
            Self::Errors => &["testdata/p4_16_errors"],
            _ => &[SAMPLES],
        };

        let mut programs = Vec::new();
        for folder in folders.iter().map(|folder| checkout.join(folder)) {
            for entry in fs::read_dir(&folder).with_context(|| format!("cannot list {}", folder.display()))? {
                programs.push(entry?.path());
            }
        }

        programs.retain(|path| {
            path.extension().is_some_and(|extension| extension == "p4") && self.contains_program(path)
        });
        programs.sort();
        Ok(programs)
    }

    fn contains_program(self, path: &Path) -> bool {
        match self {
            Self::Ebpf => includes(path, "psa.p4"),
            Self::P4info => path.with_extension("p4info.txtpb").exists(),
            Self::P4infoAccepted | Self::P4infoEqual => {
                let text = fs::read_to_string(expected_p4info(path)).unwrap_or_default();
                text.contains(r#"arch: "psa""#) || text.contains(r#"arch: "v1model""#)
            }
            Self::Spec => {
                path.file_name().is_some_and(|name| name.to_string_lossy().starts_with("psa-example-"))
            }
            Self::V1model => set_of_sample(path) == Self::Language && includes(path, "v1model.p4"),
            Self::Errors => true,
            _ => self == set_of_sample(path),
        }
    }
}

/// Where p4c keeps the P4Info that it expects of a sample.
pub fn expected_p4info(sample: &Path) -> PathBuf {
    let name = sample.file_name().unwrap_or_default().to_string_lossy();
    sample.with_file_name(format!("../p4_16_samples_outputs/{name}.p4info.txtpb"))
}

fn set_of_sample(path: &Path) -> Set {
    let has_test = path.with_extension("stf").exists();
    match (includes(path, "psa.p4"), has_test) {
        (true, true) => Set::PsaStf,
        (true, false) => Set::Psa,
        _ if includes(path, "pna.p4") => Set::Pna,
        _ if has_test && includes(path, "v1model.p4") => Set::V1modelStf,
        _ => Set::Language,
    }
}

/// Whether the program, or a file beside it that it includes, includes `header` from whatever folder.
fn includes(path: &Path, header: &str) -> bool {
    let names = included_names(path);
    let is_header = |name: &String| name.rsplit('/').next() == Some(header);
    names
        .iter()
        .any(|name| is_header(name) || included_names(&path.with_file_name(name)).iter().any(is_header))
}

fn included_names(path: &Path) -> Vec<String> {
    let text = p4k_compiler::frontend::decode(&fs::read(path).unwrap_or_default());
    let name = |line: &str| {
        let rest = line.trim_start().strip_prefix('#')?.trim_start().strip_prefix("include")?;
        Some(rest.split(['<', '>', '"']).nth(1)?.to_owned())
    };
    text.lines().filter_map(name).collect()
}
