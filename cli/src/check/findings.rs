//! What a check has found so far.

use p4k_manifest::Finding;

#[derive(Default)]
pub struct Findings {
    pub errors: Vec<Finding>,
    pub warnings: Vec<Finding>,
}
