//! Tries what p4k needs of this machine, and changes nothing on it.

use std::path::Path;

use p4k_bpf::{Clang, DEFAULT_STACK_BYTES};
use p4k_datapath::sandbox::Sandbox;
use p4k_datapath::{Error, is_bpffs};
use p4k_node_agent::doctor::{Finding, Level, check_kernel};

pub fn check() -> Vec<Finding> {
    let bpffs = Finding::ok_or_note(
        "bpffs",
        is_bpffs(Path::new("/sys/fs/bpf")),
        "mounted at /sys/fs/bpf",
        "not mounted; pins need `mount -t bpf bpf /sys/fs/bpf`, which the chart does on a cluster's nodes",
    );

    [check_kernel(), vec![bpffs, veths(), clang()]].concat()
}

fn veths() -> Finding {
    let trial = std::thread::spawn(|| Sandbox::enter()?.veth("near", "far"));
    match trial.join().unwrap_or_else(|_| Err(Error::Unsupported("the trial failed".into()))) {
        Ok(()) => Level::Ok.of("veths", "they can be made in a private namespace"),
        Err(error) => Level::Note.of("veths", format!("{error}; `p4k test` can use only the model")),
    }
}

fn clang() -> Finding {
    match Clang::from_environment().compile(p4k_bpf::HOOKS_SOURCE, DEFAULT_STACK_BYTES) {
        Ok(_) => Level::Ok.of("clang", "it compiles for BPF"),
        Err(error) => Level::Note
            .of("clang", format!("{error}; a cluster's node needs none, but `p4k compile` and `p4k run` do")),
    }
}
