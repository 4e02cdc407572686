//! A program, compiled once for all its tests and engines.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use p4k_artifact::Artifact;
use p4k_compiler::frontend::{self, Colour};
use p4k_compiler::{Folders, Options};
use p4k_datapath::Xdp2Tc;
use p4k_ir::Program;
use p4k_stf::{Hook, RunError, Script, Transcript};

pub fn in_crate(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn compile(path: &Path) -> Program {
    match frontend::compile(&Folders::default(), path.to_str().unwrap(), &[]) {
        Ok(compiled) => compiled.program,
        Err(errors) => panic!("{}", errors.render(Colour::Plain)),
    }
}

pub fn build(program: &Program) -> Arc<Artifact> {
    Arc::new(p4k_compiler::build(program, &Options { xdp: true }).unwrap_or_else(|error| panic!("{error}")))
}

/// Runs `NAME.stf` and each `NAME.*.stf` beside `NAME.p4`. A program that replicates runs in each `xdp2tc` mode.
pub fn passes_everywhere(path: &Path) {
    let program = compile(path);
    let prefix = format!("{}.", path.file_stem().unwrap().display());

    let scripts: Vec<(String, Script)> = (fs::read_dir(path.parent().unwrap()).unwrap())
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .filter(|name| name.starts_with(&prefix) && name.ends_with(".stf"))
        .map(|name| {
            let text = fs::read_to_string(path.with_file_name(&name)).unwrap();
            let script =
                Script::parse(&text, &program).unwrap_or_else(|problems| panic!("{name}: {problems:#?}"));
            (name, script)
        })
        .collect();
    assert!(!scripts.is_empty(), "{} has no test", path.display());

    let failures = |engine: &str, run: &dyn Fn(&Script) -> Result<Transcript, RunError>| -> String {
        let of_script = |name: &str, script: &Script| match run(script) {
            Ok(transcript) => script
                .judge(&transcript)
                .iter()
                .map(|problem| format!("{engine}: {name}:{problem}\n"))
                .collect(),
            Err(error) => format!("{engine}: {name}: {error}\n"),
        };
        scripts.iter().map(|(name, script)| of_script(name, script)).collect()
    };

    let on_model = failures("model", &|script| p4k_stf::run_on_model(script, &program));
    assert!(on_model.is_empty(), "{on_model}");

    let artifact = build(&program);
    let in_kernel: String = (hooks(&artifact).into_iter())
        .map(|hook| failures(&format!("{hook:?}"), &|script| p4k_stf::run_in_kernel(script, &artifact, hook)))
        .collect();
    assert!(in_kernel.is_empty(), "{in_kernel}");
}

fn hooks(artifact: &Artifact) -> Vec<Hook> {
    if !artifact.traits.replicates {
        return vec![Hook::Tc, Hook::Xdp(Xdp2Tc::Auto)];
    }

    let mut hooks = vec![Hook::Tc, Hook::Xdp(Xdp2Tc::CpuMap), Hook::Xdp(Xdp2Tc::Head)];
    if p4k_datapath::Features::probe().unwrap().xdp_meta {
        hooks.push(Hook::Xdp(Xdp2Tc::Meta));
    } else {
        // `eprintln!` would be captured, and hidden when the test passes.
        let notice = b"NOT RUN: xdp2tc Meta, because this kernel has no XDP metadata\n";
        std::io::Write::write_all(&mut std::io::stderr(), notice).unwrap();
    }

    hooks
}
