//! The CPU time that a process group has used, from `/proc`.

use std::fs;
use std::time::Duration;

use nix::unistd::Pid;

/// `USER_HZ` is 100 on every architecture that p4k runs on.
const TICK: Duration = Duration::from_millis(10);

/// Counts the group's processes, and the children that they have waited for.
pub fn of_group(group: Pid) -> Duration {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let processes = entries.filter(|entry| entry.file_name().to_string_lossy().parse::<u32>().is_ok());
    let lines = processes.filter_map(|process| fs::read_to_string(process.path().join("stat")).ok());

    lines.filter_map(|line| time_if_in_group(&line, group)).sum()
}

/// Reads a line of `/proc/PID/stat`.
fn time_if_in_group(line: &str, group: Pid) -> Option<Duration> {
    // The command's name may hold spaces and brackets, so fields are counted from its end.
    let (_, after_name) = line.rsplit_once(')')?;
    let fields: Vec<&str> = after_name.split_whitespace().collect();
    if fields.get(2)?.parse() != Ok(group.as_raw()) {
        return None;
    }

    // utime, stime, cutime and cstime.
    fields.get(11..15)?.iter().map(|ticks| Some(TICK * ticks.parse().ok()?)).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_counts_only_for_its_own_group() {
        let line = "71 (a) b) R 70 64 1 0 -1 4194304 9 0 0 0 150 20 300 30 20 0 1 0 55";

        assert_eq!(time_if_in_group(line, Pid::from_raw(64)), Some(Duration::from_secs(5)));
        assert_eq!(time_if_in_group(line, Pid::from_raw(70)), None);
    }

    #[test]
    fn work_adds_to_the_groups_time() {
        let group = nix::unistd::getpgrp();

        // Each reading is itself some work.
        assert!((0..100_000).any(|_| of_group(group) > Duration::ZERO));
        assert_eq!(of_group(Pid::from_raw(i32::MAX)), Duration::ZERO);
    }
}
