//! Tries what p4k needs of a machine, and changes nothing on it. `p4k doctor` shows the findings.

mod cni;
mod kernel;

use std::io::Write;
use std::path::Path;

use anyhow::Context;
use serde::{Deserialize, Serialize};

pub use self::kernel::{check_kernel, why_unsupported};

/// The outcome of one check.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub level: Level,
    /// What was checked, in a word.
    pub subject: String,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    /// Something works differently, or only some commands suffer.
    Note,
    /// Pipelines cannot run, or cannot become ready.
    Lacks,
}

impl Level {
    pub fn of(self, subject: &str, text: impl Into<String>) -> Finding {
        Finding { level: self, subject: subject.into(), text: text.into() }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Note => "note",
            Self::Lacks => "lacks",
        }
    }
}

impl Finding {
    pub fn ok_or_note(subject: &str, is_ok: bool, ok: &str, note: &str) -> Self {
        if is_ok { Level::Ok.of(subject, ok) } else { Level::Note.of(subject, note) }
    }
}

/// Checks a node from inside a pod that has the node's files at `root`, and prints the findings as a line of JSON.
pub fn print_for_node(root: &Path) -> anyhow::Result<()> {
    let mut findings = check_kernel();

    // From here on, the node's symbolic links lead where they do for its container runtime.
    nix::unistd::chroot(root).with_context(|| format!("cannot enter {}", root.display()))?;
    findings.push(Finding::ok_or_note(
        "bpffs",
        p4k_datapath::is_bpffs(Path::new("/sys/fs/bpf")),
        "mounted at /sys/fs/bpf",
        "not mounted; the chart mounts it unless agent.mountBpffs is false",
    ));
    findings.push(cni::check_folders(Path::new("/")));

    Ok(writeln!(std::io::stdout(), "{}", serde_json::to_string(&findings)?)?)
}
