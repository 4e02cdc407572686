//! What users of bmv2 come with: `p4k run FILE.p4 -i`, `p4k import`, `p4k table add` and `p4k lab`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use p4k_datapath::sandbox::{Sandbox, Tap};

use crate::examples::EXAMPLES;
use crate::lab::{assert_in_order, command, json, ok, output};
use crate::run::{FOLDER, Run, TIMEOUT};

/// Sends a frame by its first byte, and clones it. Egress writes its port and its queue's depth into the next two.
const PROGRAM: &str = "
    #include <v1model.p4>
    header h_t { bit<8> key; bit<8> port; bit<8> depth; }
    struct m_t {}
    struct hs_t { h_t h; }
    parser P(packet_in p, out hs_t hs, inout m_t m, inout standard_metadata_t s) {
        state start { p.extract(hs.h); transition accept; }
    }
    control I(inout hs_t hs, inout m_t m, inout standard_metadata_t s) {
        action send(bit<9> port) { s.egress_spec = port; }
        table route { key = { hs.h.key: ternary; } actions = { send; } }
        apply { route.apply(); clone(CloneType.I2E, 1); }
    }
    control E(inout hs_t hs, inout m_t m, inout standard_metadata_t s) {
        apply { hs.h.port = (bit<8>) s.egress_port; hs.h.depth = (bit<8>) s.enq_qdepth; }
    }
    control C(inout hs_t hs, inout m_t m) { apply {} }
    control D(packet_out p, in hs_t hs) { apply { p.emit(hs); } }
    V1Switch(P(), C(), I(), E(), C(), D()) main;";

const COMMANDS: &str = "
    table_add route send 0&&&0 => 3 2
    table_add route send 1&&&1 => 2 1
    mirroring_add 1 255";

/// A sandbox with the program and its commands, and taps on the peers of `p1` to `p4`.
fn machine() -> [Tap; 4] {
    let sandbox = Sandbox::enter().unwrap();
    fs::create_dir(FOLDER).unwrap();
    fs::write(format!("{FOLDER}/main.p4"), PROGRAM).unwrap();
    fs::write(format!("{FOLDER}/commands.txt"), COMMANDS).unwrap();

    [1, 2, 3, 4].map(|number| {
        sandbox.veth(&format!("p{number}"), &format!("t{number}")).unwrap();
        Tap::open(&format!("t{number}")).unwrap()
    })
}

fn receive(tap: &Tap) -> [u8; 3] {
    *tap.receive(TIMEOUT).unwrap().unwrap().first_chunk().unwrap()
}

#[track_caller]
fn refusal(line: &str) -> String {
    let output = output(line);
    assert!(!output.status.success(), "{line}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_program_runs_with_no_manifest_and_takes_entries_from_a_file_and_the_command_line() {
    let [from, second, third, cpu] = machine();
    let flags = "-i 1@p1 -i 2@p2 -i 3@p3 -i 255@p4 --cpu-port 255 --device-id 7 --p4runtime 9559";
    let mut run = Run::spawn(command(&format!("p4k run {FOLDER}/main.p4 {FOLDER}/commands.txt {flags}")));
    run.expect("ready");
    assert_eq!(json("p4k status")[0]["deviceId"], "7");

    from.send(&[1; 64]).unwrap();
    assert_eq!([receive(&second), receive(&cpu)], [[1, 2, 0], [1, 255, 0]]);

    let entry = format!("main route --match key=1 --priority {}", i32::MAX);
    ok(&format!("p4k table add {entry} --action send --param port=3"));
    from.send(&[1; 64]).unwrap();
    assert_eq!(receive(&third), [1, 3, 0]);

    assert_in_order(&refusal(&format!("p4k table add {entry} --action send --param port=3")), &["exists"]);
    ok(&format!("p4k table modify {entry} --action send --param port=1"));
    from.send(&[1; 64]).unwrap();
    assert_eq!(receive(&from), [1, 1, 0]);

    ok(&format!("p4k table delete {entry}"));
    let of_file = format!("p4k table delete main route --priority {}", i32::MAX - 2);
    assert_in_order(&refusal(&of_file), &["can only read it"]);

    fs::write(format!("{FOLDER}/commands.txt"), "table_set_default route send 512").unwrap();
    run.expect("commands.txt:1:");
    from.send(&[1; 64]).unwrap();
    assert_eq!(receive(&second), [1, 2, 0]);

    fs::write(format!("{FOLDER}/commands.txt"), "table_set_default route send 3").unwrap();
    run.expect("ready");
    from.send(&[1; 64]).unwrap();
    assert_eq!(receive(&third), [1, 3, 0]);
    assert_eq!(run.end(Some(Signal::SIGTERM)), Some(0));
}

#[test]
fn imported_entries_run_beside_a_manifest_and_frames_from_xdp_meet_a_ports_rate() {
    let [from, second, ..] = machine();
    let imported = ok(&format!("p4k import {FOLDER}/main.p4 {FOLDER}/commands.txt --pipeline wire"));
    fs::write(format!("{FOLDER}/entries.yaml"), imported).unwrap();
    let pipeline = "{apiVersion: p4k.dev/v1alpha1, kind: P4Pipeline, metadata: {name: wire}, spec: {mode: XDP,
        source: {file: main.p4}, ports: [{name: a, id: 1, hostInterface: p1}, {name: b, id: 2, hostInterface: p2},
        {name: cpu, hostInterface: p4}]}}";
    fs::write(format!("{FOLDER}/pipeline.yaml"), pipeline).unwrap();

    // The burst lets the first frame go, and each further one would take three minutes. So the others stay queued.
    ok("tc qdisc add dev p2 root tbf rate 8bit burst 200 limit 1000");
    let run = Run::start();
    run.expect("ready");

    for _ in 0..5 {
        from.send(&[1; 190]).unwrap();
    }
    assert_eq!(receive(&second), [1, 2, 0]);
    wait_until(|| ok("tc -s qdisc show dev p2").contains("backlog 760b 4p"));
}

