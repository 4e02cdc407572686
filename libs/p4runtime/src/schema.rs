//! Joins a P4Info's ids to a program by name, so that a controller may bring its own P4Info.

use std::collections::BTreeMap;
use std::sync::Arc;

use p4k_artifact::interface::{Cells, Field, Table, TableRole};
use p4k_artifact::{CounterId, DigestId, Interface, MeterId, ProfileId, RegisterId, TableId, names};

use crate::data::Shape;
use crate::info::match_field::{Match, MatchType};
use crate::info::{self, P4Info, Preamble};
use crate::{Result, Status};

type PreambleOf<I> = fn(&I) -> &Option<Preamble>;

#[derive(Debug, Default)]
pub struct Schema {
    pub interface: Arc<Interface>,
    pub tables: Ids<TableIds>,
    pub value_sets: Ids<TableIds>,
    pub profiles: Ids<ProfileId>,
    pub counters: Ids<CounterId>,
    pub meters: Ids<MeterId>,
    pub registers: Ids<(RegisterId, Shape)>,
    pub digests: Ids<(DigestId, Shape)>,
    /// The id of each field of the header.
    pub packet_in: Vec<(u32, Field)>,
    pub packet_out: Vec<(u32, Field)>,
}

/// One kind of object, by its P4Info id.
#[derive(Debug)]
pub struct Ids<T> {
    what: &'static str,
    all: BTreeMap<u32, T>,
}

#[derive(Debug)]
pub struct TableIds {
    pub id: u32,
    pub table: TableId,
    /// One for each key.
    pub keys: Vec<u32>,
    /// One for each action: its id, zero if the P4Info lacks it, and its parameters' ids.
    pub actions: Vec<(u32, Vec<u32>)>,
}

impl<T> Default for Ids<T> {
    fn default() -> Self {
        Self { what: "object", all: BTreeMap::new() }
    }
}

impl<T> Ids<T> {
    pub fn get(&self, id: u32) -> Result<&T> {
        self.all
            .get(&id)
            .ok_or_else(|| Status::not_found(format!("there is no {} with the id {id}", self.what)))
    }

    /// Zero stands for all.
    pub fn select(&self, id: u32) -> Result<Vec<(u32, &T)>> {
        if id == 0 { Ok(self.iter().collect()) } else { Ok(vec![(id, self.get(id)?)]) }
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        self.all.iter().map(|(id, item)| (*id, item))
    }

    /// Finds each of `theirs` among `ours`, and has `make` check it.
    fn join<'a, I>(
        what: &'static str,
        (theirs, preamble): (&'a [I], PreambleOf<I>),
        ours: impl Iterator<Item = &'a str> + Clone,
        make: impl Fn(&I, u32, u32) -> Result<T>,
    ) -> Result<Self> {
        let mut all = BTreeMap::new();
        for item in theirs {
            let Preamble { id, name, .. } = preamble(item).clone().unwrap_or_default();
            let position = names::find(what, &name, ours.clone()).map_err(mismatch)?;
            if id == 0 || all.insert(id, make(item, id, position as u32)?).is_some() {
                return Err(mismatch(format!("the id of {what} `{name}` is zero or taken")));
            }
        }
        Ok(Self { what, all })
    }
}

