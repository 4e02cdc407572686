//! `p4k run` and `p4k doctor`, in private namespaces.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use p4k_datapath::sandbox::{Sandbox, Tap};

pub const TIMEOUT: Duration = Duration::from_secs(90);
/// The sandbox has a `/run` of its own.
pub const FOLDER: &str = "/run/manifests";

const PIPELINE: &str = "\
apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata: {name: wire}
spec:
  ports: [{name: in, hostInterface: p0}, {name: left, hostInterface: p1}, {name: right, hostInterface: p2}]
  source:
    inline: |
      #include <v1model.p4>
      header mark_t { bit<8> value; }
      struct h_t { mark_t mark; }
      struct m_t {}
      parser P(packet_in p, out h_t h, inout m_t m, inout standard_metadata_t s) {
          state start { p.extract(h.mark); transition accept; }
      }
      control I(inout h_t h, inout m_t m, inout standard_metadata_t s) {
          action send(bit<9> port) { s.egress_spec = port; h.mark.value = 1; }
          table route { actions = { send; } }
          apply { route.apply(); }
      }
      control E(inout h_t h, inout m_t m, inout standard_metadata_t s) { apply {} }
      control C(inout h_t h, inout m_t m) { apply {} }
      control D(packet_out p, in h_t h) { apply { p.emit(h); } }
      V1Switch(P(), C(), I(), E(), C(), D()) main;
";

fn write(file: &str, text: &str) {
    fs::write(format!("{FOLDER}/{file}.yaml"), text).unwrap();
}

fn route_to(port: &str) {
    let head = "apiVersion: p4k.dev/v1alpha1\nkind: TableEntry\nmetadata: {name: route}";
    write(
        "route",
        &format!(
            "{head}\nspec:\n  pipeline: wire\n  table: route\n  default: {{action: send, params: {{port: $(port.{port})}}}}\n"
        ),
    );
}

/// Sets up a sandbox with the manifests and three veths. Returns taps on the peers of `p0`, `p1` and `p2`.
fn machine() -> [Tap; 3] {
    let sandbox = Sandbox::enter().unwrap();
    fs::create_dir(FOLDER).unwrap();
    write("pipeline", PIPELINE);
    route_to("left");

    [0, 1, 2].map(|number| {
        sandbox.veth(&format!("p{number}"), &format!("t{number}")).unwrap();
        Tap::open(&format!("t{number}")).unwrap()
    })
}

/// The first byte that a frame has on reaching `to`.
fn mark(from: &Tap, to: &Tap) -> u8 {
    from.send(&[0; 64]).unwrap();
    to.receive(TIMEOUT).unwrap().unwrap()[0]
}

fn pins() -> Vec<String> {
    let names =
        fs::read_dir("/sys/fs/bpf").unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.starts_with("p4k")).collect()
}

/// A running `p4k run`, and the lines that it prints.
pub struct Run {
    child: Child,
    lines: Receiver<String>,
}

impl Run {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    pub fn start_with(flags: &[&str]) -> Self {
        Self::start_as(Command::new(env!("CARGO_BIN_EXE_p4k")), flags)
    }

    /// Starts `p4k run` with `command`, which names a `p4k` binary.
    pub fn start_as(mut command: Command, flags: &[&str]) -> Self {
        command.args(["run", FOLDER]).args(flags);
        Self::spawn(command)
    }

    pub fn spawn(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();

        let (sender, lines) = mpsc::channel();
        let streams: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        for (stream, sender) in streams.map(|stream| (stream, sender.clone())) {
            std::thread::spawn(move || {
                BufReader::new(stream).lines().try_for_each(|line| sender.send(line.unwrap()))
            });
        }

        Self { child, lines }
    }

    /// Waits for a line that contains `text`.
    pub fn expect(&self, text: &str) {
        self.expect_within(TIMEOUT, text);
    }

    pub fn expect_within(&self, timeout: Duration, text: &str) {
        let mut seen = Vec::new();
        while !seen.last().is_some_and(|line: &String| line.contains(text)) {
            seen.push(
                self.lines.recv_timeout(timeout).unwrap_or_else(|_| panic!("no `{text}` in {seen:#?}")),
            );
        }
    }

    /// Sends the signal, if any, and returns the exit code.
    pub fn end(&mut self, signal: Option<Signal>) -> Option<i32> {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
        self.child.wait().unwrap().code()
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

#[test]
fn run_follows_edits_outlives_faulty_ones_and_cleans_up() {
    let [from, left, right] = machine();
    let mut run = Run::start();
    run.expect("ready");
    assert_eq!(mark(&from, &left), 1);

    route_to("right");
    run.expect("ready");
    assert_eq!(mark(&from, &right), 1);

    route_to("rihgt");
    run.expect("route.yaml:7:");
    write("pipeline", &PIPELINE.replace("value = 1", "value = true"));
    run.expect("pipeline.yaml:16:");
    write("pipeline", "spec: [");
    run.expect("pipeline.yaml:");
    assert_eq!(mark(&from, &right), 1);

    route_to("left");
    write("pipeline", &PIPELINE.replace("value = 1", "value = 2").replace("spec:", "spec:\n  mode: XDP"));
    run.expect("ready");
    assert_eq!(mark(&from, &left), 2);
    assert_eq!((run.end(Some(Signal::SIGTERM)), pins()), (Some(0), vec![]));
}

#[test]
fn a_killed_run_keeps_forwarding_and_the_next_adopts_it() {
    let [from, left, right] = machine();
    let mut killed = Run::start();
    killed.expect("ready");
    killed.end(Some(Signal::SIGKILL));
    assert_eq!(mark(&from, &left), 1);

    route_to("right");
    let mut run = Run::start();
    run.expect("ready");
    assert_eq!((mark(&from, &right), pins().len()), (1, 1));
    assert_eq!((run.end(Some(Signal::SIGINT)), pins()), (Some(0), vec![]));
}

#[test]
fn a_start_that_fails_says_whose_fault_it_is_and_leaves_nothing() {
    let _taps = machine();
    let cases = [
        ("hostInterface: p2", "hostInterface: p9", "no interface p9", 2),
        ("table route", "table other", "route", 1),
        ("name: left", "name: centre", "left", 1),
    ];
    for (from, to, message, code) in cases {
        write("pipeline", &PIPELINE.replace(from, to));
        let mut run = Run::start();
        run.expect(message);
        assert_eq!((run.end(None), pins()), (Some(code), vec![]), "{to}");
    }
}

#[test]
fn doctor_passes_a_capable_machine_and_names_a_missing_privilege() {
    let _sandbox = Sandbox::enter().unwrap();
    let doctor = |wrapper: &[&str]| {
        let output =
            Command::new("env").args(wrapper).args([env!("CARGO_BIN_EXE_p4k"), "doctor"]).output().unwrap();
        (output.status.code(), String::from_utf8(output.stdout).unwrap())
    };

    let (code, text) = doctor(&[]);
    assert!(code == Some(0) && text.contains("ok     BPF") && text.contains("ok     bpffs"), "{text}");

    let (code, text) = doctor(&["setpriv", "--bounding-set=-all"]);
    assert!(code == Some(2) && text.contains("lacks  BPF") && text.contains("CAP_BPF"), "{text}");
}
