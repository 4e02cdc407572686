//! Compiles P4-16 to XDP and TC programs: [`frontend`] makes the IR, and [`build`] makes an artifact of it.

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
    for source in plan.sources() {
        let source = source?;
        match clang.compile(&source, STACK_BYTES) {
            Ok(object) => {
                return Ok((
                    Artifact { interface: program.interface.clone(), traits: plan.traits(), ir, object },
                    source,
                ));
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
