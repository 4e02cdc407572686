//! `p4k compile` and `p4k test`: what they print, and their exit codes.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use p4k_artifact::Artifact;
use tempfile::TempDir;

const NOBODY: u32 = 65534;
const PROGRAM: &str = "\
#include <v1model.p4>
#include \"types.p4\"
parser P(packet_in p, out h_t h, inout h_t m, inout standard_metadata_t s) { state start { transition accept; } }
control I(inout h_t h, inout h_t m, inout standard_metadata_t s) { apply { s.egress_spec = PORT; } }
control C(inout h_t h, inout h_t m) { apply {} }
control E(inout h_t h, inout h_t m, inout standard_metadata_t s) { apply {} }
control D(packet_out p, in h_t h) { apply {} }
V1Switch(P(), C(), I(), E(), C(), D()) main;
";
const SOURCE: &str = "main.p4 -I lib -D PORT=2";

struct Project(TempDir);

impl Project {
    fn new() -> Self {
        let project = Self(TempDir::new().unwrap());
        fs::create_dir(project.0.path().join("lib")).unwrap();
        project.write("lib/types.p4", "struct h_t {}");
        project.write("main.p4", PROGRAM);
        project.write("right.stf", "packet 1 ab{14}\nexpect 2 ab{14} $");
        project
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_p4k"));
        command.current_dir(self.0.path()).args(arguments.split(' '));
        command
    }

    #[track_caller]
    fn assert(&self, arguments: &str, code: i32, message: &str) {
        assert_ends(&mut self.command(arguments), code, message);
    }
}

#[track_caller]
fn assert_ends(command: &mut Command, code: i32, message: &str) {
    let output = command.output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "{printed}");
    assert!(printed.contains(message) && !printed.contains('\x1b'), "{printed}");
}

#[test]
fn compile_writes_an_artifact_for_the_mode() {
    let project = Project::new();
    for (mode, has_xdp) in [("tc", false), ("xdp", true)] {
        project.assert(&format!("compile {SOURCE} --mode {mode} --verify -o out --emit-c out.c"), 0, "");
        let artifact = Artifact::from_bytes(&fs::read(project.0.path().join("out")).unwrap()).unwrap();
        assert_eq!(artifact.traits.has_xdp, has_xdp);
        assert!(fs::read_to_string(project.0.path().join("out.c")).unwrap().contains("p4k_tc"));
    }
}

#[test]
fn wrong_input_is_1_and_a_wrong_environment_is_2() {
    let project = Project::new();
    project.assert("compile main.p4 -I lib", 1, "main.p4:4:92");
    project.assert("compile main.p4 -D PORT=2", 1, "types.p4");

    project.write("empty.stf", "# packet 1 ab{14}");
    project.assert(&format!("test {SOURCE} empty.stf"), 1, "sends no packet and checks nothing");
    project.assert("compile absent.p4", 2, "cannot read absent.p4");
    project.assert("compile lib", 2, "cannot read lib");
    project.assert("compile main.p4 --mode fast", 2, "possible values");
    project.assert(&format!("test {SOURCE} absent.stf"), 2, "cannot read absent.stf");
    assert_ends(project.command(&format!("compile {SOURCE}")).env("PATH", ""), 2, "clang");
}

#[test]
fn test_passes_and_fails_alike_on_every_engine() {
    let project = Project::new();
    project.write("wrong.stf", "packet 1 ab{14}\nexpect 2 ab ac");
    for engine in ["model", "tc", "xdp"] {
        project.assert(&format!("test {SOURCE} right.stf --engine {engine}"), 0, "right.stf: passed");
        project.assert(&format!("test {SOURCE} wrong.stf --engine {engine}"), 1, "wrong.stf:2: ");
    }
}

#[test]
fn a_test_that_the_kernel_cannot_run_is_77() {
    let project = Project::new();
    project.write("runt.stf", "packet 1 ab\nexpect 2 ab $");
    project.assert(&format!("test {SOURCE} runt.stf"), 0, "passed");
    project.assert(&format!("test {SOURCE} runt.stf --engine tc"), 77, "line 1 sends a frame of 1 bytes");
}

