//! The kernel's statistics of the time that programs take (`BPF_STATS_RUN_TIME`), tail calls included.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result, ensure};
use libbpf_rs::{Program, libbpf_sys as bpf};

use crate::hook::Hook;

/// The kernel collects the statistics while the descriptor is open.
pub fn enable() -> Result<OwnedFd> {
    // SAFETY: no memory is passed.
    let fd = unsafe { bpf::bpf_enable_stats(bpf::BPF_STATS_RUN_TIME) };
    ensure!(fd >= 0, "cannot have the kernel time programs: {}", io::Error::last_os_error());
    // SAFETY: the descriptor is new.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

pub struct Timers(Vec<OwnedFd>);

impl Timers {
    /// Finds the programs, other than the sinks, that `traffic` makes run exactly `runs` times. That is whatever a
    /// contender has attached, however it did so.
    pub fn of_programs_that_run(runs: u64, traffic: impl FnOnce() -> Result<()>) -> Result<Self> {
        let mut candidates = Vec::new();
        let ids = std::iter::successors(next_id(0), |&id| next_id(id));
        for program in ids.filter_map(|id| Program::fd_from_id(id).ok()) {
            let info = info(&program)?;
            if !info.name.map(|byte| byte as u8).starts_with(b"sink") {
                candidates.push((info.run_cnt, program));
            }
        }

        traffic()?;
        candidates.retain(|(before, program)| info(program).is_ok_and(|info| info.run_cnt - before == runs));
        ensure!(!candidates.is_empty(), "no program ran once for each frame");
        Ok(Self(candidates.into_iter().map(|(_, program)| program).collect()))
    }

    /// How many of the programs run at `hook`.
    pub fn count_at(&self, hook: Hook) -> Result<usize> {
        let kind = if hook == Hook::Xdp { bpf::BPF_PROG_TYPE_XDP } else { bpf::BPF_PROG_TYPE_SCHED_CLS };
        self.0.iter().map(|program| Ok(usize::from(info(program)?.type_ == kind))).sum()
    }

    pub fn nanoseconds(&self) -> Result<u64> {
        self.0.iter().map(|program| Ok(info(program)?.run_time_ns)).sum()
    }
}

fn next_id(after: u32) -> Option<u32> {
    let mut next = 0;
    // SAFETY: `next` is valid for the write.
    (unsafe { bpf::bpf_prog_get_next_id(after, &mut next) } == 0).then_some(next)
}

fn info(program: &OwnedFd) -> Result<bpf::bpf_prog_info> {
    let mut info = bpf::bpf_prog_info::default();
    let mut length = size_of_val(&info) as u32;
    // SAFETY: `info` has `length` bytes.
    match unsafe { bpf::bpf_prog_get_info_by_fd(program.as_raw_fd(), &mut info, &mut length) } {
        0 => Ok(info),
        _ => Err(io::Error::last_os_error()).context("cannot read a program's statistics"),
    }
}
