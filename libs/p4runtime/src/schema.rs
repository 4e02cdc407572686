//! Maps the ids of a P4Info to the program's objects, so that a controller may bring a P4Info with ids of its own.
//!
//! Objects are found by name, and their fields by position. Widths and match kinds must agree.
//!
//! ```text
//! P4Info                                   Schema::tables[0x02000007]
//! table 0x02000007 "acl"                   table: TableId(2)    "acl" is the program's third table
//!   match fields 4, 9                      keys: [4, 9]
//!   action 0x01000003 "deny", no params    actions: [{ id: 0, .. }, { id: 0x01000003, params: [] }]
//!                                                               the table's first action is not in the P4Info
//! ```

use std::collections::BTreeMap;
use std::sync::Arc;

use p4k_artifact::interface::{Cells, Field, Table, TableRole};
use p4k_artifact::{CounterId, DigestId, Interface, MeterId, ProfileId, RegisterId, TableId, names};

use crate::data::DataType;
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
    pub registers: Ids<(RegisterId, DataType)>,
    pub digests: Ids<(DigestId, DataType)>,
    /// The fields of each controller header, with their metadata ids.
    pub packet_in: Vec<(u32, Field)>,
    pub packet_out: Vec<(u32, Field)>,
}

/// One kind of object, by its P4Info id.
#[derive(Debug)]
pub struct Ids<T> {
    what: &'static str,
    all: BTreeMap<u32, T>,
}

/// The P4Info ids of a table or a value set, and of its parts.
#[derive(Debug)]
pub struct TableIds {
    pub id: u32,
    pub table: TableId,
    /// One for each key.
    pub keys: Vec<u32>,
    /// One for each action.
    pub actions: Vec<ActionIds>,
}

#[derive(Clone, Debug, Default)]
pub struct ActionIds {
    /// Zero if the P4Info lacks the action.
    pub id: u32,
    pub params: Vec<u32>,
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

    /// The object with this id, or all of them if it is zero.
    pub fn select(&self, id: u32) -> Result<Vec<(u32, &T)>> {
        if id == 0 { Ok(self.iter().collect()) } else { Ok(vec![(id, self.get(id)?)]) }
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        self.all.iter().map(|(id, item)| (*id, item))
    }

