//! The verbs that look into a pipeline, against `p4k run`.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::{Command, Stdio};

use serde_json::json;

use crate::lab::{Lab, assert_in_order, command, frame, json, ok, output};
use crate::run::FOLDER;

const GATEWAY: u8 = 0x99;
const TCP: u8 = 6;
const UDP: u8 = 17;

/// Port 1 sends a frame that is denied and one that is forwarded, and port 2 one that is forwarded.
fn with_traffic() -> Lab {
    let lab = Lab::start("TC");
    lab.send(1, &frame(GATEWAY, UDP));
    for port in [1, 2] {
        lab.send(port, &frame(GATEWAY, TCP));
        lab.receive(3);
    }
    lab
}

#[track_caller]
/// Asserts that a command fails with this exit code and this reason.
fn refused(line: &str, code: i32, reason: &str) {
    let output = output(line);
    assert_in_order(&String::from_utf8_lossy(&output.stderr), &[reason]);
    assert_eq!(output.status.code(), Some(code), "{line}");
}

#[test]
fn tables_and_cells_are_read_from_the_kernel_and_written_to_it() {
    let _lab = with_traffic();
    assert_in_order(
        &ok("p4k status"),
        &["lab", "TC 3/3 3 180 program=1 1 ok", "two 2 TC interface p2", "Lab.destinations 1/4"],
    );
    assert_eq!(json("p4k -n default status p4pipeline/lab")[0]["drops"]["program"], 1);
    assert_in_order(&ok("p4k status -o yaml"), &["name: lab", "packets: 3"]);
    assert_in_order(
        &ok("p4k table lab acl"),
        &["hdr.ipv4.dst=10.9.0.0/16 hdr.ipv4.protocol=17 5 deny() TableEntry/no-udp", "(default)", "program"],
    );

    let entry = &json("p4k table lab destinations")[0];
    assert_eq!(
        (&entry["match"], &entry["params"]),
        (&json!({"hdr.ethernet.dst": "02:00:00:00:00:99"}), &json!({"port": "3"}))
    );
    assert_eq!(entry["counters"]["Lab.hits"]["packets"], 3);
    assert_in_order(&ok("p4k replication lab"), &["CloneSession 7", "2:0"]);

    assert_in_order(
        &ok("p4k counter lab"),
        &["Lab.arrivals 1 - 2 120", "Lab.arrivals 2 - 1 60", "Lab.hits", "3 - TableEntry/gateway"],
    );

    ok("p4k counter lab arrivals 1 --reset");
    assert_eq!(json("p4k counter lab arrivals").as_array().unwrap().len(), 1);

    ok("p4k counter lab hits --reset");
    assert_eq!(json("p4k counter lab hits")[0]["packets"], 0);

    assert_in_order(&ok("p4k register lab sightings 1"), &["type=2048 balance=-2"]);
    ok("p4k register lab sightings 1 --set balance=-100");
    assert_eq!(json("p4k register lab sightings 1")[0]["fields"], json!({"type": "2048", "balance": "-100"}));

    ok("p4k register lab sightings --reset");
    assert_eq!(json("p4k register lab"), json!([]));

    refused("p4k table lbb", 1, "did you mean `lab`");
    refused("p4k table lab route", 1, "did you mean `Lab.routes`");
    refused("p4k counter lab arrivals 8", 1, "there are 8 cells");
    refused("p4k register lab sightings 1 --set balance=128", 1, "does not fit in int<8>");
    refused("p4k status --socket /run/nothing", 2, "cannot connect to /run/nothing");
    assert_eq!(p4k_inspect::sockets()[0].metadata().unwrap().mode() & 0o777, 0o600);
}

#[test]
fn a_trace_names_the_cause_agrees_with_the_kernel_and_changes_nothing() {
    let lab = with_traffic();
    let state = || ["status", "counter lab", "register lab"].map(|verb| json(&format!("p4k {verb}")));
    let before = state();

    let denied = ok("p4k trace lab --from one --to 10.9.0.1:53 --protocol udp");
    let steps = [
        "state Parse.ethernet",
        "state Parse.ipv4",
        "dst=10.9.0.1",
        "state accept",
        "table Lab.acl",
        "hit hdr.ipv4.dst=10.9.0.0/16",
    ];
    assert_in_order(&denied, &steps);
    assert_in_order(&denied, &["verdict: dropped by deny(), an entry of Lab.acl from TableEntry/no-udp"]);

    let traced = json(&format!("p4k trace lab --port 2 --hex {}", hex::encode(frame(GATEWAY, TCP))));
    let verdict = &traced["legs"][0]["verdicts"][0];
    assert_eq!((&verdict["verdict"], &verdict["cause"]), (&json!("send"), &json!("TableEntry/gateway")));
    assert_in_order(
        &ok("p4k trace lab --port one --hex 0200"),
        &["the frame ends before hdr.ethernet", "sent to the controller"],
    );
    assert_eq!(state(), before);

    lab.send(2, &frame(GATEWAY, TCP));
    assert_eq!(verdict["frame"], hex::encode(lab.receive(3)));

    refused("p4k trace lab --hex 0200", 1, "--port");
    refused("p4k trace lab --port one --hex 020", 1, "whole bytes");
    refused("p4k trace lab --port one --pcap main.p4", 1, "not a sound pcap");
}

