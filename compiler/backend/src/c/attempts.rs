//! The choices of storage that clang is tried with, until the programs fit the stack.

use super::storage::Storage;
use crate::programs::{BpfProgram, Role};

/// The slowest storage of an attempt's general programs, and of its specialised ones. Those are much shorter,
/// and so get one more chance.
const FLOORS: [(Storage, Storage); 4] = [
    (Storage::Local, Storage::Local),
    (Storage::Crossing, Storage::Crossing),
    (Storage::All, Storage::Crossing),
    (Storage::All, Storage::All),
];

/// For each attempt, each program's storage. The fastest attempt comes first.
pub fn storage_attempts(programs: &[&BpfProgram]) -> Vec<Vec<Storage>> {
    // The programs for samples are functions of one BPF program, and share the verifier's limit.
    let samples = programs.iter().filter(|program| program.role == Role::Sample).count();
    let sharers = |program: &BpfProgram| if program.role == Role::Sample { samples } else { 1 };
    let fastest: Vec<Storage> =
        programs.iter().map(|program| Storage::fastest_for(program, sharers(program))).collect();

    // An attempt takes as long as the general programs do, which is wasted if it cannot make them faster.
    let general = programs.iter().zip(&fastest).filter(|(program, _)| program.layout.is_none());
    let best = general.map(|(_, &storage)| storage).min();

    let attempt = |(general, specialised): (Storage, Storage)| {
        let floors =
            programs.iter().map(|program| if program.layout.is_some() { specialised } else { general });
        floors.zip(&fastest).map(|(floor, &own)| own.max(floor)).collect()
    };
    let floors = FLOORS.into_iter().filter(|&(general, _)| Some(general) >= best);
    let mut attempts: Vec<Vec<Storage>> = floors.map(attempt).collect();

    attempts.dedup();
    attempts
}
