//! Joins the resolved objects of one pipeline into its state.
//!
//! Objects come oldest first, and every node gets the same result from the same inputs. An object can lose in
//! two ways:
//!
//! - A change that has no room, or that points to a missing member, is *refused* whole. Its earlier version stays.
//! - A key, cell or id that an older object has is *omitted*, and the rest of the object applies.
//!
//! Take a table of size 3, and three objects that are created in this order:
//!
//! ```text
//! object  keys  result
//! a       1     applied
//! b       1 2   partly applied: key 1 is omitted as a Conflict, since a has it
//! c       3 4   refused as TableFull: neither key goes in
//! ```

mod capacity;
mod externs;
mod owners;
mod profiles;
mod tables;

use p4k_artifact::Interface;
use p4k_artifact::state::PipelineState;

use self::owners::Omission;
pub use self::tables::TableCache;
use crate::versions::ObjectVersions;

/// `on_a_node` is false when validating for no node in particular.
pub fn merge(
    interface: &Interface,
    objects: &mut [ObjectVersions],
    cache: &mut TableCache,
    on_a_node: bool,
) -> PipelineState {
    let mut state = PipelineState::default();
    capacity::refuse_overflow(interface, objects);

    // Profiles come before tables, whose entries point to their members and groups.
    let check_targets = on_a_node || !profiles::depend_on_node(objects);
    let mut omissions = profiles::merge(interface, objects, &mut state, check_targets);
    if check_targets {
        tables::refuse_dangling(interface, objects, &state);
    }

    omissions.extend(cache.merge(interface, objects, &mut state, check_targets));
    omissions.extend(externs::merge(objects, &mut state));

    for Omission { object, problem } in omissions {
        objects[object].mark_partial(problem);
    }
    for versions in objects {
        if let Some(problem) = versions.chosen().and_then(|version| version.skipped()) {
            versions.mark_partial(problem.clone());
        }
    }

    state
}
