//! Whether the kernel takes p4k's programs.

use std::fs;

use p4k_datapath::{Features, verify_kernel};
use p4k_service::support::too_old;

use super::{Finding, Level};

pub fn check_kernel() -> Vec<Finding> {
    let mut findings = vec![version(), programs()];
    if let Ok(Features { tcx, xdp_meta, kernel_fields, .. }) = Features::probe() {
        findings.extend([
            Finding::ok_or_note(
                "tcx",
                tcx,
                "programs attach first in line",
                "absent; programs attach with clsact",
            ),
            Finding::ok_or_note("xdp2tc", xdp_meta, "Auto takes Meta", "Meta is refused; Auto takes CpuMap"),
            Finding::ok_or_note(
                "btf",
                kernel_fields,
                "programs read the checksum state directly",
                "programs ask helpers for the checksum state, which is slower",
            ),
        ]);
    }
    findings
}

/// Says so if the kernel is too old, and refuses p4k's programs. One that has backports may take them.
pub fn why_unsupported() -> Option<String> {
    let age = too_old(&release())?;
    let refusal = verify_kernel().err().filter(|error| !error.is_permission())?.to_string();

    Some(format!("{age}: {}", refusal.lines().next().unwrap_or_default()))
}

fn release() -> String {
    fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().into()
}

fn version() -> Finding {
    // With PREEMPT_RT a BPF program can be preempted while it holds a lock or uses per-CPU state.
    if is_real_time(&fs::read_to_string("/proc/sys/kernel/version").unwrap_or_default()) {
        return Level::Lacks.of("kernel", "it is built with PREEMPT_RT, which p4k does not support");
    }

    let release = release();
    match too_old(&release) {
        Some(why) => Level::Note.of("kernel", why),
        None => Level::Ok.of("kernel", release),
    }
}

/// `build` is what `uname -v` prints.
fn is_real_time(build: &str) -> bool {
    build.split_whitespace().any(|word| word == "PREEMPT_RT")
}

fn programs() -> Finding {
    match verify_kernel() {
        Ok(()) => Level::Ok.of("BPF", "the verifier accepts p4k's hook programs"),
        Err(error) if error.is_permission() => Level::Lacks.of(
            "BPF",
            format!("{error}; it takes root, or CAP_BPF, CAP_NET_ADMIN, CAP_PERFMON and CAP_SYS_ADMIN"),
        ),
        Err(error) => Level::Lacks.of("BPF", error.to_string()),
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
