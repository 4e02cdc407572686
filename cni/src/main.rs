//! The binary that the container runtime runs.

use std::env;
use std::io::{self, Read, Write};
use std::path::Path;
use std::process::ExitCode;

use p4k_cni::plugin::{CniError, Environment, Invocation, SUPPORTED_VERSIONS};
use p4k_cni::protocol::MAX_MESSAGE_BYTES;
use p4k_cni::{PLUGIN_NAME, Settings};
use serde_json::Value;

fn main() -> ExitCode {
    let environment: Environment = env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
        .collect();

    if !environment.contains_key("CNI_COMMAND") {
        let version = env!("CARGO_PKG_VERSION");
        let specifications = SUPPORTED_VERSIONS.join(", ");
        eprintln!(
            "{PLUGIN_NAME} {version}: a chained or primary CNI plugin, for specifications {specifications}"
        );
        return ExitCode::SUCCESS;
    }

    // The runtime reads errors from standard output too.
    let (output, code) = match run(&environment) {
        Ok(output) => (output, ExitCode::SUCCESS),
        Err(error) => (Some(error.to_json()), ExitCode::FAILURE),
    };
    match output.map(|output| writeln!(io::stdout(), "{output}")) {
        Some(Err(_)) => ExitCode::FAILURE,
        _ => code,
    }
}

fn run(environment: &Environment) -> Result<Option<Value>, CniError> {
    let mut input = Vec::new();
    io::stdin()
        .take(MAX_MESSAGE_BYTES)
        .read_to_end(&mut input)
        .map_err(|error| CniError::io("cannot read standard input", &error))?;
    let invocation = Invocation::parse(environment, &input)?;

    let settings = env::current_exe()
        .and_then(|plugin| Settings::read(plugin.parent().unwrap_or(Path::new("/"))))
        .map_err(|error| CniError::io("cannot read p4k-cni.json beside the plugin", &error))?;

    invocation.run(&settings)
}
