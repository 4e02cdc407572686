//! `p4k doctor`: tries what p4k needs of a machine, and changes nothing on it.

use std::io::Write;
use std::path::Path;

use anyhow::anyhow;
use p4k_bpf::{Clang, DEFAULT_STACK_BYTES};
use p4k_datapath::sandbox::Sandbox;
use p4k_datapath::{Error, Features, is_bpffs, verify_kernel};

use crate::exit::{Failure, Outcome};

const OLDEST_KERNEL: [u32; 2] = [6, 1];

#[derive(clap::Args)]
pub struct Args {}

enum Finding {
    Fine(String),
    /// Something works differently, or only some commands suffer.
    Note(String),
    /// No pipeline can run.
    Lacking(String),
}

pub fn run(_: Args) -> Outcome {
    let mut findings = vec![("kernel", kernel()), ("BPF", programs())];
    if let Ok(features) = Features::probe() {
        let tcx =
            ok_or_note(features.tcx, "programs attach first in line", "absent; programs attach with clsact");
        let xdp2tc = ok_or_note(features.xdp_meta, "Auto takes Meta", "Meta is refused; Auto takes CpuMap");
        findings.extend([("tcx", tcx), ("xdp2tc", xdp2tc)]);
    }

    let unmounted = "not mounted; the agent needs `mount -t bpf bpf /sys/fs/bpf`";
    findings
        .push(("bpffs", ok_or_note(is_bpffs(Path::new("/sys/fs/bpf")), "mounted at /sys/fs/bpf", unmounted)));
    findings.extend([("veths", veths()), ("clang", clang())]);

    for (subject, finding) in &findings {
        let (label, text) = match finding {
            Finding::Fine(text) => ("ok", text),
            Finding::Note(text) => ("note", text),
            Finding::Lacking(text) => ("lacks", text),
        };
        writeln!(std::io::stdout(), "{label:5}  {subject:6}  {text}").map_err(Failure::environment)?;
    }

    match findings.iter().any(|(_, finding)| matches!(finding, Finding::Lacking(_))) {
        true => Err(Failure::environment(anyhow!("pipelines cannot run here"))),
        false => Ok(()),
    }
}

fn ok_or_note(is_fine: bool, fine: &str, note: &str) -> Finding {
    if is_fine { Finding::Fine(fine.into()) } else { Finding::Note(note.into()) }
}

fn kernel() -> Finding {
    // With PREEMPT_RT a BPF program can be preempted while it holds a lock or uses per-CPU state.
    let build = std::fs::read_to_string("/proc/sys/kernel/version").unwrap_or_default();
    if is_real_time(&build) {
        return Finding::Lacking("it is built with PREEMPT_RT, which p4k does not support".into());
    }

    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let release = release.trim();
    let version: Vec<u32> = release.split(['.', '-']).map_while(|number| number.parse().ok()).collect();

    let [major, minor] = OLDEST_KERNEL;
    let too_old = format!("{release} is older than {major}.{minor}, the oldest that p4k supports");
    ok_or_note(version[..] >= OLDEST_KERNEL[..], release, &too_old)
}

/// `build` is what `uname -v` prints.
fn is_real_time(build: &str) -> bool {
    build.split_whitespace().any(|word| word == "PREEMPT_RT")
}

fn programs() -> Finding {
    match verify_kernel() {
        Ok(()) => Finding::Fine("the verifier accepts p4k's hook programs".into()),
        Err(error) if error.is_permission() => Finding::Lacking(format!(
            "{error}; it takes root, or CAP_BPF, CAP_NET_ADMIN, CAP_PERFMON and CAP_SYS_ADMIN"
        )),
        Err(error) => Finding::Lacking(error.to_string()),
    }
}

fn veths() -> Finding {
    let trial = std::thread::spawn(|| Sandbox::enter()?.veth("near", "far"));
    match trial.join().unwrap_or_else(|_| Err(Error::Unsupported("the trial failed".into()))) {
        Ok(()) => Finding::Fine("they can be made in a private namespace".into()),
        Err(error) => Finding::Note(format!("{error}; `p4k test` can use only the model")),
    }
}

fn clang() -> Finding {
    match Clang::from_environment().compile(p4k_bpf::HOOKS_SOURCE, DEFAULT_STACK_BYTES) {
        Ok(_) => Finding::Fine("it compiles for BPF".into()),
        Err(error) => {
            Finding::Note(format!("{error}; a cluster's node needs none, but `p4k compile` and `p4k run` do"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_real_time_kernel_is_told_from_a_preemptible_one() {
        assert!(is_real_time("#1 SMP PREEMPT_RT Debian 6.1.76-1 (2024-02-01)\n"));
        assert!(!is_real_time("#1 SMP PREEMPT_DYNAMIC Debian 6.1.76-1 (2024-02-01)\n"));
    }
}
