//! Fuzz targets for p4k's parsers. Each gives arbitrary bytes to a parser and uses what it accepts. A panic is a bug.
//!
//! This file has the targets, listed in [`TARGETS`]. `main.rs` is libFuzzer's entry point, and `seeds/` has each
//! target's first inputs, which the tests replay.
//!
//! ```
//! let (_, values) = p4k_fuzz::TARGETS.into_iter().find(|(name, _)| *name == "values").unwrap();
//!
//! assert!(values(b"10.0.0.0/8"));
//! assert!(!values(b"not a value"));
//! ```

// A target reports a bug by panicking.
#![allow(clippy::expect_used)]

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::LazyLock;

use flate2::Compression;
use flate2::write::GzEncoder;
use p4k_artifact::interface::{Field, FieldKind, Key, MatchKind};
use p4k_artifact::layout::Layout;
use p4k_artifact::{Artifact, FORMAT_VERSION, PortId};
use p4k_cni::plugin::{Environment, Invocation};
use p4k_cni::protocol::{self, Reply, Request};
use p4k_compiler::frontend::{self, Colour};
use p4k_compiler::{BuildError, Options};
use p4k_ir::Program;
use p4k_model::Model;
use p4k_stf::Script;

/// Returns whether the input was accepted.
pub type Target = fn(&[u8]) -> bool;

/// Each target, by the name that `cargo xtask fuzz` takes.
pub const TARGETS: [(&str, Target); 6] = [
    ("preprocessor", preprocessor),
    ("p4", p4),
    ("stf", stf),
    ("values", values),
    ("artifact", artifact),
    ("cni", cni),
];

/// The input is a file that may include itself, and that needs no architecture.
fn preprocessor(input: &[u8]) -> bool {
    let files = BTreeMap::from([("main.p4".to_owned(), input)]);
    let checked = frontend::check(&files, "main.p4", &[("DEFINED".into(), "1".into())]);

    let (Ok(messages) | Err(messages)) = &checked;
    messages.render(Colour::Plain);
    checked.is_ok()
}

/// A program that the front end accepts must give valid IR, which both the back end and the model take.
fn p4(input: &[u8]) -> bool {
    let Some(program) = compile(input) else { return false };
    if let Err(error) = p4k_compiler::check(&program, &Options { xdp: true }) {
        assert!(!matches!(&error, BuildError::Backend(cause) if cause.is_internal()), "{error}");
    }

    Model::new(&program, [PortId(1), PortId(2)]).receive(PortId(1), &input[..input.len().min(200)]);
    true
}

fn compile(source: &[u8]) -> Option<Program> {
    let files = BTreeMap::from([
        ("main.p4".to_owned(), source),
        ("common.p4".to_owned(), include_bytes!("../../../libs/stf/tests/programs/common.p4")),
    ]);
    let compiled = frontend::compile(&files, "main.p4", &[]);
    compiled.map(|compiled| compiled.program).map_err(|errors| errors.render(Colour::Plain)).ok()
}

fn stf(input: &[u8]) -> bool {
    static PROGRAMS: LazyLock<[Program; 3]> = LazyLock::new(|| {
        let sources: [&[u8]; 3] = [
            include_bytes!("../../../libs/stf/tests/programs/externs.p4"),
            include_bytes!("../../../libs/stf/tests/programs/paths.p4"),
            include_bytes!("../../../libs/stf/tests/programs/tables.p4"),
        ];
        sources.map(|source| compile(source).expect("a test's program compiles"))
    });

    let text = frontend::decode(input);
    let run = |program| {
        let script = Script::parse(&text, program).ok()?;
        Some(script.judge(&p4k_stf::run_on_model(&script, program).ok()?))
    };
    PROGRAMS.iter().filter_map(run).count() > 0
}

/// Any match that a key parses must survive printing and parsing again.
fn values(input: &[u8]) -> bool {
    use MatchKind::{Exact, Lpm, Optional, Range, Ternary};

    let text = String::from_utf8_lossy(input);
    let members = FieldKind::Enum(vec![("RED".into(), 0.into()), ("GREEN".into(), 2.into())]);
    let plain = [1, 9, 32, 48, 128].map(|width| (FieldKind::Unsigned, width));
    let types = [(FieldKind::Bool, 1), (FieldKind::Signed, 12), (members, 2)].into_iter().chain(plain);

    let mut is_accepted = false;
    for (kind, width) in types {
        let field = Field { name: "key".into(), width, kind, type_name: None };
        for kind in [Exact, Lpm, Ternary, Optional, Range] {
            let key = Key { field: field.clone(), kind };
            if let Ok(found) = key.parse(&text).map_err(|error| error.to_string()) {
                assert_eq!(key.parse(&key.print(&found)), Ok(found), "{key:?}");
                is_accepted = true;
            }
        }
    }
    is_accepted
}

/// The input is tried as a whole artifact, and then as the payload of one, which gets it past gzip's checksum.
fn artifact(input: &[u8]) -> bool {
    let mut packer = GzEncoder::new([*b"p4k\0", FORMAT_VERSION.to_le_bytes()].concat(), Compression::none());
    packer.write_all(&[&(input.len() as u64).to_le_bytes(), input].concat()).expect("memory takes it");

    let open = |bytes: &[u8]| {
        let artifact = Artifact::from_bytes(bytes).ok()?;
        if let Ok(layout) = Layout::of(&artifact.interface) {
            layout.memory_bytes(1024);
        }
        Some(Program::unpack(&artifact.ir, artifact.interface))
    };
    open(input).or_else(|| open(&packer.finish().ok()?)).is_some()
}

/// The first line is `CNI_ARGS`, and the rest both the configuration and a message on the agent's socket.
fn cni(input: &[u8]) -> bool {
    let mut parts = input.splitn(2, |&byte| byte == b'\n');
    let arguments = parts.next().unwrap_or_default();
    let config = parts.next().unwrap_or_default();

    let is_message = protocol::decode::<Request>(config).is_ok() | protocol::decode::<Reply>(config).is_ok();
    let invoke = |command: &&str| {
        let environment = [
            ("CNI_COMMAND", *command),
            ("CNI_ARGS", &String::from_utf8_lossy(arguments)),
            ("CNI_CONTAINERID", "container"),
            ("CNI_IFNAME", "eth0"),
            ("CNI_NETNS", "/run/netns/pod"),
        ]
        .map(|(name, value)| (name.to_owned(), value.to_owned()));
        Invocation::parse(&Environment::from(environment), config).map_err(|error| error.to_json()).is_ok()
    };

    ["ADD", "CHECK", "DEL", "GC", "STATUS"].into_iter().filter(invoke).count() > 0 || is_message
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use super::*;

    /// A seed that is refused would take the fuzzer no further than the parser. Inputs that once made a target panic
    /// are named `found-*`, and may be refused.
    #[test]
    fn every_seed_is_accepted_and_no_finding_returns() {
        for (name, target) in TARGETS {
            let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(name);
            for file in fs::read_dir(folder).unwrap().map(Result::unwrap) {
                let is_finding = file.file_name().to_string_lossy().starts_with("found-");
                assert!(target(&fs::read(file.path()).unwrap()) || is_finding, "{file:?}");
            }
        }
    }
}