    /// Finds each of the P4Info's objects among the program's names. `make` gets the object, its P4Info id and
    /// its position in the program, and checks that the two agree.
    fn join<'a, I>(
        what: &'static str,
        theirs: &'a [I],
        preamble: PreambleOf<I>,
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
        let types = info.type_info.clone().unwrap_or_default();
        Ok(Self {
            tables: join_tables(&interface, info)?,
            value_sets: join_value_sets(&interface, info)?,
            profiles: join_profiles(&interface, info)?,
            counters: join_counters(&interface, info)?,
            meters: join_meters(&interface, info)?,
            registers: join_registers(&interface, info, &types)?,
            digests: join_digests(&interface, info, &types)?,
            packet_in: header_ids(&interface, info, "packet_in")?,
            packet_out: header_ids(&interface, info, "packet_out")?,
            interface,
        })
    }

    pub fn table(&self, ids: &TableIds) -> &Table {
        &self.interface.tables[ids.table.index()]
    }

    /// A table that uses the profile, and so lists its actions.
    pub fn table_using(&self, profile: ProfileId) -> Result<&TableIds> {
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

/// How many cells an indexed counter or meter has. A direct one has none of its own.
pub fn cell_count(cells: &Cells) -> u32 {
    if let Cells::Indexed { size, .. } = cells { *size } else { 0 }
}

fn join_tables(interface: &Interface, info: &P4Info) -> Result<Ids<TableIds>> {
    let names = interface.tables.iter().map(|it| &*it.name);
    let check = |theirs: &info::Table, id, at| {
        let table = &interface.tables[at as usize];
        let keys = key_ids(table, &theirs.match_fields)?;
        let actions = action_ids(table, theirs, info)?;
        Ok(TableIds { id, table: TableId(at), keys, actions })
    };
    Ids::join("table", &info.tables, |it| &it.preamble, names, check)
}

fn join_value_sets(interface: &Interface, info: &P4Info) -> Result<Ids<TableIds>> {
    let names = interface.tables.iter().map(|it| &*it.name);
    let check = |theirs: &info::ValueSet, id, at| {
        let keys = value_set_ids(&interface.tables[at as usize], &theirs.r#match)?;
        Ok(TableIds { id, table: TableId(at), keys, actions: Vec::new() })
    };
    Ids::join("value set", &info.value_sets, |it| &it.preamble, names, check)
}

fn join_profiles(interface: &Interface, info: &P4Info) -> Result<Ids<ProfileId>> {
    let names = interface.profiles.iter().map(|it| &*it.name);
    Ids::join("action profile", &info.action_profiles, |it| &it.preamble, names, |_, _, at| Ok(ProfileId(at)))
}

fn join_counters(interface: &Interface, info: &P4Info) -> Result<Ids<CounterId>> {
    let names = interface.counters.iter().map(|it| &*it.name);
    let check = |_: &info::Counter, _, at| {
        let ours = &interface.counters[at as usize];
        check_indexed(&ours.name, &ours.cells)?;
        Ok(CounterId(at))
    };
    Ids::join("counter", &info.counters, |it| &it.preamble, names, check)
}

fn join_meters(interface: &Interface, info: &P4Info) -> Result<Ids<MeterId>> {
    let names = interface.meters.iter().map(|it| &*it.name);
    let check = |_: &info::Meter, _, at| {
        let ours = &interface.meters[at as usize];
        check_indexed(&ours.name, &ours.cells)?;
        Ok(MeterId(at))
    };
    Ids::join("meter", &info.meters, |it| &it.preamble, names, check)
}

fn join_registers(
    interface: &Interface,
    info: &P4Info,
    types: &info::P4TypeInfo,
) -> Result<Ids<(RegisterId, DataType)>> {
    let names = interface.registers.iter().map(|it| &*it.name);
    let check = |theirs: &info::Register, _, at| {
        let ours = &interface.registers[at as usize];
        let data_type = DataType::of(theirs.type_spec.as_ref(), types, &ours.fields);
        Ok((RegisterId(at), data_type.ok_or_else(|| type_mismatch(&ours.name))?))
    };
    Ids::join("register", &info.registers, |it| &it.preamble, names, check)
}

fn join_digests(
    interface: &Interface,
    info: &P4Info,
    types: &info::P4TypeInfo,
) -> Result<Ids<(DigestId, DataType)>> {
    let names = interface.digests.iter().map(|it| &*it.name);
    let check = |theirs: &info::Digest, _, at| {
        let ours = &interface.digests[at as usize];
        let data_type = DataType::of(theirs.type_spec.as_ref(), types, &ours.fields);
        Ok((DigestId(at), data_type.ok_or_else(|| type_mismatch(&ours.name))?))
    };
    Ids::join("digest", &info.digests, |it| &it.preamble, names, check)
}

fn check_indexed(name: &str, cells: &Cells) -> Result<()> {
    match cells {
        Cells::Indexed { .. } => Ok(()),
        Cells::Direct(_) => Err(mismatch(format!("`{name}` is direct"))),
    }
}

fn key_ids(table: &Table, theirs: &[info::MatchField]) -> Result<Vec<u32>> {
    let kind = |key: &info::MatchField| match key.r#match {
        Some(Match::MatchType(kind)) => MatchType::try_from(kind).ok(),
        _ => None,
    };
    let has_same_kinds = table.keys.iter().map(|it| Some(it.kind.into())).eq(theirs.iter().map(kind));
    if table.role == TableRole::ValueSet || !has_same_kinds {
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

    let fields = table.keys.iter().map(|key| &key.field);
    field_ids(&table.name, fields, theirs.iter().map(|key| (key.id, key.bitwidth)))
}

fn action_ids(table: &Table, theirs: &info::Table, info: &P4Info) -> Result<Vec<ActionIds>> {
    let mut ids = vec![ActionIds::default(); table.actions.len()];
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
        let params = field_ids(name, table.actions[at].params.iter(), params)?;
        ids[at] = ActionIds { id: used.id, params };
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

    let ids = field_ids(name, ours.iter(), theirs)?;
    Ok(ids.into_iter().zip(ours.iter().cloned()).collect())
}

/// Checks the widths of `theirs`, which are pairs of an id and a width, and returns the ids.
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

fn type_mismatch(name: &str) -> Status {
    mismatch(format!("`{name}` has another type"))
}

fn mismatch(why: impl std::fmt::Display) -> Status {
    Status::invalid_argument(format!("the P4Info does not describe the P4Pipeline's program: {why}"))
}
