//! Describes an interface as a P4Info.

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::interface::{
    self, ActionScope, Architecture, Cells, CounterUnit, Field, FieldKind, MatchKind, MeterUnit, TableRole,
};
use p4k_artifact::{Interface, TableId};

use super::ids::{Kind, Preambles};
use crate::bytes;
use crate::info::match_field::{Match, MatchType};
use crate::info::p4_data_type_spec::TypeSpec;
use crate::info::{self, P4DataTypeSpec, P4Info, P4NamedType, p4_bitstring_like_type_spec as bitstring};

struct P4InfoBuilder<'a> {
    interface: &'a Interface,
    names: Preambles<'a>,
    info: P4Info,
    types: info::P4TypeInfo,
}

pub fn build(interface: &Interface) -> P4Info {
    let names = Preambles::new(objects(interface));
    let mut builder = P4InfoBuilder { interface, names, info: P4Info::default(), types: Default::default() };

    for (id, table) in (0..).map(TableId).zip(&interface.tables) {
        match table.role {
            TableRole::ValueSet => builder.value_set(table),
            _ => builder.table(id, table),
        }
    }

    builder.actions();
    builder.profiles();
    builder.counters();
    builder.meters();
    builder.registers();
    builder.digests();
    builder.controller_headers();

    let arch = match interface.architecture {
        Architecture::Psa => "psa",
        Architecture::V1Model => "v1model",
        Architecture::Pna => "pna",
    };
    let pkg_info = Some(info::PkgInfo { arch: arch.into(), ..Default::default() });
    P4Info { pkg_info, type_info: Some(builder.types), ..builder.info }
}

/// The kind and name of everything that gets an id.
fn objects(interface: &Interface) -> BTreeSet<(Kind, &str)> {
    let mut objects = BTreeSet::new();
    for table in &interface.tables {
        let kind = if table.role == TableRole::ValueSet { Kind::ValueSet } else { Kind::Table };
        objects.insert((kind, &*table.name));
        objects.extend(table.actions.iter().map(|it| (Kind::Action, &*it.name)));
    }

    for counter in &interface.counters {
        let is_direct = matches!(counter.cells, Cells::Direct(_));
        objects.insert((if is_direct { Kind::DirectCounter } else { Kind::Counter }, &*counter.name));
    }
    for meter in &interface.meters {
        let is_direct = matches!(meter.cells, Cells::Direct(_));
        objects.insert((if is_direct { Kind::DirectMeter } else { Kind::Meter }, &*meter.name));
    }

    objects.extend(interface.profiles.iter().map(|it| (Kind::Profile, &*it.name)));
    objects.extend(interface.registers.iter().map(|it| (Kind::Register, &*it.name)));
    objects.extend(interface.digests.iter().map(|it| (Kind::Digest, &*it.name)));
    objects.extend(interface.controller_headers.iter().map(|it| (Kind::ControllerHeader, &*it.name)));
    objects
}

impl<'a> P4InfoBuilder<'a> {
    fn table(&mut self, id: TableId, table: &'a interface::Table) {
        let match_fields =
            (1..).zip(&table.keys).map(|(id, key)| self.key(id, &key.field, key.kind)).collect();
        let names = &self.names;
        let interface = self.interface;

        let action_ref = |action: &'a interface::Action| {
            let (scope, annotation) = match action.scope {
                ActionScope::Any => (info::action_ref::Scope::TableAndDefault, None),
                ActionScope::TableOnly => (info::action_ref::Scope::TableOnly, Some("@tableonly".into())),
                ActionScope::DefaultOnly => {
                    (info::action_ref::Scope::DefaultOnly, Some("@defaultonly".into()))
                }
            };
            let id = names.id(Kind::Action, &action.name);
            info::ActionRef { id, scope: scope.into(), annotations: Vec::from_iter(annotation) }
        };

        let default = table.default_action.as_ref().map(|call| info::TableActionCall {
            action_id: names.id(Kind::Action, &table.actions[call.action.index()].name),
            arguments: ((1..).zip(&call.params))
                .map(|(param_id, value)| info::table_action_call::Argument {
                    param_id,
                    value: bytes::encode(value),
                })
                .collect(),
        });

        let counters = interface.counters.iter().map(|it| (Kind::DirectCounter, &it.name, &it.cells));
        let meters = interface.meters.iter().map(|it| (Kind::DirectMeter, &it.name, &it.cells));
        let direct = counters.chain(meters).filter(|(.., cells)| **cells == Cells::Direct(id));
        let implementation_id =
            table.profile.map_or(0, |id| names.id(Kind::Profile, &interface.profiles[id.index()].name));
        let constant = default.as_ref().filter(|_| table.default_is_const);

