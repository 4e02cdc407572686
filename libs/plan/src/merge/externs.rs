//! Joins the settings of meters, registers, clone sessions and multicast groups.

use p4k_artifact::state::{CellSettings, PipelineState};

use super::owners::{Omission, Owners};
use crate::resolve::Content;
use crate::versions::ObjectVersions;

/// What only one object can set. A `cell` of `None` is the default for all cells.
#[derive(PartialEq, Eq, Hash)]
enum Setting {
    Meter { id: u32, cell: Option<u32> },
    Register { id: u32, cell: Option<u32> },
    CloneSession(u32),
    MulticastGroup(u32),
}

pub fn merge(objects: &[ObjectVersions], state: &mut PipelineState) -> Vec<Omission> {
    let mut owners = Owners::new(objects);

    for (object, versions) in objects.iter().enumerate() {
        match versions.content() {
            Some(Content::Meter(id, given)) => {
                let setting = |cell| Setting::Meter { id: id.0, cell };
                merge_cells(&mut owners, object, setting, given, state.meters.entry(*id).or_default());
            }
            Some(Content::Register(id, given)) => {
                let setting = |cell| Setting::Register { id: id.0, cell };
                merge_cells(&mut owners, object, setting, given, state.registers.entry(*id).or_default());
            }
            Some(Content::CloneSession(id, session)) => {
                if owners.claim(object, Setting::CloneSession(id.0), "spec.id", format_args!("id {id}")) {
                    state.clone_sessions.insert(*id, session.clone());
                }
            }
            Some(Content::MulticastGroup(id, replicas)) => {
                if owners.claim(object, Setting::MulticastGroup(id.0), "spec.id", format_args!("id {id}")) {
                    state.multicast_groups.insert(*id, replicas.clone());
                }
            }
            Some(Content::Table(_) | Content::Profile(_)) | None => {}
        }
    }

    owners.omissions
}

fn merge_cells<T: Clone>(
    owners: &mut Owners<Setting>,
    object: usize,
    setting: impl Fn(Option<u32>) -> Setting,
    given: &CellSettings<T>,
    merged: &mut CellSettings<T>,
) {
    if given.all.is_some() && owners.claim(object, setting(None), "spec.default", "the default") {
        merged.all.clone_from(&given.all);
    }

    for (index, value) in &given.cells {
        if owners.claim(object, setting(Some(*index)), "spec.cells", format_args!("cell {index}")) {
            merged.cells.insert(*index, value.clone());
        }
    }
}
