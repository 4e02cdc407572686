//! Artifacts that earlier releases stored. `tests/released/N` holds ones of format N, each with the test that it
//! passed then. They are never rebuilt.

use std::fs;
use std::sync::Arc;

use p4k_artifact::{Artifact, FORMAT_VERSION};
use p4k_datapath::Xdp2Tc;
use p4k_ir::Program;
use p4k_stf::{Hook, Script};

use crate::runner::in_crate;

#[test]
fn artifacts_of_every_format_open_and_forward() {
    for version in 1..=FORMAT_VERSION {
        for name in ["externs", "paths", "tables"] {
            let path = in_crate(&format!("tests/released/{version}/{name}.p4k"));
            let artifact = Arc::new(Artifact::from_bytes(&fs::read(&path).unwrap()).unwrap());
            let program = Program::unpack(&artifact.ir, artifact.interface.clone()).unwrap();
            let script =
                Script::parse(&fs::read_to_string(path.with_extension("stf")).unwrap(), &program).unwrap();

            let in_kernel = |hook| p4k_stf::run_in_kernel(&script, &artifact, hook);
            for seen in [
                p4k_stf::run_on_model(&script, &program),
                in_kernel(Hook::Tc),
                in_kernel(Hook::Xdp(Xdp2Tc::Auto)),
            ] {
                let problems = script.judge(&seen.unwrap());
                assert!(problems.is_empty(), "{}: {problems:#?}", path.display());
            }
        }
    }
}
