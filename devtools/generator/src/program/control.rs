//! Controls, with their tables, actions and externs.

use super::layout::Place;
use super::writer::{Writer, braces};
use super::{Architecture, Shape};

const MAX_TABLES: u32 = 3;
/// What the manual promises.
const MAX_KEY_BYTES: u32 = 200;
/// Indexes have two bits, so some are out of range.
const CELLS: u32 = 3;

/// The control being written. Statements add the declarations that they need.
pub struct Control {
    pub is_egress: bool,
    pub is_in_action: bool,
    declarations: Vec<String>,
    tables: u32,
    /// How many of the writer's places are in scope throughout the control.
    common_places: usize,
}

impl Control {
    pub fn may_apply_table(&self) -> bool {
        !self.is_in_action && self.tables < MAX_TABLES
    }
}

impl Writer<'_> {
    /// The body of a control that can read `inputs` and begins with `prologue`.
    pub fn control(&mut self, is_egress: bool, inputs: &[(&str, u32)], prologue: String) -> String {
        self.scoped(|writer| {
            writer.places.extend(inputs.iter().map(|&(text, width)| Place::read_only(text, width)));
            let common_places = writer.places.len();
            let mut control = Control {
                is_egress,
                is_in_action: false,
                declarations: Vec::new(),
                tables: 0,
                common_places,
            };

            let mut body = vec![prologue];
            body.extend(writer.shaped_statements(&mut control));
            let most = if is_egress { writer.size } else { 2 * writer.size + 1 };
            body.extend(writer.statements(&mut control, most, writer.size.min(2)));
            if writer.rng.one_in(2) {
                body.push(format!("if ({}) {{ {} }}", writer.condition(0), writer.forwarding(&control)));
            }

            control.declarations.push(format!("apply {}", braces(&body)));
            braces(&control.declarations)
        })
    }

    /// Declares a table, and gives its name and its actions' names.
    pub fn table(&mut self, control: &mut Control) -> (String, Vec<String>) {
        // A table is declared outside `apply`, where the local variables are not in scope.
        let locals = self.places.split_off(control.common_places);
        let name = self.fresh_name("t");
        control.tables += 1;

        let mut properties = Vec::new();
        let mut prologue = Vec::new();
        if self.rng.one_in(3) {
            let counter = self.fresh_name("direct");
            let (declaration, property) = self.architecture.direct_counter(&counter);
            control.declarations.push(declaration);
            properties.push(property);
            if self.architecture != Architecture::V1model {
                prologue.push(format!("{counter}.count();"));
            }
        }

        let mut calls = Vec::new();
        let actions = self.several(1, 3, |writer| {
            let (action, call) = writer.action(control, &prologue);
            calls.push(call);
            action
        });

        let (kinds, keys) = self.keys();
        let mut key_lines: Vec<String> = keys
            .iter()
            .zip(&kinds)
            .enumerate()
            .map(|(number, (key, kind))| format!("{}: {kind} @name(\"k{number}\");", key.text))
            .collect();

        let mut entries = None;
        match self.rng.in_range(0..=7) {
            0 => {
                let selector = self.fresh_name("selector");
                let (declaration, property) = self.architecture.selector(&selector);
                control.declarations.push(declaration);
                properties.push(property);
                key_lines.push(format!("{}: selector @name(\"flow\");", self.variable(16)));
            }
            1 | 2 => entries = Some(self.const_entries(&keys, &kinds, &calls)),
            _ => {}
        }

        properties.insert(0, format!("key = {}", braces(&key_lines)));
        properties.insert(1, format!("actions = {{ {}; NoAction; }}", actions.join("; ")));
        properties.extend(entries);
        if self.rng.one_in(2) {
            let qualifier = self.rng.pick(&["", "const "]);
            let call = self.rng.pick(&calls);
            properties.push(format!("{qualifier}default_action = {call};"));
        }
        properties.push(format!("size = {};", self.rng.pick(&[16, 16, 1024])));

        control.declarations.push(format!("table {name} {}", braces(&properties)));
        self.places.extend(locals);
        (name, actions)
    }

    fn keys(&mut self) -> (Vec<&'static str>, Vec<Place>) {
        if self.shape != Shape::WideTables {
            let kinds = self.match_kinds();
            let keys = kinds.iter().map(|_| self.key()).collect();
            return (kinds, keys);
        }

        let mut room = self.rng.in_range(MAX_KEY_BYTES / 4..=MAX_KEY_BYTES);
        let mut keys = Vec::new();
        loop {
            let key = self.key();
            let Some(left) = room.checked_sub(key.width.div_ceil(8)) else { break };
            room = left;
            keys.push(key);
        }

        let choices: &[&str] = self.rng.pick(&[&["exact"][..], &["ternary"], &["exact", "ternary", "range"]]);
        (keys.iter().map(|_| self.rng.pick(choices)).collect(), keys)
    }

    fn match_kinds(&mut self) -> Vec<&'static str> {
        match self.rng.in_range(0..=3) {
            0 => vec!["exact"; self.rng.in_range(1..=3) as usize],
            1 => [vec!["exact"; self.rng.in_range(0..=1) as usize], vec!["lpm"]].concat(),
            _ => (0..self.rng.in_range(1..=3))
                .map(|_| self.rng.pick(&["exact", "ternary", "ternary", "range", "optional"]))
                .collect(),
        }
    }

    fn key(&mut self) -> Place {
        let place = self.place();
        let width = if self.rng.one_in(3) { self.rng.in_range(1..=3) } else { place.width };
        Place::read_only(self.fit(&place, width), width)
    }

    /// Gives the action's name, and a call of it with constant arguments.
    fn action(&mut self, control: &mut Control, prologue: &[String]) -> (String, String) {
        let name = self.fresh_name("a");
        let params: Vec<Place> = (0..self.rng.in_range(0..=2))
            .map(|_| Place::read_only(self.fresh_name("p"), self.rng.width()))
            .collect();

        control.is_in_action = true;
        let body = self.scoped(|writer| {
            writer.places.extend(params.iter().cloned());
            let uses = params.iter().map(|param| writer.store(&param.text, param.width)).collect();
            [prologue.to_vec(), writer.shaped_edits(), uses, writer.statements(control, 2, 1)].concat()
        });
        control.is_in_action = false;

        let declared: Vec<_> =
            params.iter().map(|param| format!("{} {}", param.type_text(), param.text)).collect();
        control.declarations.push(format!("action {name}({}) {}", declared.join(", "), braces(&body)));

        let arguments: Vec<_> = params.iter().map(|param| self.constant(param.width)).collect();
        let call = format!("{name}({})", arguments.join(", "));
        (name, call)
    }

    fn const_entries(&mut self, keys: &[Place], kinds: &[&str], calls: &[String]) -> String {
        let mut keysets = self.several(1, 12, |writer| {
            let parts: Vec<_> =
                keys.iter().zip(kinds).map(|(key, kind)| writer.keyset(key.width, kind)).collect();
            parts.join(", ")
        });
        keysets.sort();
        keysets.dedup();

        let entries: Vec<_> =
            keysets.iter().map(|keyset| format!("({keyset}): {};", self.rng.pick(calls))).collect();
        format!("const entries = {}", braces(&entries))
    }

    /// The text is normalised, so that duplicates can be removed by comparing it.
    fn keyset(&mut self, width: u32, kind: &str) -> String {
        let value = self.rng.bits(width);
        let other = self.rng.bits(width);

        match kind {
            "lpm" => {
                let length = self.rng.in_range(1..=width);
                let mask = p4k_artifact::Value::ones(length).0 << (width - length);
                format!("{:#x} &&& {mask:#x}", value & &mask)
            }
            "ternary" => format!("{:#x} &&& {other:#x}", value & &other),
            "range" => format!("{:#x} .. {:#x}", (&value).min(&other), (&value).max(&other)),
            "optional" if self.rng.one_in(2) => "_".into(),
            _ => format!("{value:#x}"),
        }
    }

    /// Declares a counter, a meter, a hash or a register, and gives a statement that uses it.
    pub fn use_extern(&mut self, control: &mut Control) -> String {
        let is_v1model = self.architecture == Architecture::V1model;
        let prefix = self.architecture.prefix();

        let name = self.fresh_name("x");
        let index = format!("(bit<32>) {}", self.variable(2));
        let choice = self.rng.in_range(0..=4);
        let width = self.rng.width();
        let result = self.fresh_name("v");
        let algorithm = self.rng.pick(&["crc16", "crc32", "identity"]);

        let (declaration, width, usage) = match (choice, is_v1model) {
            (0, _) => {
                control.declarations.push(match is_v1model {
                    true => format!("counter({CELLS}, CounterType.packets_and_bytes) {name};"),
                    false => format!(
                        "Counter<bit<64>, bit<32>>({CELLS}, {prefix}_CounterType_t.PACKETS_AND_BYTES) {name};"
                    ),
                });
                return format!("{name}.count({index});");
            }
            (1, true) => (
                format!("meter({CELLS}, MeterType.bytes) {name};"),
                8,
                format!("{name}.execute_meter({index}, {result});"),
            ),
            (1, false) => (
                format!("Meter<bit<32>>({CELLS}, {prefix}_MeterType_t.BYTES) {name};"),
                1,
                format!("{result} = (bit<1>) ({name}.execute({index}) == {prefix}_MeterColor_t.YELLOW);"),
            ),
            (2, true) => {
                let data = self.words();
                let max = self.variable(16);
                let usage = format!("hash({result}, HashAlgorithm.{algorithm}, 32w7, {data}, {max});");
                (String::new(), 32, usage)
            }
            (2, false) => {
                let algorithm =
                    if prefix == "PNA" { "TARGET_DEFAULT".into() } else { algorithm.to_uppercase() };
                let declaration = format!("Hash<bit<32>>({prefix}_HashAlgorithm_t.{algorithm}) {name};");
                (declaration, 32, format!("{result} = {name}.get_hash({});", self.words()))
            }
            _ => {
                let write = format!("{name}.write({index}, {result} + {});", self.bits(width, 1));
                let (declaration, read) = match is_v1model {
                    true => (
                        format!("register<bit<{width}>>({CELLS}) {name};"),
                        format!("{name}.read({result}, {index});"),
                    ),
                    false => (
                        format!("Register<bit<{width}>, bit<32>>({CELLS}) {name};"),
                        format!("{result} = {name}.read({index});"),
                    ),
                };
                (declaration, width, format!("{}{{ {read} {write} }}", self.rng.pick(&["", "@atomic "])))
            }
        };

        control.declarations.push(declaration);
        braces(&[format!("bit<{width}> {result} = 0;"), usage, self.store(&result, width)])
    }
}
