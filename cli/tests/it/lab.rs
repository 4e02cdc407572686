//! `tests/lab` under `p4k run`, with a veth on each of its ports.

use std::fs;
use std::process::{Command, Output};

use p4k_datapath::sandbox::{Sandbox, Tap};
use serde_json::Value;

use crate::run::{FOLDER, Run, TIMEOUT};

pub const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/lab");
const LISTENERS: [&str; 4] = ["--p4runtime", "127.0.0.1:9559", "--metrics", "9464"];

pub struct Lab {
    pub run: Run,
    taps: [Tap; 3],
}

impl Lab {
    pub fn start(mode: &str) -> Self {
        let sandbox = Sandbox::enter().unwrap();

        fs::create_dir(FOLDER).unwrap();
        for file in ["kustomization.yaml", "resources.yaml", "main.p4"] {
            fs::copy(format!("{FILES}/{file}"), format!("{FOLDER}/{file}")).unwrap();
        }
        edit("resources.yaml", "mode: TC", &format!("mode: {mode}"));

        let taps = [1, 2, 3].map(|port| {
            sandbox.veth(&format!("p{port}"), &format!("t{port}")).unwrap();
            Tap::open(&format!("t{port}")).unwrap()
        });

        Self { run: Self::run(), taps }
    }

    pub fn run() -> Run {
        let run = Run::start_with(&LISTENERS);
        run.expect("ready");
        run
    }

    pub fn send(&self, port: usize, frame: &[u8]) {
        self.taps[port - 1].send(frame).unwrap();
    }

    pub fn receive(&self, port: usize) -> Vec<u8> {
        self.taps[port - 1].receive(TIMEOUT).unwrap().unwrap()
    }
}

pub fn edit(file: &str, old: &str, new: &str) {
    let path = format!("{FOLDER}/{file}");
    let text = fs::read_to_string(&path).unwrap();
    assert!(text.contains(old), "{old}");
    fs::write(path, text.replacen(old, new, 1)).unwrap();
}

/// 60 bytes of IPv4 from 02:00:00:00:00:01 to 10.9.0.1, at the MAC address that ends in `station`.
pub fn frame(station: u8, protocol: u8) -> Vec<u8> {
    let ethernet = [2, 0, 0, 0, 0, station, 2, 0, 0, 0, 0, 1, 8, 0];
    let ip = [0x45, 0, 0, 46, 0, 0, 0, 0, 64, protocol, 0, 0, 10, 0, 0, 1, 10, 9, 0, 1];
    [&ethernet[..], &ip, &[0; 26]].concat()
}

/// `p4k` is the one under test. Other programs come from PATH, where `cargo xtask test` puts them.
pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let program = words.next().unwrap();
    let mut command = Command::new(if program == "p4k" { env!("CARGO_BIN_EXE_p4k") } else { program });
    command.args(words).current_dir(FILES).env_remove("P4K_SOCKET");
    command
}

#[track_caller]
pub fn output(line: &str) -> Output {
    command(line)
        .output()
        .unwrap_or_else(|error| panic!("cannot run `{line}`; use `cargo xtask test`: {error}"))
}

#[track_caller]
pub fn ok(line: &str) -> String {
    let Output { status, stdout, stderr } = output(line);
    let stdout = String::from_utf8(stdout).unwrap();
    assert!(status.success(), "{line}:\n{stdout}{}", String::from_utf8_lossy(&stderr));
    stdout
}

#[track_caller]
pub fn json(line: &str) -> Value {
    serde_json::from_str(&ok(&format!("{line} -o json"))).unwrap()
}

/// Asserts that `text` has `parts` in this order. Any run of white space counts as one space.
#[track_caller]
pub fn assert_in_order(text: &str, parts: &[&str]) {
    let squeezed = Vec::from_iter(text.split_whitespace()).join(" ");
    parts.iter().fold(&*squeezed, |rest, part| {
        rest.split_once(part).unwrap_or_else(|| panic!("no `{part}` in its place in:\n{text}")).1
    });
}
