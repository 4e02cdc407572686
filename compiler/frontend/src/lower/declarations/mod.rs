//! Records how the source declares each control-plane object, which P4Info is made from.
//!
//! It walks the instances from `main` once they have been lowered, and lists their objects in p4c's order: for each
//! block of the package, the top-level actions that it uses, and then its own declarations. A nested block's stand
//! where it is instantiated.

mod types;
mod uses;

use std::collections::{BTreeSet, HashSet};
use std::rc::Rc;

use p4k_artifact::TableId;
use p4k_artifact::declarations::{Annotation, Declarations, Member, Object, ObjectKind};
use p4k_artifact::interface::Architecture;

use self::types::TypeCopier;
pub(super) use self::uses::Uses;
use super::Lowerer;
use super::objects::{Extern, TableInstance};
use super::value::{Binding, BlockInstance, Frame, Value};
use crate::hir::{self, BlockMember, ExprKind, Routine};
use crate::source::Span;
use crate::types::{DeclId, Type};

/// The externs that a controller can reach even if the program never names them.
const CONTROLLED_EXTERNS: [&str; 11] = [
    "ActionProfile",
    "ActionSelector",
    "Counter",
    "Digest",
    "Meter",
    "Register",
    "action_profile",
    "action_selector",
    "counter",
    "meter",
    "register",
];

struct Recorder<'a, 'b> {
    lowerer: &'a mut Lowerer<'b>,
    declarations: Declarations,
    names: HashSet<(ObjectKind, String)>,
    ids: BTreeSet<u32>,
    /// Where the next top-level action goes in the list of objects.
    top_level_position: usize,
    /// The block of the package that is being walked.
    root: Option<Rc<hir::Block>>,
}

impl Lowerer<'_> {
    pub(super) fn record_declarations(&mut self, main: &hir::Instance, blocks: &[Rc<BlockInstance>]) {
        let declarations = Declarations { package: main.annotations.to_vec(), ..Declarations::default() };
        let mut recorder = Recorder {
            lowerer: self,
            declarations,
            names: HashSet::new(),
            ids: BTreeSet::new(),
            top_level_position: 0,
            root: None,
        };

        recorder.top_level_instances();
        for block in blocks {
            recorder.top_level_position = recorder.declarations.objects.len();
            recorder.root = Some(block.block.clone());
            recorder.block(block);
        }
        recorder.controller_headers(main.value.span);

        self.code.program.interface.declarations = Some(recorder.declarations.into());
    }
}

impl Recorder<'_, '_> {
    fn top_level_instances(&mut self) {
        let mut instances = Vec::from_iter(self.lowerer.checked.instances.values());
        instances.sort_by_key(|instance| instance.id);

        for instance in instances {
            let ty = &instance.value.ty;
            self.declarations.has_externs |= ty.object_kind() == Some(crate::syntax::ast::ObjectKind::Extern);

            let is_controlled = ty.nominal().is_some_and(|it| CONTROLLED_EXTERNS.contains(&&*it.name));
            let is_made = self.lowerer.globals.contains_key(&instance.id);
            if (is_controlled || is_made)
                && let Ok(Value::Extern(found)) = self.lowerer.global(instance.id, instance.value.span)
            {
                self.external(&found, ty, &instance.annotations, instance.value.span);
            }
        }
    }

    fn block(&mut self, instance: &BlockInstance) {
        let BlockInstance { block, frame, span } = instance;
        let mut uses = Uses::of(block);

        // A table's key may apply an earlier table, so later ones are looked at first.
        let mut listed = Vec::new();
        for member in block.members.iter().rev() {
            match member {
                BlockMember::Table(table) if uses.names.contains(&table.id) => {
                    table.keys.iter().for_each(|key| uses.expr(&key.value));
                    table.actions.iter().for_each(|it| uses.enter(&it.action));
                    listed.extend(table.actions.iter().rev().map(|it| it.action.clone()));
                }
                BlockMember::Instance(inner) if uses.names.contains(&inner.id) => uses.expr(&inner.value),
                _ => {}
            }
        }
        listed.reverse();

        let is_listed = |action: &Routine| listed.iter().any(|it| it.id == action.id);
        let called = uses.calls.iter().filter(|it| it.is_action);
        let (top_level, mut own): (Vec<_>, Vec<_>) =
            listed.iter().chain(called).partition(|it| it.is_top_level);
        own.sort_by_key(|action| action.id);
        let mut own = own.into_iter().peekable();

        for action in top_level {
            self.action(action, frame, is_listed(action));
        }
        for param in &block.constructor {
            if let Some(value) = bound(frame, param.id) {
                self.instance(value, &param.ty.substitute(&frame.types), &[], *span);
            }
        }
        for member in &block.members {
            let id = member_id(member);
            while let Some(action) = own.next_if(|action| action.id < id) {
                self.action(action, frame, is_listed(action));
            }
            self.member(member, frame, uses.names.contains(&id));
        }
        own.for_each(|action| self.action(action, frame, is_listed(action)));

        if self.lowerer.code.program.interface.architecture == Architecture::V1Model {
            self.declarations.has_externs |= uses.calls_extern_function && block.states.is_empty();
            uses.digests.iter().for_each(|ty| self.digest_call(&ty.substitute(&frame.types), *span));
        }
    }