        self.info.tables.push(info::Table {
            preamble: names.get(Kind::Table, &table.name),
            match_fields,
            action_refs: table.actions.iter().map(action_ref).collect(),
            const_default_action_id: constant.map_or(0, |call| call.action_id),
            initial_default_action: default,
            implementation_id,
            direct_resource_ids: direct.map(|(kind, name, _)| names.id(kind, name)).collect(),
            size: table.size.into(),
            idle_timeout_behavior: table.tracks_idle_time.into(),
            is_const_table: table.entries_are_const,
            has_initial_entries: !table.entries.is_empty(),
        });
    }

    /// Its fields are described as exact, which is the specification's default, although p4k accepts masks too.
    fn value_set(&mut self, table: &'a interface::Table) {
        let key = |(id, key): (u32, &interface::Key)| self.key(id, &key.field, MatchKind::Exact);
        let mut keys: Vec<_> = (1..).zip(&table.keys).map(key).collect();
        if let [scalar] = &mut keys[..]
            && scalar.name == "value"
        {
            scalar.name.clear();
        }

        let preamble = self.names.get(Kind::ValueSet, &table.name);
        self.info.value_sets.push(info::ValueSet { preamble, r#match: keys, size: table.size as i32 });
    }

    fn key(&mut self, id: u32, field: &Field, kind: MatchKind) -> info::MatchField {
        info::MatchField {
            id,
            name: field.name.clone(),
            bitwidth: field.width as i32,
            r#match: Some(Match::MatchType(MatchType::from(kind).into())),
            type_name: self.type_name(field),
            annotations: Vec::new(),
        }
    }

    fn actions(&mut self) {
        let all = self.interface.tables.iter().flat_map(|table| &table.actions);
        for (name, action) in BTreeMap::from_iter(all.map(|action| (&action.name, action))) {
            let param = |(id, field): (u32, &Field)| info::action::Param {
                id,
                name: field.name.clone(),
                bitwidth: field.width as i32,
                type_name: self.type_name(field),
                annotations: Vec::new(),
            };
            let params = (1..).zip(&action.params).map(param).collect();
            self.info.actions.push(info::Action { preamble: self.names.get(Kind::Action, name), params });
        }
    }

    fn profiles(&mut self) {
        for (position, profile) in self.interface.profiles.iter().enumerate() {
            let users =
                self.interface.tables.iter().filter(|it| it.profile.is_some_and(|id| id.index() == position));
            self.info.action_profiles.push(info::ActionProfile {
                preamble: self.names.get(Kind::Profile, &profile.name),
                table_ids: users.map(|table| self.names.id(Kind::Table, &table.name)).collect(),
                with_selector: profile.has_selector,
                size: profile.size.into(),
                max_group_size: 0,
            });
        }
    }

    fn counters(&mut self) {
        for counter in &self.interface.counters {
            let unit = match counter.unit {
                CounterUnit::Packets => info::counter_spec::Unit::Packets,
                CounterUnit::Bytes => info::counter_spec::Unit::Bytes,
                CounterUnit::PacketsAndBytes => info::counter_spec::Unit::Both,
            };
            let spec = Some(info::CounterSpec { unit: unit.into() });

            match &counter.cells {
                Cells::Indexed { size, index } => {
                    let preamble = self.names.get(Kind::Counter, &counter.name);
                    let index_type_name = self.type_name(index);
                    self.info.counters.push(info::Counter {
                        preamble,
                        spec,
                        size: (*size).into(),
                        index_type_name,
                    });
                }
                Cells::Direct(table) => {
                    let preamble = self.names.get(Kind::DirectCounter, &counter.name);
                    let direct_table_id = self.table_id(*table);
                    self.info.direct_counters.push(info::DirectCounter { preamble, spec, direct_table_id });
                }
            }
        }
    }

    fn meters(&mut self) {
        for meter in &self.interface.meters {
            let unit = match meter.unit {
                MeterUnit::Packets => info::meter_spec::Unit::Packets,
                MeterUnit::Bytes => info::meter_spec::Unit::Bytes,
            };
            let spec = Some(info::MeterSpec { unit: unit.into() });

            match &meter.cells {
                Cells::Indexed { size, index } => {
                    let preamble = self.names.get(Kind::Meter, &meter.name);
                    let index_type_name = self.type_name(index);
                    self.info.meters.push(info::Meter {
                        preamble,
                        spec,
                        size: (*size).into(),
                        index_type_name,
                    });
                }
                Cells::Direct(table) => {
                    let preamble = self.names.get(Kind::DirectMeter, &meter.name);
                    let direct_table_id = self.table_id(*table);
                    self.info.direct_meters.push(info::DirectMeter { preamble, spec, direct_table_id });
                }
            }
        }
    }

    fn registers(&mut self) {
        for register in &self.interface.registers {
            let register = info::Register {
                preamble: self.names.get(Kind::Register, &register.name),
                type_spec: Some(self.data_type(&register.name, &register.fields)),
                size: register.size as i32,
                index_type_name: self.type_name(&register.index),
            };
            self.info.registers.push(register);
        }
    }

    /// Digests that carry log lines are left out, since they are not for controllers.
    fn digests(&mut self) {
        for digest in self.interface.digests.iter().filter(|digest| digest.log_format.is_none()) {
            let preamble = self.names.get(Kind::Digest, &digest.name);
            let type_spec = Some(self.data_type(&digest.name, &digest.fields));
            self.info.digests.push(info::Digest { preamble, type_spec });
        }
    }

    fn controller_headers(&mut self) {
        for header in &self.interface.controller_headers {
            let field = |(id, field): (u32, &Field)| info::controller_packet_metadata::Metadata {
                id,
                name: field.name.clone(),
                bitwidth: field.width as i32,
                type_name: self.type_name(field),
                annotations: Vec::new(),
            };
            let metadata = (1..).zip(&header.fields).map(field).collect();

            let annotations = vec![format!("@controller_header(\"{}\")", header.name)];
            let preamble = self
                .names
                .get(Kind::ControllerHeader, &header.name)
                .map(|it| info::Preamble { annotations, ..it });
            self.info.controller_packet_metadata.push(info::ControllerPacketMetadata { preamble, metadata });
        }
    }

    fn table_id(&self, table: TableId) -> u32 {
        self.names.id(Kind::Table, &self.interface.tables[table.index()].name)
    }

    /// The type of a register or a digest: a scalar, or a flat struct called `{owner}_t`.
    fn data_type(&mut self, owner: &str, fields: &[Field]) -> P4DataTypeSpec {
        if let [scalar] = fields
            && scalar.name.is_empty()
        {
            return plain_type(scalar);
        }

        let member = |it: &Field| info::p4_struct_type_spec::Member {
            name: it.name.clone(),
            type_spec: Some(plain_type(it)),
        };
        let name = format!("{owner}_t");
        let members = fields.iter().map(member).collect();
        self.types.structs.insert(name.clone(), info::P4StructTypeSpec { members });
        P4DataTypeSpec { type_spec: Some(TypeSpec::Struct(P4NamedType { name })) }
    }

    /// Declares the field's P4 `type`, if it has one, and returns a reference to it.
    fn type_name(&mut self, field: &Field) -> Option<P4NamedType> {
        let name = field.type_name.clone().filter(|_| field.kind == FieldKind::Unsigned)?;
        let representation = Some(info::p4_new_type_spec::Representation::OriginalType(plain_type(field)));
        self.types.new_types.insert(name.clone(), info::P4NewTypeSpec { representation });
        Some(P4NamedType { name })
    }
}

fn plain_type(field: &Field) -> P4DataTypeSpec {
    let bitwidth = field.width as i32;
    let bits = |spec| TypeSpec::Bitstring(info::P4BitstringLikeTypeSpec { type_spec: Some(spec) });
    let type_spec = match field.kind {
        FieldKind::Bool => TypeSpec::Bool(info::P4BoolType {}),
        FieldKind::Signed => bits(bitstring::TypeSpec::Int(info::P4IntTypeSpec { bitwidth })),
        FieldKind::Unsigned | FieldKind::Enum(_) => {
            bits(bitstring::TypeSpec::Bit(info::P4BitTypeSpec { bitwidth }))
        }
    };
    P4DataTypeSpec { type_spec: Some(type_spec) }
}

impl From<MatchKind> for MatchType {
    fn from(kind: MatchKind) -> Self {
        match kind {
            MatchKind::Exact => Self::Exact,
            MatchKind::Lpm => Self::Lpm,
            MatchKind::Ternary => Self::Ternary,
            MatchKind::Optional => Self::Optional,
            MatchKind::Range => Self::Range,
        }
    }
}
