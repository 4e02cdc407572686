//! Maps the ids of a P4Info to the program's objects, so that a controller may bring a P4Info with ids of its own.
//!
//! Objects are found by name, and their fields by position. Widths, match kinds and units must
//! agree, and nothing may be larger than the program has it.
//!
//! ```text
//! P4Info                                   Schema::tables[0x02000007]
//! table 0x02000007 "acl"                   table: TableId(2)    "acl" is the program's third table
//!   match fields 4, 9                      keys: [4, 9]
//!   action 0x01000003 "deny", no params    actions: [{ id: 0, .. }, { id: 0x01000003, params: [] }]
//!                                                               the table's first action is not in the P4Info
//! ```

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use p4k_artifact::declarations::ObjectKind;
use p4k_artifact::interface::{Cells, Field, FieldKind, MatchKind, Table, TableRole};
use p4k_artifact::{CounterId, DigestId, Interface, MeterId, ProfileId, RegisterId, TableId, names};

use crate::data::DataType;
use crate::info::action_profile::SelectorSizeSemantics;
use crate::info::match_field::{Match, MatchType};
use crate::info::{self, P4Info, Preamble};
use crate::store::{EntryKey, entry_key};
use crate::translation::{Described, WireField};
use crate::{Result, Status};

type PreambleOf<I> = fn(&I) -> &Option<Preamble>;

#[derive(Debug, Default)]
pub struct Schema {
    pub interface: Arc<Interface>,
    pub tables: Ids<TableIds>,
    pub value_sets: Ids<TableIds>,
    pub profiles: Ids<ProfileId>,
    pub group_limits: BTreeMap<ProfileId, GroupLimits>,
    pub counters: Ids<CounterId>,
    pub meters: Ids<MeterId>,
    pub registers: Ids<(RegisterId, DataType)>,
    pub digests: Ids<(DigestId, DataType)>,
    /// The fields of each controller header.
    pub packet_in: Vec<WireField>,
    pub packet_out: Vec<WireField>,
}

/// One kind of object, by its P4Info id.
#[derive(Debug)]
pub struct Ids<T> {
    what: &'static str,
    all: BTreeMap<u32, T>,
}

impl GroupLimits {
    pub fn size_of(&self, weights: impl Iterator<Item = u32>) -> i64 {
        weights.map(|weight| if self.counts_members { 1 } else { i64::from(weight) }).sum()
    }
}

/// The P4Info ids of a table or a value set, and of its parts.
#[derive(Debug)]
pub struct TableIds {
    pub id: u32,
    pub table: TableId,
    /// One for each key.
    pub keys: Vec<WireField>,
    /// The keys' match kinds, as the P4Info has them. The program takes any mask for a value set's.
    pub kinds: Vec<MatchKind>,
    /// One for each action.
    pub actions: Vec<ActionIds>,
    pub initial_entries: InitialEntries,
}

/// The entries in the program's text.
pub type InitialEntries = HashMap<EntryKey, InitialEntry>;

#[derive(Clone, Copy, Debug)]
pub struct InitialEntry {
    pub position: usize,
    pub is_const: bool,
}

#[derive(Clone, Debug, Default)]
pub struct ActionIds {
    /// Zero if the P4Info lacks the action.
    pub id: u32,
    pub params: Vec<WireField>,
}

