//! Controls, with their tables, actions and externs.

use super::{Architecture, Place, Writer, braces};

const MAX_TABLES: u32 = 3;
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
            let most = if is_egress { writer.size } else { 2 * writer.size + 1 };
            body.extend(writer.statements(&mut control, most, writer.size.min(2)));
            if writer.dice.one_in(2) {
                body.push(format!("if ({}) {{ {} }}", writer.condition(0), writer.forwarding(&control)));
            }
            control.declarations.push(format!("apply {}", braces(&body)));
            braces(&control.declarations)
        })
    }

    /// Declares a table, and gives its name and its actions' names.
    pub fn table(&mut self, control: &mut Control) -> (String, Vec<String>) {
        let locals = self.places.split_off(control.common_places);
        let (name, mut properties, mut prologue) = (self.fresh("t"), Vec::new(), Vec::new());
        control.tables += 1;
        if self.dice.one_in(3) {
            let counter = self.fresh("direct");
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
        let kinds = match self.dice.roll(0..=3) {
            0 => vec!["exact"; self.dice.roll(1..=3) as usize],
            1 => [vec!["exact"; self.dice.roll(0..=1) as usize], vec!["lpm"]].concat(),
            _ => (0..self.dice.roll(1..=3))
                .map(|_| self.dice.pick(&["exact", "ternary", "ternary", "range", "optional"]))
                .collect(),
        };
        let keys: Vec<Place> = kinds.iter().map(|_| self.key()).collect();
        let mut key_lines: Vec<String> = (keys.iter().zip(&kinds).enumerate())
            .map(|(number, (key, kind))| format!("{}: {kind} @name(\"k{number}\");", key.text))
            .collect();
        let mut entries = None;
        match self.dice.roll(0..=7) {
            0 => {
                let selector = self.fresh("selector");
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
        if self.dice.one_in(2) {
            properties.push(format!(
                "{}default_action = {};",
                self.dice.pick(&["", "const "]),
                self.dice.pick(&calls)
            ));
        }
        properties.push(format!("size = {};", self.dice.pick(&[16, 16, 1024])));
        control.declarations.push(format!("table {name} {}", braces(&properties)));
        self.places.extend(locals);
        (name, actions)
    }

    fn key(&mut self) -> Place {
        let place = self.place();
        let width = if self.dice.one_in(3) { self.dice.roll(1..=3) } else { place.width };
        Place::read_only(self.fit(&place, width), width)
    }

    /// Gives the action's name, and a call of it with constant arguments.
    fn action(&mut self, control: &mut Control, prologue: &[String]) -> (String, String) {
        let name = self.fresh("a");
        let params: Vec<Place> = (0..self.dice.roll(0..=2))
            .map(|_| Place::read_only(self.fresh("p"), self.dice.width()))
            .collect();
        control.is_in_action = true;
        let body = self.scoped(|writer| {
            writer.places.extend(params.iter().cloned());
            let uses = params.iter().map(|param| writer.store(&param.text, param.width)).collect();
            [prologue.to_vec(), uses, writer.statements(control, 2, 1)].concat()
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
            keysets.iter().map(|keyset| format!("({keyset}): {};", self.dice.pick(calls))).collect();
        format!("const entries = {}", braces(&entries))
    }

    /// Equal sets have equal text.
    fn keyset(&mut self, width: u32, kind: &str) -> String {
        let (value, other) = (self.dice.bits(width), self.dice.bits(width));
        match kind {
            "lpm" => {
                let length = self.dice.roll(1..=width);
                let mask = p4k_artifact::Value::ones(length).0 << (width - length);
                format!("{:#x} &&& {mask:#x}", value & &mask)
            }
            "ternary" => format!("{:#x} &&& {other:#x}", value & &other),
            "range" => format!("{:#x} .. {:#x}", (&value).min(&other), (&value).max(&other)),
            "optional" if self.dice.one_in(2) => "_".into(),
            _ => format!("{value:#x}"),
        }
    }

    pub fn use_extern(&mut self, control: &mut Control) -> String {
        let (name, index) = (self.fresh("x"), format!("(bit<32>) {}", self.variable(2)));
        let is_v1model = self.architecture == Architecture::V1model;
        let (prefix, choice, width) = (self.architecture.prefix(), self.dice.roll(0..=4), self.dice.width());
        let (result, algorithm) = (self.fresh("v"), self.dice.pick(&["crc16", "crc32", "identity"]));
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
                let (data, max) = (self.words(), self.variable(16));
                (
                    String::new(),
                    32,
                    format!("hash({result}, HashAlgorithm.{algorithm}, 32w7, {data}, {max});"),
                )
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
                (declaration, width, format!("{}{{ {read} {write} }}", self.dice.pick(&["", "@atomic "])))
            }
        };
        control.declarations.push(declaration);
        braces(&[format!("bit<{width}> {result} = 0;"), usage, self.store(&result, width)])
    }
}