impl Schema {
    pub fn of(interface: Arc<Interface>, info: &P4Info) -> Result<Self> {
        let Interface { tables, profiles, counters, meters, registers, digests, .. } = &*interface;
        let types = info.type_info.clone().unwrap_or_default();
        let shape = |spec: &Option<_>, name: &str, fields| {
            Shape::of(spec.as_ref(), &types, fields)
                .ok_or_else(|| mismatch(format!("`{name}` has another type")))
        };
        let indexed = |name: &str, cells: &Cells| match cells {
            Cells::Indexed { .. } => Ok(()),
            Cells::Direct(_) => Err(mismatch(format!("`{name}` is direct"))),
        };
        let table_names = || tables.iter().map(|it| &*it.name);
        Ok(Self {
            tables: Ids::join("table", (&info.tables, |it| &it.preamble), table_names(), |it, id, at| {
                let table = &tables[at as usize];
                let (keys, actions) = (key_ids(table, &it.match_fields)?, action_ids(table, it, info)?);
                Ok(TableIds { id, table: TableId(at), keys, actions })
            })?,
            value_sets: Ids::join(
                "value set",
                (&info.value_sets, |it| &it.preamble),
                table_names(),
                |it, id, at| {
                    let keys = value_set_ids(&tables[at as usize], &it.r#match)?;
                    Ok(TableIds { id, table: TableId(at), keys, actions: Vec::new() })
                },
            )?,
            profiles: Ids::join(
                "action profile",
                (&info.action_profiles, |it| &it.preamble),
                profiles.iter().map(|it| &*it.name),
                |_, _, at| Ok(ProfileId(at)),
            )?,
            counters: Ids::join(
                "counter",
                (&info.counters, |it| &it.preamble),
                counters.iter().map(|it| &*it.name),
                |_, _, at| {
                    indexed(&counters[at as usize].name, &counters[at as usize].cells).map(|()| CounterId(at))
                },
            )?,
            meters: Ids::join(
                "meter",
                (&info.meters, |it| &it.preamble),
                meters.iter().map(|it| &*it.name),
                |_, _, at| {
                    indexed(&meters[at as usize].name, &meters[at as usize].cells).map(|()| MeterId(at))
                },
            )?,
            registers: Ids::join(
                "register",
                (&info.registers, |it| &it.preamble),
                registers.iter().map(|it| &*it.name),
                |it, _, at| {
                    let ours = &registers[at as usize];
                    Ok((RegisterId(at), shape(&it.type_spec, &ours.name, &ours.fields)?))
                },
            )?,
            digests: Ids::join(
                "digest",
                (&info.digests, |it| &it.preamble),
                digests.iter().map(|it| &*it.name),
                |it, _, at| {
                    let ours = &digests[at as usize];
                    Ok((DigestId(at), shape(&it.type_spec, &ours.name, &ours.fields)?))
                },
            )?,
            packet_in: header_ids(&interface, info, "packet_in")?,
            packet_out: header_ids(&interface, info, "packet_out")?,
            interface: interface.clone(),
        })
    }

    pub fn table(&self, ids: &TableIds) -> &Table {
        &self.interface.tables[ids.table.index()]
    }

    /// A table that uses the profile, and so lists its actions.
    pub fn user_of(&self, profile: ProfileId) -> Result<&TableIds> {
        let mut tables = self.tables.iter().map(|(_, ids)| ids);
        tables
            .find(|ids| self.table(ids).profile == Some(profile))
            .ok_or_else(|| Status::failed_precondition("no table uses the action profile"))
    }

    pub fn direct_counters(&self, table: TableId) -> impl Iterator<Item = CounterId> {
        let all = (0..).map(CounterId).zip(&self.interface.counters);
        all.filter(move |(_, counter)| counter.cells == Cells::Direct(table)).map(|(id, _)| id)
    }

    pub fn has_direct_meter(&self, table: TableId) -> bool {
        self.interface.meters.iter().any(|meter| meter.cells == Cells::Direct(table))
    }
}

fn key_ids(table: &Table, theirs: &[info::MatchField]) -> Result<Vec<u32>> {
    let kind = |key: &info::MatchField| match key.r#match {
        Some(Match::MatchType(kind)) => MatchType::try_from(kind).ok(),
        _ => None,
    };
    if table.role == TableRole::ValueSet
        || !table.keys.iter().map(|it| Some(it.kind.into())).eq(theirs.iter().map(kind))
    {
        return Err(mismatch(format!("table `{}` has other match kinds", table.name)));
    }
    // Compilers spell unnamed keys differently, so keys go by position.
    let fields = table.keys.iter().map(|key| &key.field);
    field_ids(&table.name, fields, theirs.iter().map(|key| (key.id, key.bitwidth)))
}

fn value_set_ids(table: &Table, theirs: &[info::MatchField]) -> Result<Vec<u32>> {
    if table.role != TableRole::ValueSet {
        return Err(mismatch(format!("`{}` is not a value set", table.name)));
    }
    field_ids(
        &table.name,
        table.keys.iter().map(|key| &key.field),
        theirs.iter().map(|key| (key.id, key.bitwidth)),
    )
}

fn action_ids(table: &Table, theirs: &info::Table, info: &P4Info) -> Result<Vec<(u32, Vec<u32>)>> {
    let mut ids = vec![(0, Vec::new()); table.actions.len()];
    for used in &theirs.action_refs {
        let has_id = |action: &&info::Action| action.preamble.as_ref().is_some_and(|it| it.id == used.id);
        let action = info
            .actions
            .iter()
            .find(has_id)
            .ok_or_else(|| mismatch(format!("no action has the id {}", used.id)))?;
        let name = action.preamble.as_ref().map_or("", |it| &it.name);
        let at = names::find("action", name, table.actions.iter().map(|it| &*it.name)).map_err(mismatch)?;
        let params = action.params.iter().map(|param| (param.id, param.bitwidth));
        ids[at] = (used.id, field_ids(name, table.actions[at].params.iter(), params)?);
    }
    Ok(ids)
}

fn header_ids(interface: &Interface, info: &P4Info, name: &str) -> Result<Vec<(u32, Field)>> {
    let ours = interface.controller_headers.iter().find(|header| header.name == name);
    let ours = ours.map_or(&[][..], |header| &header.fields);
    let theirs = info
        .controller_packet_metadata
        .iter()
        .filter(|it| it.preamble.as_ref().is_some_and(|it| it.name == name));
    let theirs = theirs.flat_map(|header| &header.metadata).map(|field| (field.id, field.bitwidth));
    Ok(field_ids(name, ours.iter(), theirs)?.into_iter().zip(ours.iter().cloned()).collect())
}

fn field_ids<'a>(
    owner: &str,
    ours: impl Iterator<Item = &'a Field>,
    theirs: impl Iterator<Item = (u32, i32)>,
) -> Result<Vec<u32>> {
    let (ids, widths): (Vec<_>, Vec<_>) = theirs.unzip();
    let wanted: Vec<_> = ours.map(|field| field.width as i32).collect();
    if widths != wanted {
        return Err(mismatch(format!("the fields of `{owner}` have the widths {wanted:?}, not {widths:?}")));
    }
    Ok(ids)
}

fn mismatch(why: impl std::fmt::Display) -> Status {
    Status::invalid_argument(format!("the P4Info does not describe the P4Pipeline's program: {why}"))
}
