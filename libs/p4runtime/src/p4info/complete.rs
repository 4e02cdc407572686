//! Derives from an interface what its declarations do not say.
//!
//! An artifact of an earlier release has no declarations at all. In any other they leave out what P4Runtime has no
//! words for: the keys and the action of a `Map`, and the fields of a parameter that is a struct.

use p4k_artifact::Interface;
use p4k_artifact::declarations::{
    Annotation, Declarations, Member, Object, ObjectKind, Type, TypeDefinition,
};
use p4k_artifact::interface::{Action, ActionScope, Cells, Field, FieldKind, Table, TableRole};

pub fn complete(interface: &Interface) -> Declarations {
    let mut all = interface.declarations.as_deref().cloned().unwrap_or_else(|| bare(interface));

    for (position, table) in interface.tables.iter().enumerate() {
        if table.role == TableRole::ValueSet {
            complete_members(
                &mut all,
                ObjectKind::ValueSet,
                &table.name,
                table.keys.iter().map(|it| &it.field),
            );
        } else if all.object(ObjectKind::Table, &table.name).is_some() {
            complete_table(&mut all, table);
            for (kind, name) in direct_resources(interface, position) {
                object(&mut all, kind, name);
            }
        }
    }
    all
}

/// The counters and meters of the table at this position.
pub fn direct_resources(interface: &Interface, table: usize) -> impl Iterator<Item = (ObjectKind, &str)> {
    let counters = interface.counters.iter().map(|it| (ObjectKind::DirectCounter, &it.name, &it.cells));
    let meters = interface.meters.iter().map(|it| (ObjectKind::DirectMeter, &it.name, &it.cells));
    let is_its = move |cells: &Cells| matches!(cells, Cells::Direct(id) if id.index() == table);
    counters.chain(meters).filter(move |(.., cells)| is_its(cells)).map(|(kind, name, _)| (kind, &**name))
}

fn complete_table(all: &mut Declarations, table: &Table) {
    let key =
        |key: &p4k_artifact::interface::Key| Member { match_kind: Some(key.kind), ..member(all, &key.field) };
    let keys = Vec::from_iter(table.keys.iter().map(key));

    let declared = object(all, ObjectKind::Table, &table.name);
    if declared.members.is_empty() {
        declared.members = keys;
    }
    if declared.actions.is_empty() {
        declared.actions = table.actions.iter().map(|it| (it.name.clone(), scope_annotations(it))).collect();
    }

    let listed = declared.actions.clone();
    for action in table.actions.iter().filter(|it| listed.iter().any(|(name, _)| *name == it.name)) {
        object(all, ObjectKind::Action, &action.name);
        complete_members(all, ObjectKind::Action, &action.name, action.params.iter());
    }
}

/// Replaces an object's members with `fields`, unless they are all scalars, one for each field.
fn complete_members<'a>(
    all: &mut Declarations,
    kind: ObjectKind,
    name: &str,
    fields: impl ExactSizeIterator<Item = &'a Field>,
) {
    let Some(declared) = all.object(kind, name) else { return };
    let is_scalar = |member: &Member| match &member.ty {
        Type::Named(name) => !matches!(
            all.types.get(name),
            Some(TypeDefinition::Struct(_) | TypeDefinition::Header(_) | TypeDefinition::Union(_))
        ),
        other => !matches!(other, Type::Tuple(_) | Type::Stack(..) | Type::Varbit(_)),
    };

    if declared.members.len() != fields.len() || !declared.members.iter().all(is_scalar) {
        let members = fields.map(|field| member(all, field)).collect();
        object(all, kind, name).members = members;
    }
}

fn scope_annotations(action: &Action) -> Vec<Annotation> {
    let name = match action.scope {
        ActionScope::Any => return Vec::new(),
        ActionScope::TableOnly => "tableonly",
        ActionScope::DefaultOnly => "defaultonly",
    };
    vec![Annotation { name: name.into(), ..Annotation::default() }]
}

fn bare(interface: &Interface) -> Declarations {
    let mut all = Declarations { has_externs: true, ..Declarations::default() };
    for table in &interface.tables {
        let kind = if table.role == TableRole::ValueSet { ObjectKind::ValueSet } else { ObjectKind::Table };
        object(&mut all, kind, &table.name);
    }
    for profile in &interface.profiles {
        object(&mut all, ObjectKind::Profile, &profile.name);
    }

    let counters = interface.counters.iter().map(|it| (ObjectKind::Counter, &it.name, &it.cells));
    let meters = interface.meters.iter().map(|it| (ObjectKind::Meter, &it.name, &it.cells));
    for (kind, name, cells) in counters.chain(meters) {
        if let Cells::Indexed { index, .. } = cells {
            object(&mut all, kind, name).index = Some(field_type(&mut all, index));
        }
    }

    for it in &interface.registers {
        object(&mut all, ObjectKind::Register, &it.name).index = Some(field_type(&mut all, &it.index));
        object(&mut all, ObjectKind::Register, &it.name).data =
            Some(data_type(&mut all, &it.name, &it.fields));
    }
    // Digests that carry log lines are not for controllers.
    for it in interface.digests.iter().filter(|digest| digest.log_format.is_none()) {
        object(&mut all, ObjectKind::Digest, &it.name).data = Some(data_type(&mut all, &it.name, &it.fields));
    }

    for header in &interface.controller_headers {
        let annotation = Annotation {
            name: "controller_header".into(),
            body: format!("\"{}\"", header.name),
            ..Annotation::default()
        };
        object(&mut all, ObjectKind::ControllerHeader, &header.name).annotations = vec![annotation];
        complete_members(&mut all, ObjectKind::ControllerHeader, &header.name, header.fields.iter());
    }
    all
}

/// Adds the object if it is missing.
fn object<'a>(all: &'a mut Declarations, kind: ObjectKind, name: &str) -> &'a mut Object {
    let position =
        all.objects.iter().position(|it| it.kind == kind && it.name == name).unwrap_or_else(|| {
            all.objects.push(Object::new(kind, name, &[]));
            all.objects.len() - 1
        });
    &mut all.objects[position]
}

/// A scalar, or a flat struct called `{owner}_t`.
fn data_type(all: &mut Declarations, owner: &str, fields: &[Field]) -> Type {
    if let [scalar] = fields
        && scalar.name.is_empty()
    {
        return plain_type(scalar);
    }

    let name = format!("{owner}_t");
    let members = fields.iter().map(|field| Member::new(&field.name, plain_type(field), &[]));
    all.types.insert(name.clone(), TypeDefinition::Struct(members.collect()));
    Type::Named(name)
}

fn member(all: &mut Declarations, field: &Field) -> Member {
    Member::new(&field.name, field_type(all, field), &[])
}

fn field_type(all: &mut Declarations, field: &Field) -> Type {
    let base = plain_type(field);
    let Some(name) = field.type_name.clone().filter(|_| field.kind == FieldKind::Unsigned) else {
        return base;
    };

    all.types.entry(name.clone()).or_insert(TypeDefinition::New { base, annotations: Vec::new() });
    Type::Named(name)
}

fn plain_type(field: &Field) -> Type {
    match field.kind {
        FieldKind::Bool => Type::Bool,
        FieldKind::Signed => Type::Int(field.width),
        FieldKind::Unsigned | FieldKind::Enum(_) => Type::Bit(field.width),
    }
}