fn wait_until(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !condition() {
        assert!(Instant::now() < deadline, "it did not happen in time");
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn lab(script: &str) -> Command {
    let mut lab =
        command(&format!("p4k lab {EXAMPLES}/lab/topology.json --program {EXAMPLES}/lab/main.p4 --"));
    lab.args(["sh", "-euc", script]).current_dir("/");
    lab
}

#[test]
fn the_manuals_lab_works_as_written() {
    let _sandbox = Sandbox::enter().unwrap();
    let page = fs::read_to_string(format!("{EXAMPLES}/../docs/guides/lab.md")).unwrap();
    let (_, section) = page.split_once("## A first lab").unwrap();
    let commands = section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0;

    let output = lab(&format!("{commands} exit 42")).output().unwrap();
    let stdout = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(42), "{stdout}{}", String::from_utf8_lossy(&output.stderr));
    assert_in_order(&stdout, &["ttl=62", "10.0.2.2/32", "40 received", "h2 is cut off", "ttl=62"]);

    // A cell's row is its name, its index and its value.
    let cell = |name: &str| -> f64 {
        let row = stdout.lines().find(|line| line.starts_with(&format!("Mark.{name} "))).unwrap();
        row.split_whitespace().nth(2).unwrap().parse().unwrap()
    };
    let frames = cell("most_frames");
    let frames_of_delay = cell("most_microseconds") / (1442.0 * 8.0);
    assert!((10.0..40.0).contains(&frames) && (frames - frames_of_delay).abs() < 2.0, "{stdout}");
    assert!(cell("marked") >= frames - 9.0, "{stdout}");

    // A busy machine can only lengthen these, so the queue and the latency are real.
    let round_trips =
        Vec::from_iter(stdout.lines().filter_map(|line| line.strip_prefix("rtt min/avg/max/mdev = ")));
    let milliseconds =
        |ping: usize, column| round_trips[ping].split('/').nth(column).unwrap().parse::<f64>().unwrap();
    assert!(milliseconds(0, 0) >= 10.0, "{stdout}");
    assert!(milliseconds(1, 2) * 1000.0 >= cell("most_microseconds"), "{stdout}");
}

#[test]
fn a_lab_that_is_stopped_or_killed_leaves_nothing() {
    let _sandbox = Sandbox::enter().unwrap();

    for (signal, code) in [(Signal::SIGTERM, Some(143)), (Signal::SIGKILL, None)] {
        let script = "h1 setsid -f sh -c 'echo $$; exec sleep 600'; exec sleep 600";
        let mut lab = lab(script).stdout(Stdio::piped()).spawn().unwrap();
        let daemon = BufReader::new(lab.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        assert_in_order(&ok(&format!("p4k lab exec --lab {} h2 ip address", lab.id())), &["10.0.2.2/24"]);

        kill(Pid::from_raw(lab.id() as i32), signal).unwrap();
        assert_eq!(lab.wait().unwrap().code(), code);
        wait_until(|| !Path::new("/proc").join(&daemon).exists());
    }

    assert_eq!(ok("ip netns list"), "");
    assert_eq!(ok("ip -oneline link").lines().count(), 1);
    assert_in_order(&refusal("p4k lab exec h1 true"), &["there is no lab here"]);
}