/// What the P4Info allows in one group of a selector. Zero is no limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct GroupLimits {
    pub max_size: i64,
    /// A group's size is the number of its members, and not the sum of their weights.
    pub counts_members: bool,
    pub max_weight: i64,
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
        let info = &with_own_names(&interface, info);
        let types = info.type_info.clone().unwrap_or_default();
        let profiles = join_profiles(&interface, info)?;
        check_direct_resources(&interface, info)?;

        Ok(Self {
            tables: join_tables(&interface, info)?,
            value_sets: join_value_sets(&interface, info)?,
            group_limits: group_limits(&profiles, info),
            profiles,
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

/// An artifact of an earlier release does not say which entries are `const`, so there they all are.
pub fn initial_entries(interface: &Interface, table: &Table) -> InitialEntries {
    let declared = interface.declarations.as_ref().and_then(|it| it.object(ObjectKind::Table, &table.name));
    let mutable = declared.map_or(&[][..], |it| &it.mutable_entries);

    let initial =
        |position| InitialEntry { position, is_const: mutable.binary_search(&(position as u32)).is_err() };
    table.entries.iter().enumerate().map(|(position, entry)| (entry_key(entry), initial(position))).collect()
}

/// How many cells an indexed counter or meter has. A direct one has none of its own.
pub fn cell_count(cells: &Cells) -> u32 {
    if let Cells::Indexed { size, .. } = cells { *size } else { 0 }
}

/// Gives each object that p4c names in another way the name that the interface has.
fn with_own_names(interface: &Interface, info: &P4Info) -> P4Info {
    let mut info = info.clone();
    let objects = interface.declarations.iter().flat_map(|it| &it.objects);
    let renamed = Vec::from_iter(objects.filter(|it| it.other_name.is_some()));

    macro_rules! rename {
        ($($list:ident: $kind:ident),*) => {$(
            for preamble in info.$list.iter_mut().filter_map(|it| it.preamble.as_mut()) {
                let own = renamed.iter().find(|it| it.kind == ObjectKind::$kind && it.published_name() == preamble.name);
                own.inspect(|own| preamble.name.clone_from(&own.name));
            }
        )*};
    }
    rename!(tables: Table, actions: Action, action_profiles: Profile, value_sets: ValueSet, digests: Digest);
    rename!(counters: Counter, direct_counters: DirectCounter, registers: Register);
    rename!(meters: Meter, direct_meters: DirectMeter);
    info
}

fn join_tables(interface: &Interface, info: &P4Info) -> Result<Ids<TableIds>> {
    let names = interface.tables.iter().map(|it| &*it.name);
    let check = |theirs: &info::Table, id, at| {
        let table = &interface.tables[at as usize];
        check_size(&table.name, table.size, theirs.size)?;

        let keys = key_ids(table, &theirs.match_fields, info)?;
        let kinds = table.keys.iter().map(|key| key.kind).collect();
        let actions = action_ids(table, theirs, info)?;
        Ok(TableIds {
            id,
            table: TableId(at),
            keys,
            kinds,
            actions,
            initial_entries: initial_entries(interface, table),
        })
    };
    Ids::join("table", &info.tables, |it| &it.preamble, names, check)
}

fn join_value_sets(interface: &Interface, info: &P4Info) -> Result<Ids<TableIds>> {
    let names = interface.tables.iter().map(|it| &*it.name);
    let check = |theirs: &info::ValueSet, id, at| {
        let table = &interface.tables[at as usize];
        check_size(&table.name, table.size, theirs.size.into())?;

        let keys = value_set_ids(table, &theirs.r#match, info)?;
        let kinds = theirs.r#match.iter().map(|key| match_kind(key).unwrap_or(MatchKind::Exact)).collect();
        Ok(TableIds {
            id,
            table: TableId(at),
            keys,
            kinds,
            actions: Vec::new(),
            initial_entries: HashMap::new(),
        })
    };
    Ids::join("value set", &info.value_sets, |it| &it.preamble, names, check)
}

fn join_profiles(interface: &Interface, info: &P4Info) -> Result<Ids<ProfileId>> {
    let names = interface.profiles.iter().map(|it| &*it.name);
    let check = |theirs: &info::ActionProfile, _, at| {
        let ours = &interface.profiles[at as usize];
        check_size(&ours.name, ours.size, theirs.size)?;
        check_type(&ours.name, ours.has_selector == theirs.with_selector)?;
        Ok(ProfileId(at))
    };
    Ids::join("action profile", &info.action_profiles, |it| &it.preamble, names, check)
}

fn group_limits(profiles: &Ids<ProfileId>, info: &P4Info) -> BTreeMap<ProfileId, GroupLimits> {
    let limits = |theirs: &info::ActionProfile| {
        let id = *profiles.get(theirs.preamble.as_ref()?.id).ok()?;
        let max_weight = match theirs.selector_size_semantics {
            Some(SelectorSizeSemantics::SumOfMembers(it)) => Some(it.max_member_weight.into()),
            _ => None,
        };
        let max_size = theirs.max_group_size.into();
        Some((
            id,
            GroupLimits {
                max_size,
                counts_members: max_weight.is_some(),
                max_weight: max_weight.unwrap_or(0),
            },
        ))
    };
    info.action_profiles.iter().filter_map(limits).collect()
}

/// Controllers reach direct counters and meters through their tables, so these have no ids to join.
fn check_direct_resources(interface: &Interface, info: &P4Info) -> Result<()> {
    let is_direct = |cells: &Cells| matches!(cells, Cells::Direct(_));
    let counters = interface.counters.iter().filter(|it| is_direct(&it.cells)).map(|it| &*it.name);
    Ids::join("direct counter", &info.direct_counters, |it| &it.preamble, counters, |_, _, _| Ok(()))?;

    let meters = interface.meters.iter().filter(|it| is_direct(&it.cells)).map(|it| &*it.name);
    Ids::join("direct meter", &info.direct_meters, |it| &it.preamble, meters, |_, _, _| Ok(())).map(drop)
}

fn join_counters(interface: &Interface, info: &P4Info) -> Result<Ids<CounterId>> {
    let names = interface.counters.iter().map(|it| &*it.name);
    let check = |theirs: &info::Counter, _, at| {
        let ours = &interface.counters[at as usize];
        check_indexed(&ours.name, &ours.cells, theirs.size)?;
        Ok(CounterId(at))
    };
    Ids::join("counter", &info.counters, |it| &it.preamble, names, check)
}

fn join_meters(interface: &Interface, info: &P4Info) -> Result<Ids<MeterId>> {
    let names = interface.meters.iter().map(|it| &*it.name);
    let check = |theirs: &info::Meter, _, at| {
        let ours = &interface.meters[at as usize];
        check_indexed(&ours.name, &ours.cells, theirs.size)?;
        check_type(&ours.name, theirs.spec.is_none_or(|spec| spec.unit() == ours.unit.into()))?;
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
        check_size(&ours.name, ours.size, theirs.size.into())?;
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

fn check_indexed(name: &str, cells: &Cells, their_size: i64) -> Result<()> {
    match cells {
        Cells::Indexed { size, .. } => check_size(name, *size, their_size),
        Cells::Direct(_) => Err(mismatch(format!("`{name}` is direct"))),
    }
}

fn check_size(name: &str, ours: u32, theirs: i64) -> Result<()> {
    if theirs > ours.into() {
        return Err(mismatch(format!("`{name}` has the size {ours}, not {theirs}")));
    }
    Ok(())
}

fn check_type(name: &str, is_alike: bool) -> Result<()> {
    if is_alike { Ok(()) } else { Err(type_mismatch(name)) }
}

fn match_kind(key: &info::MatchField) -> Option<MatchKind> {
    let Some(Match::MatchType(kind)) = key.r#match else { return None };
    let kinds = [MatchKind::Exact, MatchKind::Lpm, MatchKind::Ternary, MatchKind::Optional, MatchKind::Range];
    kinds.into_iter().find(|ours| MatchType::from(*ours) as i32 == kind)
}

fn described(key: &info::MatchField) -> Described<'_> {
    Described { id: key.id, width: key.bitwidth, type_name: key.type_name.as_ref() }
}

fn key_ids(table: &Table, theirs: &[info::MatchField], info: &P4Info) -> Result<Vec<WireField>> {
    // Compilers spell unnamed keys differently, so keys go by position.
    let fields = table.keys.iter().map(|key| &key.field);
    let keys = wire_fields(&table.name, fields, theirs.iter().map(described), info)?;

    let kind = |key: &WireField| theirs.iter().find(|it| it.id == key.id).and_then(match_kind);
    let has_same_kinds = table.keys.iter().map(|it| Some(it.kind)).eq(keys.iter().map(kind));
    if table.role == TableRole::ValueSet || !has_same_kinds {
        return Err(mismatch(format!("table `{}` has other match kinds", table.name)));
    }
    Ok(keys)
}

fn value_set_ids(table: &Table, theirs: &[info::MatchField], info: &P4Info) -> Result<Vec<WireField>> {
    if table.role != TableRole::ValueSet {
        return Err(mismatch(format!("`{}` is not a value set", table.name)));
    }

    // For a set of an `enum`, p4c lists a field for each of the enum's members.
    let is_of_enum = matches!(&table.keys[..], [key] if matches!(key.field.kind, FieldKind::Enum(_)));
    let theirs = theirs.iter().take(if is_of_enum { 1 } else { usize::MAX });
    wire_fields(&table.name, table.keys.iter().map(|key| &key.field), theirs.map(described), info)
}

fn action_ids(table: &Table, theirs: &info::Table, info: &P4Info) -> Result<Vec<ActionIds>> {
    // A profile's members may have the actions of any table that shares it.
    let shares_profile = |other: &&info::Table| {
        theirs.implementation_id != 0 && other.implementation_id == theirs.implementation_id
    };
    let shared = info.tables.iter().filter(shares_profile).flat_map(|other| &other.action_refs);
    let shared = shared.filter(|used| used.scope() != info::action_ref::Scope::DefaultOnly);

    let mut ids = vec![ActionIds::default(); table.actions.len()];
    for used in theirs.action_refs.iter().chain(shared) {
        let has_id = |action: &&info::Action| action.preamble.as_ref().is_some_and(|it| it.id == used.id);
        let action = info
            .actions
            .iter()
            .find(has_id)
            .ok_or_else(|| mismatch(format!("no action has the id {}", used.id)))?;
        let name = action.preamble.as_ref().map_or("", |it| &it.name);
        let at = names::find("action", name, table.actions.iter().map(|it| &*it.name)).map_err(mismatch)?;

        let params = action.params.iter();
        let params =
            params.map(|it| Described { id: it.id, width: it.bitwidth, type_name: it.type_name.as_ref() });
        let params = wire_fields(name, table.actions[at].params.iter(), params, info)?;
        ids[at] = ActionIds { id: used.id, params };
    }
    Ok(ids)
}

fn header_ids(interface: &Interface, info: &P4Info, name: &str) -> Result<Vec<WireField>> {
    let ours = interface.controller_headers.iter().find(|header| header.name == name);
    let ours = ours.map_or(&[][..], |header| &header.fields);

    let is_named =
        |it: &&info::ControllerPacketMetadata| it.preamble.as_ref().is_some_and(|it| it.name == name);
    let theirs =
        info.controller_packet_metadata.iter().find(is_named).into_iter().flat_map(|it| &it.metadata);
    let theirs =
        theirs.map(|it| Described { id: it.id, width: it.bitwidth, type_name: it.type_name.as_ref() });
    wire_fields(name, ours.iter(), theirs, info)
}

/// Pairs the program's fields with those of the P4Info.
fn wire_fields<'a>(
    owner: &str,
    ours: impl Iterator<Item = &'a Field>,
    theirs: impl Iterator<Item = Described<'a>>,
    info: &P4Info,
) -> Result<Vec<WireField>> {
    let ours = Vec::from_iter(ours);
    let mut theirs = Vec::from_iter(theirs);
    if theirs.len() > ours.len() {
        // The program has no field for a `bit<0>`.
        theirs.retain(|it| it.width > 0 || it.type_name.is_some());
    }

    let ids = BTreeSet::from_iter(theirs.iter().map(|it| it.id).filter(|id| *id != 0));
    if ids.len() < theirs.len() {
        return Err(mismatch(format!("the id of a field of `{owner}` is zero or taken")));
    }

    let pairs =
        ours.iter().zip(&theirs).map(|(ours, theirs)| WireField::of(ours, theirs, info.type_info.as_ref()));
    pairs.collect::<Option<_>>().filter(|_| ours.len() == theirs.len()).ok_or_else(|| {
        let wanted = Vec::from_iter(ours.iter().map(|field| field.width));
        let widths = Vec::from_iter(theirs.iter().map(|field| field.width));
        mismatch(format!("the fields of `{owner}` have the widths {wanted:?}, not {widths:?}"))
    })
}

fn type_mismatch(name: &str) -> Status {
    mismatch(format!("`{name}` has another type"))
}

fn mismatch(why: impl std::fmt::Display) -> Status {
    Status::invalid_argument(format!("the P4Info does not describe the P4Pipeline's program: {why}"))
}
