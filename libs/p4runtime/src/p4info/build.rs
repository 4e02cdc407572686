//! Describes an interface as a P4Info, in the way that p4c does.

use p4k_artifact::Interface;
use p4k_artifact::declarations::{
    Annotation, Declarations, Member, Object, ObjectKind, Type, TypeDefinition,
};
use p4k_artifact::interface::{Architecture, CounterUnit, MatchKind, MeterUnit, Table};
use p4k_artifact::state::ActionCall;

use super::annotations::{self, documentation, structured, unstructured};
use super::complete::{complete, direct_resources};
use super::ids::{ObjectIds, member_ids};
use super::types::Types;
use crate::bytes;
use crate::info::action_profile::{SelectorSizeSemantics, SumOfMembers, SumOfWeights};
use crate::info::action_ref::Scope;
use crate::info::match_field::{Match, MatchType};
use crate::info::{self, P4Info, P4NamedType, Preamble};
use crate::schema::cell_count;

struct P4InfoBuilder<'a> {
    interface: &'a Interface,
    declarations: &'a Declarations,
    ids: ObjectIds<'a>,
    types: Types<'a>,
    info: P4Info,
}

pub fn build(interface: &Interface) -> P4Info {
    let declarations = &complete(interface);
    let ids = ObjectIds::new(&declarations.objects);
    let types = Types::new(declarations);
    let mut builder = P4InfoBuilder { interface, declarations, ids, types, info: P4Info::default() };

    for object in &declarations.objects {
        builder.object(object);
    }

    let arch = match interface.architecture {
        Architecture::Psa => "psa",
        Architecture::V1Model => "v1model",
        Architecture::Pna => "pna",
    };

    // p4c has a `type_info`, if only an empty one, once it has met anything that can have a type.
    let has_members = |it: &Object| it.kind != ObjectKind::ValueSet && !it.members.is_empty();
    let has_types = declarations.has_externs
        || !builder.info.tables.is_empty()
        || declarations.objects.iter().any(has_members);
    let type_info = Some(builder.types.info).filter(|types| has_types || *types != Default::default());

    P4Info { pkg_info: Some(annotations::package(&declarations.package, arch)), type_info, ..builder.info }
}

impl<'a> P4InfoBuilder<'a> {
    /// Returns `None` for an object that the interface lacks.
    fn object(&mut self, object: &'a Object) -> Option<()> {
        let interface = self.interface;
        let name = &object.name;
        let preamble = self.preamble(object, &[]);

        match object.kind {
            ObjectKind::Table => self.table(object)?,
            ObjectKind::ValueSet => self.value_set(object)?,
            ObjectKind::Action => self.action(object),
            ObjectKind::Profile => self.profile(object)?,
            ObjectKind::ControllerHeader => self.controller_header(object)?,
            // These are listed with their tables.
            ObjectKind::DirectCounter | ObjectKind::DirectMeter => {}
            ObjectKind::Counter => {
                let counter = interface.counters.iter().find(|it| it.name == *name)?;
                let size = cell_count(&counter.cells).into();
                let index_type_name = self.index_type_name(object);
                let spec = counter_spec(counter.unit);
                self.info.counters.push(info::Counter { preamble, spec, size, index_type_name });
            }
            ObjectKind::Meter => {
                let meter = interface.meters.iter().find(|it| it.name == *name)?;
                let size = cell_count(&meter.cells).into();
                let index_type_name = self.index_type_name(object);
                self.info.meters.push(info::Meter {
                    preamble,
                    spec: meter_spec(meter.unit),
                    size,
                    index_type_name,
                });
            }
            ObjectKind::Register => {
                let size = interface.registers.iter().find(|it| it.name == *name)?.size as i32;
                let type_spec = Some(self.types.spec(object.data.as_ref()?));
                let index_type_name = self.index_type_name(object);
                self.info.registers.push(info::Register { preamble, type_spec, size, index_type_name });
            }
            ObjectKind::Digest => {
                let type_spec = Some(self.types.spec(object.data.as_ref()?));
                self.info.digests.push(info::Digest { preamble, type_spec });
            }
        }
        Some(())
    }