    fn member(&mut self, member: &BlockMember, frame: &Frame, is_used: bool) {
        match (member, bound(frame, member_id(member))) {
            (_, Some(Value::Table(table))) if is_used => self.table(table, frame),
            (BlockMember::Instance(it), Some(value)) if is_used || matches!(value, Value::Extern(_)) => {
                self.instance(value, &it.value.ty.substitute(&frame.types), &it.annotations, it.value.span);
            }
            (BlockMember::ValueSet { element, annotations, size, .. }, Some(Value::Set(id))) if is_used => {
                self.value_set(*id, &element.substitute(&frame.types), annotations, size.span);
            }
            _ => {}
        }
    }

    fn instance(&mut self, value: &Value, ty: &Type, annotations: &[Annotation], span: Span) {
        match value {
            Value::Block(block) => self.block(block),
            Value::Extern(found) => self.external(found, ty, annotations, span),
            _ => {}
        }
    }

    fn external(&mut self, found: &Extern, ty: &Type, annotations: &[Annotation], span: Span) {
        self.declarations.has_externs = true;

        let interface = &self.lowerer.code.program.interface;
        let args = ty.args();
        let (kind, name, data, index) = match found {
            Extern::Counter(id) => {
                (ObjectKind::Counter, &interface.counters[id.index()].name, None, args.last())
            }
            Extern::Meter(id) => (ObjectKind::Meter, &interface.meters[id.index()].name, None, args.first()),
            Extern::Register(id) => {
                (ObjectKind::Register, &interface.registers[id.index()].name, args.first(), args.get(1))
            }
            Extern::Digest(id) => {
                (ObjectKind::Digest, &interface.digests[id.index()].name, args.first(), None)
            }
            Extern::Profile(id, _) => (ObjectKind::Profile, &interface.profiles[id.index()].name, None, None),
            Extern::DirectCounter(direct) => (ObjectKind::DirectCounter, &direct.name, None, None),
            Extern::DirectMeter(direct) => (ObjectKind::DirectMeter, &direct.name, None, None),
            // p4k offers these as tables.
            Extern::KeyedRegister { table, .. } | Extern::Map { table, .. } => {
                let object =
                    Object::new(ObjectKind::Table, &interface.tables[table.index()].name, annotations);
                return self.add(object, span);
            }
            _ => return,
        };

        let mut object = Object::new(kind, name, annotations);
        object.data = data.map(|ty| self.types().copy(ty));
        object.index = index.map(|ty| self.types().copy(ty));
        self.add(object, span);
    }

    fn table(&mut self, instance: &TableInstance, frame: &Frame) {
        let written = &instance.written;
        let table = self.lowerer.code.program.interface.tables[instance.id.index()].clone();
        let mut object = Object::new(ObjectKind::Table, &table.name, &written.annotations);
        object.mutable_entries.clone_from(&instance.mutable_entries);

        let mut kinds = table.keys.iter().map(|key| key.kind);
        for key in &written.keys {
            let ty = key.value.ty.substitute(&frame.types);
            let name = key_name(key);
            let is_matched = !key.is_selector() && ty.leaf_count() > 0;

            let ty = self.types().copy(if is_matched { &ty } else { ty.representation() });
            let match_kind = if is_matched { kinds.next() } else { None };
            object.members.push(Member { match_kind, ..Member::new(name, ty, &key.annotations) });
        }

        let annotations = written.actions.iter().map(|listed| listed.annotations.to_vec());
        object.actions = instance.action_names.iter().cloned().zip(annotations).collect();
        self.add(object, written.span);

        // A profile may be constructed in the property that names it.
        let property = written.properties.iter().find(|it| it.name.name.ends_with("implementation"));
        if let Some((property, id)) = property.zip(table.profile) {
            let name = &self.lowerer.code.program.interface.profiles[id.index()].name;
            let mut profile = Object::new(ObjectKind::Profile, name, &property.annotations);
            profile.other_name = types::annotated_name(&property.annotations).map(str::to_owned);
            self.add(profile, property.value.span);
        }
    }