#[test]
fn digests_the_log_and_captures_are_streamed() {
    let lab = with_traffic();
    assert_in_order(&ok("p4k log lab"), &["denied 17"]);

    let mut digests =
        command("p4k digest lab stations --follow --count 1 -o json").stdout(Stdio::piped()).spawn().unwrap();
    while digests.try_wait().unwrap().is_none() {
        lab.send(2, &frame(GATEWAY, UDP));
        std::thread::sleep(std::time::Duration::from_millis(100));
    }

    let digest: serde_json::Value =
        serde_json::from_slice(&digests.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(digest["fields"], json!({"mac": "02:00:00:00:00:01", "port": "2"}));

    let mut capture = command("p4k capture lab -p one -p three -c 2 -w /run/lab.pcapng")
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut said = BufReader::new(capture.stderr.take().unwrap()).lines();
    assert_in_order(&said.next().unwrap().unwrap(), &["listening on local/one"]);

    lab.send(1, &frame(GATEWAY, TCP));
    assert!(capture.wait().unwrap().success());
    let shown = ok(
        "tshark -n -r /run/lab.pcapng -T fields -e frame.interface_name -e frame.packet_flags_direction -e ip.dst",
    );
    assert_in_order(&shown, &["local/one 0x00000001 10.9.0.1"]);
    assert_in_order(&shown, &["local/three 0x00000002 10.9.0.1"]);

    ok("tshark -n -r /run/lab.pcapng -F pcap -w /run/lab.pcap");
    for file in ["lab.pcap", "lab.pcapng"] {
        assert_in_order(
            &ok(&format!("p4k trace lab --port one --pcap /run/{file} --frame 2")),
            &["verdict: sent to port 3"],
        );
    }
}

#[test]
fn skeletons_can_be_pasted_and_graphs_show_the_program() {
    let lab = Lab::start("TC");
    let description = json("p4k describe lab");

    assert_in_order(
        &ok("p4k describe main.p4"),
        &["table Lab.acl", "hdr.ipv4.ttl: bit<8> range", "kind: TableEntry", "Lab.hops selector"],
    );

    let tables =
        description["tables"].as_array().unwrap().iter().filter(|table| table["name"] != "Lab.routes");
    let skeletons: String =
        tables.map(|table| format!("---\n{}", table["skeleton"].as_str().unwrap())).collect();
    let resources = format!("{FOLDER}/resources.yaml");
    fs::write(&resources, fs::read_to_string(&resources).unwrap() + &skeletons).unwrap();
    lab.run.expect("ready");

    assert_in_order(
        &ok("p4k table lab"),
        &[
            "TableEntry/lab-acl",
            "TableEntry/lab-destinations",
            "TableEntry/lab-sources",
            "ValueSet/lab-ip-types",
        ],
    );

    let parser = ok("p4k graph lab --view parser");
    assert_in_order(&parser, &["digraph", "\"Parse.ipv4\"", "hdr.ethernet.type == 0x800"]);
    assert!(!parser.contains("Lab.acl"));

    assert_in_order(
        &ok("p4k graph lab -o mermaid"),
        &["flowchart", "hdr.ipv4.isValid()", "[\"Lab.acl\"]", "-->|\"forward<br>punt\"|"],
    );
    assert_in_order(&ok("p4k graph"), &["default/lab", "interface p1", "one, priority 0"]);
}

#[test]
fn metrics_pass_promtool_and_keep_to_their_bound() {
    let _lab = with_traffic();
    let mut stream = TcpStream::connect("127.0.0.1:9464").unwrap();
    let mut reply = String::new();
    stream.write_all(b"GET /metrics HTTP/1.1\r\nhost: lab\r\n\r\n").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    let metrics = reply.split_once("\r\n\r\n").unwrap().1;

    let samples = [
        "p4k_agent_sync_errors_total 0",
        "p4k_cell_packets_total{,counter=\"Lab.arrivals\",cell=\"1\"} 2",
        "p4k_cells_omitted{} 1",
        "p4k_pipeline_bytes_total{} 180",
        "p4k_pipeline_drops_total{,reason=\"program\"} 1",
        "p4k_table_entries{,table=\"Lab.acl\"} 1",
    ];
    assert_in_order(&metrics.replace("namespace=\"default\",pipeline=\"lab\"", ""), &samples);
    assert_eq!(metrics.matches("p4k_cell_packets_total{").count(), 2);

    fs::write("/run/metrics", metrics).unwrap();
    let checked =
        command("promtool check metrics").stdin(fs::File::open("/run/metrics").unwrap()).output().unwrap();
    assert!(checked.status.success(), "{checked:?}");

    let chart = |file| {
        fs::read_to_string(format!("{}/../charts/p4k/files/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    };
    let queries = chart("alerts.yaml") + &chart("dashboard.json");
    let words = queries.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("p4k_") && !word.starts_with("p4k_operator_")) {
        assert!(
            metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(name)),
            "the chart asks for {name}"
        );
    }
}

#[test]
fn it_works_as_a_kubectl_plugin_and_completes() {
    let folder = tempfile::tempdir().unwrap();
    let run_as = |name: &str, arguments: &[&str]| {
        symlink(env!("CARGO_BIN_EXE_p4k"), folder.path().join(name)).unwrap();
        String::from_utf8(Command::new(folder.path().join(name)).args(arguments).output().unwrap().stdout)
            .unwrap()
    };
    assert_in_order(&run_as("kubectl-p4", &["trace", "--help"]), &["Usage: kubectl p4 trace", "--context"]);
    assert_eq!(run_as("kubectl_complete-p4", &["capture", "--dur"]), "--duration\n:0\n");

    fs::write(folder.path().join("p4k.bash"), ok("p4k completion bash")).unwrap();
    let script = "source p4k.bash; COMP_WORDS=(p4k tra); COMP_CWORD=1; _p4k p4k tra p4k; echo $COMPREPLY";
    assert_eq!(
        Command::new("bash").args(["-c", script]).current_dir(&folder).output().unwrap().stdout,
        b"trace\n"
    );
}