    fn table(&mut self, object: &'a Object) -> Option<()> {
        let interface = self.interface;
        let position = interface.tables.iter().position(|it| it.name == object.name)?;
        let table = &interface.tables[position];

        let keys = member_ids(&object.members).into_iter().zip(&object.members);
        let match_fields = keys.filter_map(|(id, key)| Some(self.key(id, key, key.match_kind?))).collect();
        let default = table.default_action.as_ref().and_then(|call| self.action_call(table, call));
        let constant = default.as_ref().filter(|_| table.default_is_const);
        let profile = table.profile.map(|id| &interface.profiles[id.index()].name);

        let table_id = self.ids.get(ObjectKind::Table, &table.name);
        let direct = direct_resources(interface, position);
        let direct_resource_ids =
            direct.filter_map(|(kind, name)| self.direct(kind, name, table_id)).collect();

        self.info.tables.push(info::Table {
            preamble: self.preamble(object, &[]),
            match_fields,
            action_refs: object
                .actions
                .iter()
                .map(|(name, written)| self.action_ref(name, written))
                .collect(),
            const_default_action_id: constant.map_or(0, |call| call.action_id),
            initial_default_action: default,
            implementation_id: profile.map_or(0, |name| self.ids.get(ObjectKind::Profile, name)),
            direct_resource_ids,
            size: table.size.into(),
            idle_timeout_behavior: table.tracks_idle_time.into(),
            is_const_table: table.entries_are_const,
            has_initial_entries: !table.entries.is_empty(),
        });
        Some(())
    }

    fn action_ref(&self, name: &str, written: &[Annotation]) -> info::ActionRef {
        let scope = match ["tableonly", "defaultonly"].map(|name| Annotation::find(written, name)) {
            [Some(_), _] => Scope::TableOnly,
            [_, Some(_)] => Scope::DefaultOnly,
            _ => Scope::TableAndDefault,
        };

        info::ActionRef {
            id: self.ids.get(ObjectKind::Action, name),
            scope: scope.into(),
            annotations: unstructured(written, &[]),
            structured_annotations: structured(written),
        }
    }

    fn action_call(&self, table: &Table, call: &ActionCall) -> Option<info::TableActionCall> {
        let action = &table.actions[call.action.index()];
        let ids = member_ids(&self.declarations.object(ObjectKind::Action, &action.name)?.members);

        let mut arguments = Vec::new();
        for ((param_id, value), field) in ids.into_iter().zip(&call.params).zip(&action.params) {
            let value = bytes::encode_padded(value, field.width);
            arguments.push(info::table_action_call::Argument { param_id, value });
        }
        Some(info::TableActionCall { action_id: self.ids.get(ObjectKind::Action, &action.name), arguments })
    }

    /// Lists a direct counter or meter, and returns its id.
    fn direct(&mut self, kind: ObjectKind, name: &str, direct_table_id: u32) -> Option<u32> {
        let preamble = self.preamble(self.declarations.object(kind, name)?, &[]);
        if kind == ObjectKind::DirectCounter {
            let spec = counter_spec(self.interface.counters.iter().find(|it| it.name == name)?.unit);
            self.info.direct_counters.push(info::DirectCounter { preamble, spec, direct_table_id });
        } else {
            let spec = meter_spec(self.interface.meters.iter().find(|it| it.name == name)?.unit);
            self.info.direct_meters.push(info::DirectMeter { preamble, spec, direct_table_id });
        }
        Some(self.ids.get(kind, name))
    }