    /// The control plane supplies no parameters to an action that is only called.
    fn action(&mut self, action: &Routine, frame: &Frame, is_listed: bool) {
        let name = frame.qualify(&action.external_name);
        let mut object = Object::new(ObjectKind::Action, name, &action.annotations);

        for param in action.signature.data_params().filter(|_| is_listed) {
            let ty = self.types().copy(&param.ty.substitute(&frame.types));
            let name = param.external_name.trim_start_matches('.');
            object.members.push(Member::new(name, ty, &param.annotations));
        }

        let is_same = |it: &&mut Object| it.kind == object.kind && it.name == object.name;
        if is_listed && let Some(earlier) = self.declarations.objects.iter_mut().find(is_same) {
            earlier.members = object.members;
            return;
        }

        let count = self.declarations.objects.len();
        self.add(object, action.signature.name.span);
        if action.is_top_level && self.declarations.objects.len() > count {
            self.declarations.objects[self.top_level_position..].rotate_right(1);
            self.top_level_position += 1;
        }
    }

    fn value_set(&mut self, id: TableId, element: &Type, annotations: &[Annotation], span: Span) {
        let name = &self.lowerer.code.program.interface.tables[id.index()].name;
        let mut object = Object::new(ObjectKind::ValueSet, name, annotations);
        if let Type::Record(record) = element {
            object.members = self.types().flat_fields(record);
        }
        self.add(object, span);
    }

    /// v1model's digests have no instances. Each is named after the struct that it sends.
    fn digest_call(&mut self, ty: &Type, span: Span) {
        let id = self.lowerer.digest_for(ty);
        let name = &self.lowerer.code.program.interface.digests[id.index()].name;

        let mut object = Object::new(ObjectKind::Digest, name, &[]);
        object.data = Some(self.types().copy(ty));
        object.other_name = ty.nominal().map(|it| self.types().name(ty, it)).filter(|it| *it != object.name);
        self.add(object, span);
    }

    fn controller_headers(&mut self, span: Span) {
        for (_, ty) in &self.lowerer.checked.controller_headers {
            let Type::Record(record) = ty else { continue };

            let mut types = self.types();
            let name = types.name(ty, &record.nominal);
            let mut object =
                Object::new(ObjectKind::ControllerHeader, name, types.annotations(&record.nominal));
            object.members = types.flat_fields(record);
            self.add(object, span);
        }
    }

    /// Adds an object unless it is known, and warns of each `@id` that cannot be honoured.
    fn add(&mut self, mut object: Object, span: Span) {
        if !self.names.insert((object.kind, object.name.clone())) {
            return;
        }

        // p4c names a block of the package after its type, whatever its `@name`.
        if let Some(root) = self.root.as_ref().filter(|root| root.name != root.external_name)
            && let Some(rest) = object.name.strip_prefix(&format!("{}.", root.external_name))
        {
            object.other_name.get_or_insert(format!("{}.{rest}", root.name));
        }

        let mut check = |name: &str, annotations, is_free: bool| {
            if Annotation::find(annotations, "id").is_some() && !is_free {
                let why = format!("the `@id` of `{name}` is ignored, because it is taken or is no valid id");
                self.lowerer.problems.warn(span, why);
            }
        };
        check(&object.name, &object.annotations, object.wanted_id().is_some_and(|id| self.ids.insert(id)));

        let mut ids = BTreeSet::new();
        for member in &object.members {
            check(&member.name, &member.annotations, member.wanted_id().is_some_and(|id| ids.insert(id)));
        }
        self.declarations.objects.push(object);
    }

    fn types(&mut self) -> TypeCopier<'_> {
        TypeCopier { checked: self.lowerer.checked, declarations: &mut self.declarations }
    }
}

/// The key's name, in which each field that has a `@name` stands under that.
fn key_name(key: &hir::Key) -> String {
    let name = key.external_name.as_deref().unwrap_or_default().trim_start_matches('.');
    if Annotation::find(&key.annotations, "name").is_some() {
        return name.to_owned();
    }

    let mut fields = Vec::new();
    let mut part = &key.value;
    while let Some(&whole) = part.kind.operands().first() {
        if let (ExprKind::Component(_, position), Type::Record(record)) = (&part.kind, &whole.ty) {
            fields.push(&record.fields[*position]);
        }
        part = whole;
    }

    let mut words = name.split('.');
    let mut renamed = words.next().unwrap_or_default().to_owned();
    for word in words {
        let field = fields.pop().filter(|field| word.starts_with(&*field.name));
        let annotated = field.and_then(|it| Some((Annotation::find(&it.annotations, "name")?.text(0)?, it)));
        renamed = match annotated {
            Some((new, field)) => match (new.strip_prefix('.'), &word[field.name.len()..]) {
                (Some(absolute), rest) => format!("{absolute}{rest}"),
                (None, rest) => format!("{renamed}.{new}{rest}"),
            },
            None => format!("{renamed}.{word}"),
        };
    }
    renamed
}

fn bound(frame: &Frame, id: DeclId) -> Option<&Value> {
    if let Binding::Value(value) = frame.bindings.get(&id)? { Some(value) } else { None }
}

fn member_id(member: &BlockMember) -> DeclId {
    match member {
        BlockMember::Constant(id, _) | BlockMember::ValueSet { id, .. } => *id,
        BlockMember::Instance(instance) => instance.id,
        BlockMember::Table(table) => table.id,
    }
}