#[test]
fn a_test_saved_as_utf_16_reads_the_same() {
    let project = Project::new();
    let text = "\u{feff}# ĳ\r\npacket 1 ab{14}\r\nexpect 2 ab{14} $";
    project.write("wide.stf", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    project.assert(&format!("test {SOURCE} wide.stf"), 0, "1 sent, 1 checked");
}

#[test]
fn the_model_needs_neither_root_nor_clang() {
    let project = Project::new();
    // The build folder may be closed to other users, so the binary is copied. `cp` does it, because a file that this
    // process wrote could still be open in another test's forked child, and exec would fail with ETXTBSY.
    let mut copy = Command::new("sh");
    copy.args(["-c", "cp \"$0\" p4k && chmod -R a+rX .", env!("CARGO_BIN_EXE_p4k")]);
    assert_ends(copy.current_dir(project.0.path()), 0, "");

    let as_nobody = |engine: &str| {
        let mut command = Command::new(project.0.path().join("p4k"));
        command.current_dir(project.0.path()).uid(NOBODY).gid(NOBODY);
        command.args(format!("test {SOURCE} right.stf --engine {engine}").split(' '));
        command
    };

    assert_ends(as_nobody("model").env("PATH", ""), 0, "passed");
    assert_ends(&mut as_nobody("tc"), 2, "need root");
}

/// Each input would exceed the cap if it were expanded before its size was checked.
#[test]
fn what_is_past_a_limit_is_refused_under_a_cap_on_memory_and_time() {
    let project = Project::new();
    let doubling = |first: &str, next: &str| {
        let level = |n: u32| next.replace('@', &n.to_string()).replace('$', &(n + 1).to_string());
        format!("{first}\n{}\n", Vec::from_iter((0..60).map(level)).join("\n"))
    };

    let calls = doubling("void f0() {}", "void f$() { f@(); f@(); }");
    let controls = doubling("control C0() { apply {} }", "control C$() { C@() x; C@() y; apply {} }");

    let programs = [
        (doubling("", "#define M$ M@ M@") + "M60", "", "tokens"),
        ("#include \"main.p4\"\n#include \"main.p4\"".into(), "", "includes nest"),
        (format!("const int x = {};", "(".repeat(500_000)), "", "nests more than"),
        ("const int x = 1 << (1 << 40);".into(), "", "an integer has at most"),
        ("header h {} typedef h[2000000000] t;".into(), "", "must be from 0 to"),
        (doubling("struct s0 {}", "struct s$ { s@ x; s@ y; }"), "", "parts"),
        (calls, "f60();", "too large"),
        (controls, "C60.apply();", "instances"),
    ];

    let aliases = doubling("l0: &l0 [a, a]", "l$: &l$ [*l@, *l@]");
    let manifests = [(aliases, "alias"), ("[".repeat(500_000), "recursion limit")];

    let assert_refused = |arguments: &str, reason| {
        let mut capped = Command::new("prlimit");
        capped.args(["--data=1073741824", "--cpu=60", env!("CARGO_BIN_EXE_p4k")]).args(arguments.split(' '));
        assert_ends(capped.current_dir(project.0.path()), 1, reason);
    };
    for (top, statement, reason) in programs {
        project.write("main.p4", format!("{top}\n{}", PROGRAM.replace("s.egress_spec = PORT;", statement)));
        assert_refused(&format!("compile {SOURCE}"), reason);
    }
    for (text, reason) in manifests {
        project.write("large.yaml", text);
        assert_refused("check large.yaml", reason);
    }
}

const ROUTER: &str = include_str!("../../../examples/lab/main.p4");
/// Ethernet, and IPv4 up to its destination.
const TO_ADDRESS: &str = "020000000002 020000000001 0800 45000014 00000000 4006 0000 0a000101";

#[test]
fn a_failing_test_says_where_the_frame_went_and_which_fields_differ() {
    let project = Project::new();
    project.write("router.p4", ROUTER);
    let route = "add routes hdr.ipv4.dst:10.0.2.0/24 forward(port:2, mac:7)";

    project.write("lost.stf", format!("{route}\npacket 1 {TO_ADDRESS} 0a000909\nexpect 2 00"));
    let why = "the frame of line 2 was dropped by the program:\n    parsed hdr.ethernet, hdr.ipv4\n    Route.routes [";
    project.assert("test router.p4 lost.stf", 1, why);
    project.assert("test router.p4 lost.stf", 1, "] missed and ran Route.drop()");

    project.write("ttl.stf", format!("{route}\npacket 1 {TO_ADDRESS} 0a000202\nexpect 2 **{{22}} 40"));
    project.assert(
        "test router.p4 ttl.stf",
        1,
        "^\n  hdr.ipv4.ttl: expected 0x40, received 0x3f\n  the frame of line 2 was sent to port 2",
    );
}

#[test]
fn coverage_lists_what_none_of_the_tests_reaches() {
    let project = Project::new();
    project.write("router.p4", ROUTER);
    project.write("other.stf", "packet 1 ab{14}\nno_packet");
    project.write("miss.stf", format!("packet 1 {TO_ADDRESS} 0a000909\nno_packet"));

    project.assert("test router.p4 other.stf --coverage", 0, "not reached: state `ipv4`");
    project.assert(
        "test router.p4 other.stf miss.stf --coverage",
        0,
        "not reached: action `forward` of table `routes`",
    );
    project.assert(
        "test router.p4 other.stf miss.stf --coverage",
        0,
        "reached 2 of 2 parser states, 2 of 3 actions",
    );
}

#[test]
fn trace_needs_only_a_program_and_its_entries() {
    let project = Project::new();
    project.write("router.p4", ROUTER);
    project.write("runtime.json", include_str!("../../../examples/lab/s1-runtime.json"));
    project.write("commands.txt", "table_add routes forward 10.0.2.0/24 => 7 02:00:00:00:00:07");
    project.write("wrong.txt", "table_add roots drop 10.0.2.0/24 =>");

    project.assert("trace router.p4 runtime.json --to 10.0.2.2", 0, "verdict: sent to port 2 by");
    project.assert("trace router.p4 commands.txt -p 3 --to 10.0.2.2:80", 0, "verdict: sent to port 7 by");
    project.assert("trace router.p4 --to 10.0.2.2", 0, "the default action of Route.routes from the program");
    project.assert("trace router.p4 wrong.txt --to 10.0.2.2", 1, "wrong.txt:1");

    let per_pod = "{forEachPod: {}, match: {dst: $(pod.ip)}, action: drop}";
    let spec = format!("{{pipeline: router, table: routes, entries: [{per_pod}]}}");
    project.write(
        "pods.yaml",
        format!("apiVersion: p4k.dev/v1alpha1\nkind: TableEntry\nmetadata: {{name: pods}}\nspec: {spec}"),
    );
    project.assert(
        "trace router.p4 pods.yaml --to 10.0.2.2",
        0,
        "note: what TableEntry/pods takes from a node",
    );
}