    /// A field is described as exact unless it has a `@match`, although p4k accepts masks for all.
    fn value_set(&mut self, object: &'a Object) -> Option<()> {
        let table = self.interface.tables.iter().find(|it| it.name == object.name)?;
        let key = |(id, member): (u32, &'a Member)| {
            let kind = match Annotation::find(&member.annotations, "match").and_then(|it| it.text(0)) {
                Some("ternary") => MatchKind::Ternary,
                Some("lpm") => MatchKind::Lpm,
                Some("optional") => MatchKind::Optional,
                Some("range") => MatchKind::Range,
                _ => MatchKind::Exact,
            };
            let annotations = unstructured(&member.annotations, &["match"]);
            info::MatchField { annotations, ..self.key(id, member, kind) }
        };

        let mut keys = Vec::from_iter(member_ids(&object.members).into_iter().zip(&object.members).map(key));
        if let [scalar] = &mut keys[..]
            && scalar.name == "value"
        {
            scalar.name.clear();
        }

        let preamble = self.preamble(object, &[]);
        self.info.value_sets.push(info::ValueSet { preamble, r#match: keys, size: table.size as i32 });
        Some(())
    }

    fn key(&mut self, id: u32, key: &'a Member, kind: MatchKind) -> info::MatchField {
        info::MatchField {
            id,
            name: key.name.clone(),
            bitwidth: self.types.width(&key.ty),
            r#match: Some(Match::MatchType(MatchType::from(kind).into())),
            type_name: self.types.new_type_name(&key.ty),
            annotations: unstructured(&key.annotations, &[]),
            structured_annotations: structured(&key.annotations),
            doc: documentation(&key.annotations),
        }
    }

    fn action(&mut self, object: &'a Object) {
        let param = |(id, param): (u32, &'a Member)| {
            let new_type = self.types.new_type_name(&param.ty);
            // A member of an `enum` with no width is given by name.
            let (bitwidth, type_name) = match (&param.ty, self.types.definition(&param.ty)) {
                (Type::Named(name), Some(TypeDefinition::Enum(_))) => {
                    (0, Some(P4NamedType { name: name.clone() }))
                }
                _ => (self.types.width(&param.ty), new_type),
            };

            info::action::Param {
                id,
                name: param.name.clone(),
                bitwidth,
                type_name,
                annotations: unstructured(&param.annotations, &[]),
                structured_annotations: structured(&param.annotations),
                doc: documentation(&param.annotations),
            }
        };

        let params = member_ids(&object.members).into_iter().zip(&object.members).map(param).collect();
        if Annotation::find(&object.annotations, "hidden").is_none() || self.is_listed(&object.name) {
            self.info.actions.push(info::Action { preamble: self.preamble(object, &[]), params });
        }
    }

    fn is_listed(&self, action: &str) -> bool {
        self.declarations.objects.iter().flat_map(|table| &table.actions).any(|(name, _)| name == action)
    }

    fn profile(&mut self, object: &Object) -> Option<()> {
        let position = self.interface.profiles.iter().position(|it| it.name == object.name)?;
        let profile = &self.interface.profiles[position];

        let users =
            self.interface.tables.iter().filter(|it| it.profile.is_some_and(|id| id.index() == position));
        let mut users = Vec::from_iter(users.map(|table| &table.name));
        users.sort();
        let table_ids = users.iter().map(|name| self.ids.get(ObjectKind::Table, name)).filter(|id| *id != 0);

        let limits = if profile.has_selector { &object.annotations[..] } else { &[] };
        let semantics = Annotation::find(limits, "selector_size_semantics").and_then(|it| it.text(0));
        let selector_size_semantics = match semantics.map(str::to_ascii_lowercase).as_deref() {
            Some("sum_of_weights") => Some(SelectorSizeSemantics::SumOfWeights(SumOfWeights {})),
            Some("sum_of_members") => {
                let max_member_weight = annotations::number(limits, "max_member_weight");
                Some(SelectorSizeSemantics::SumOfMembers(SumOfMembers { max_member_weight }))
            }
            _ => None,
        };

        self.info.action_profiles.push(info::ActionProfile {
            preamble: self
                .preamble(object, &["max_group_size", "selector_size_semantics", "max_member_weight"]),
            table_ids: table_ids.collect(),
            with_selector: profile.has_selector,
            size: profile.size.into(),
            max_group_size: annotations::number(limits, "max_group_size"),
            selector_size_semantics,
        });
        Some(())
    }

    /// Its id is that of its type, but it is named `packet_in` or `packet_out`.
    fn controller_header(&mut self, object: &'a Object) -> Option<()> {
        let field = |(id, field): (u32, &'a Member)| info::controller_packet_metadata::Metadata {
            id,
            name: field.name.clone(),
            bitwidth: self.types.width(&field.ty),
            type_name: self.types.new_type_name(&field.ty),
            annotations: unstructured(&field.annotations, &[]),
            structured_annotations: structured(&field.annotations),
        };
        let metadata = member_ids(&object.members).into_iter().zip(&object.members).map(field).collect();

        let name =
            Annotation::find(&object.annotations, "controller_header")?.text(0).unwrap_or(&object.name);
        let preamble = Preamble { name: name.into(), alias: name.into(), ..self.preamble(object, &[])? };
        let header = info::ControllerPacketMetadata { preamble: Some(preamble), metadata };
        self.info.controller_packet_metadata.push(header);
        Some(())
    }

    /// p4c names the type of an index only in PSA and PNA.
    fn index_type_name(&mut self, object: &'a Object) -> Option<P4NamedType> {
        let index = object.index.as_ref().filter(|_| self.interface.architecture != Architecture::V1Model);
        self.types.new_type_name(index?)
    }

    fn preamble(&self, object: &Object, interpreted: &[&str]) -> Option<Preamble> {
        Some(Preamble {
            id: self.ids.get(object.kind, &object.name),
            name: object.published_name().into(),
            alias: self.ids.alias(object).into(),
            annotations: unstructured(&object.annotations, interpreted),
            structured_annotations: structured(&object.annotations),
            doc: documentation(&object.annotations),
        })
    }
}

fn counter_spec(unit: CounterUnit) -> Option<info::CounterSpec> {
    let unit = match unit {
        CounterUnit::Packets => info::counter_spec::Unit::Packets,
        CounterUnit::Bytes => info::counter_spec::Unit::Bytes,
        CounterUnit::PacketsAndBytes => info::counter_spec::Unit::Both,
    };
    Some(info::CounterSpec { unit: unit.into() })
}

fn meter_spec(unit: MeterUnit) -> Option<info::MeterSpec> {
    Some(info::MeterSpec { unit: info::meter_spec::Unit::from(unit).into() })
}

impl From<MeterUnit> for info::meter_spec::Unit {
    fn from(unit: MeterUnit) -> Self {
        match unit {
            MeterUnit::Packets => Self::Packets,
            MeterUnit::Bytes => Self::Bytes,
        }
    }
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
