//! Compiles P4-16 to XDP and TC programs: [`frontend`] makes the IR, and [`build`] makes an artifact of it.
//!
//! This crate joins the front end, the back end (`p4k-backend`) and clang. Its one module, `folders`, gives
//! the front end files from disk as [`Folders`]. [`check`] does all that [`build`] does short of running
//! clang:
//!
//! ```
//! use std::collections::BTreeMap;
//!
//! use p4k_compiler::{Options, check, frontend};
//!
//! let text = "
//!     #include <p4k/ingress_only.p4>
//!     struct headers_t {}
//!     parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta,
//!                  in psa_ingress_parser_input_metadata_t istd, in empty_t a, in empty_t b) {
//!         state start { transition accept; }
//!     }
//!     control Main(inout headers_t hdr, inout empty_t meta,
//!                  in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
//!         apply { send_to_port(ostd, (PortId_t) 1); }
//!     }
//!     P4K_INGRESS_ONLY(headers_t, empty_t, Parse(), Main());";
//! let files = BTreeMap::from([("main.p4".to_owned(), text.to_owned())]);
//!
//! let Ok(compiled) = frontend::compile(&files, "main.p4", &[]) else { panic!("the program is invalid") };
//! assert!(check(&compiled.program, &Options { xdp: true }).is_ok());
//! ```

mod folders;

pub use folders::Folders;
use p4k_artifact::Artifact;
use p4k_backend::{BackendError, Plan, STACK_BYTES};
use p4k_bpf::{Clang, ClangError};
pub use p4k_frontend as frontend;
use p4k_ir::Program;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Build an XDP program as well as the TC ones, which every mode needs.
    pub xdp: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum BuildError {
    #[error(transparent)]
    Backend(#[from] BackendError),
    #[error(transparent)]
    Clang(#[from] ClangError),
}

impl BuildError {
    /// Whether the machine is at fault, not the program.
    pub fn is_environmental(&self) -> bool {
        matches!(self, Self::Clang(ClangError::Missing(..) | ClangError::Folder(_)))
    }
}

/// Runs the back end and clang.
pub fn build(program: &Program, options: &Options) -> Result<Artifact, BuildError> {
    build_with_source(program, options).map(|(artifact, _)| artifact)
}

/// Like [`build`], but also gives the C that clang compiled.
pub fn build_with_source(program: &Program, options: &Options) -> Result<(Artifact, String), BuildError> {
    let plan = Plan::new(program, options.xdp)?;
    let clang = Clang::from_environment();
    let ir = program.pack();

    // Each source needs less stack than the one before, and runs slower.
    for source in plan.sources() {
        let source = source?;
        match clang.compile(&source, STACK_BYTES) {
            Ok(object) => {
                let interface = program.interface.clone();
                return Ok((Artifact { interface, traits: plan.traits(), ir, object }, source));
            }
            Err(ClangError::StackExceeded) => {}
            Err(error) => return Err(error.into()),
        }
    }

    Err(ClangError::StackExceeded.into())
}

/// Refuses what [`build`] would refuse before it runs clang.
pub fn check(program: &Program, options: &Options) -> Result<(), BuildError> {
    Plan::new(program, options.xdp)?.sources().next().transpose()?;
    Ok(())
}
