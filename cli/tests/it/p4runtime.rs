//! P4Runtime under `p4k run`, driven by real clients.

use std::fs;

use nix::sys::signal::Signal;

use crate::lab::{Lab, assert_in_order, edit, frame, ok};

fn p4info() -> &'static str {
    ok("p4k compile main.p4 --mode tc --p4info /run/lab.p4info.txtpb");
    "/run/lab.p4info.txtpb"
}

fn await_note(is_wanted: impl Fn(&str) -> bool) {
    let has_note = |entry: fs::DirEntry| {
        let mut notes = entry.path().join("notes").read_dir().into_iter().flatten().flatten();
        notes.any(|note| is_wanted(&note.file_name().to_string_lossy()))
    };

    while !fs::read_dir("/sys/fs/bpf").unwrap().flatten().any(has_note) {
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
}

#[test]
fn finsy_runs_a_central_learning_switch() {
    for mode in ["TC", "XDP"] {
        let _lab = Lab::start(mode);
        ok(&format!("python-test with_finsy.py learning-switch {}", p4info()));
        assert_in_order(
            &ok("p4k table lab destinations --match dst=02:00:00:00:00:0b"),
            &["forward(port=2) 1", "P4Runtime"],
        );
    }
}

#[test]
fn finsy_reads_back_every_entity_and_gets_the_specified_errors_with_ids_of_its_own() {
    let _lab = Lab::start("TC");
    let p4info = p4info();

    let renumber = |word: &str| {
        let (digits, rest) = word.split_at(word.find(|c: char| !c.is_ascii_digit()).unwrap_or(word.len()));
        digits
            .parse()
            .ok()
            .filter(|id: &u32| *id >= 1 << 24)
            .map_or(word.into(), |id| format!("{}{rest}", id ^ 0x55))
    };

    let original = fs::read_to_string(p4info).unwrap();
    let renumbered: String = original.split_inclusive(|c: char| !c.is_ascii_digit()).map(renumber).collect();
    assert_ne!(renumbered, original);
    fs::write(p4info, renumbered).unwrap();

    ok(&format!("python-test with_finsy.py entities {p4info}"));
    assert_in_order(&ok("p4k meter lab limits"), &["Lab.limits 5 packets cir=100 cbs=1000 pir=200 pbs=2000"]);
    assert_in_order(&ok("p4k table lab ip_types"), &["value=2049", "P4Runtime"]);

    // This one starts by setting the config again, which clears what the last one wrote.
    ok(&format!("python-test with_finsy.py refusals {p4info}"));
}

#[test]
fn the_shell_writes_entries_that_outlast_edits_a_new_program_and_a_crash() {
    let mut lab = Lab::start("TC");
    let expected = "[('02000000000a', '02'), ('020000000099', '03')]";
    assert_in_order(&ok("python-p4runtime-shell with_shell.py write"), &[expected]);

    edit("resources.yaml", "priority: 5", "priority: 6");
    lab.run.expect("ready");
    edit("main.p4", "actions = { forward; punt; }", "actions = { punt; NoAction; forward; }");
    lab.run.expect("ready");

    await_note(|name| name.starts_with("controller-"));
    lab.run.end(Some(Signal::SIGKILL));
    lab.run = Lab::run();

    assert_in_order(&ok("python-p4runtime-shell with_shell.py"), &[expected]);
    lab.send(1, &frame(0x0a, 6));
    assert_eq!(lab.receive(2), frame(0x0a, 6));
}

#[test]
fn the_server_keeps_to_the_specification() {
    let lab = Lab::start("TC");
    ok("python-test specification.py counters fields saved_config watch_ports");

    let entries =
        "0xa1: forward((PortId_t) 2); 0xa2: forward((PortId_t) 2); const 0xa3: forward((PortId_t) 2);";
    ok("python-test specification.py clear");
    edit("main.p4", "size = 4;", &format!("size = 4; entries = {{ {entries} }}"));
    lab.run.expect("ready");
    ok("python-test specification.py initial_entries");
}

#[test]
fn single_writes_outlast_a_crash() {
    let mut lab = Lab::start("TC");
    let is_of_entries = |name: &str| name.starts_with("controller-") && name.matches('-').count() == 3;

    ok("python-test specification.py fill");
    await_note(|name| name.starts_with("controller-"));
    ok("python-test specification.py single_writes");
    await_note(is_of_entries);

    lab.run.end(Some(Signal::SIGKILL));
    lab.run = Lab::run();
    ok("python-test specification.py survivors");
}
