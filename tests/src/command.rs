//! Runs commands, and fails the test with their output.

use std::io::Write;
use std::process::{Command, Stdio};
use std::thread;

use serde_json::Value;

/// A command that has not run yet. It runs in the repository's root.
#[must_use]
pub struct Run {
    command: Command,
    input: String,
}

/// Splits `line` at white space. Use [`Run::arg`] for an argument that contains white space.
pub fn run(line: &str) -> Run {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().expect("a program"));
    command.args(words).current_dir(crate::repository(""));

    Run { command, input: String::new() }
}

pub fn kubectl(arguments: &str) -> Run {
    run(&format!("kubectl {arguments}"))
}

impl Run {
    pub fn arg(mut self, argument: impl AsRef<std::ffi::OsStr>) -> Self {
        self.command.arg(argument);
        self
    }

    pub fn input(self, input: impl ToString) -> Self {
        Self { input: input.to_string(), ..self }
    }

    /// Its standard output, or if it fails, all that it printed.
    pub fn result(mut self) -> Result<String, String> {
        let command = self.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let mut stdin = child.stdin.take().unwrap();

        let output = thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(self.input.as_bytes()));
            child.wait_with_output().unwrap()
        });

        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());

        if output.status.success() { Ok(stdout.trim_end().into()) } else { Err(stdout + &stderr) }
    }

    /// The standard output of a command that must succeed.
    #[track_caller]
    pub fn ok(self) -> String {
        let shown = format!("{:?}", self.command);
        match self.result() {
            Ok(output) => output,
            Err(output) => panic!("{shown} failed:\n{output}"),
        }
    }

    /// What a command that must fail printed.
    #[track_caller]
    pub fn fails(self) -> String {
        let shown = format!("{:?}", self.command);
        self.result().expect_err(&format!("{shown} should have failed"))
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).expect("JSON output")
    }

    /// The `items` of a `kubectl get`.
    #[track_caller]
    pub fn items(self) -> Vec<Value> {
        self.arg("--output=json").json()["items"].as_array().expect("a list").clone()
    }
}
