//! The statements of controls and actions.

use super::Shape;
use super::control::Control;
use super::layout::Place;
use super::writer::{Writer, braces};

impl Writer<'_> {
    pub fn target(&mut self) -> Place {
        let writable: Vec<Place> = self.places.iter().filter(|place| place.is_writable).cloned().collect();
        self.rng.pick(&writable)
    }

    pub fn assignment(&mut self) -> String {
        let mut place = self.target();
        if self.rng.one_in(5) {
            let high = self.rng.in_range(0..=place.width - 1);
            let low = self.rng.in_range(0..=high);
            place = Place::new(format!("{}[{high}:{low}]", place.text), high - low + 1);
        }

        let operator = self.rng.pick(&["=", "=", "=", "=", "+=", "^="]);
        format!("{} {operator} {};", place.text, self.value_for(&place))
    }

    /// Stores `bits`, which have `width`, in some place.
    pub fn store(&mut self, bits: &str, width: u32) -> String {
        let place = self.target();
        let sized = if place.width == width { bits.into() } else { format!("(bit<{}>) {bits}", place.width) };
        let cast = if place.is_signed { format!("({}) ", place.type_text()) } else { String::new() };
        format!("{} = {cast}{sized};", place.text)
    }

    pub fn statements(&mut self, control: &mut Control, most: u32, depth: u32) -> Vec<String> {
        self.scoped(|writer| writer.several(1, most, |writer| writer.statement(control, depth)))
    }

    fn block(&mut self, control: &mut Control, depth: u32) -> String {
        braces(&self.statements(control, 3, depth.saturating_sub(1)))
    }

    fn statement(&mut self, control: &mut Control, depth: u32) -> String {
        match self.rng.in_range(0..=23) {
            0..=2 if depth > 0 => {
                let head = format!("if ({}) {}", self.condition(1), self.block(control, depth));
                if self.rng.one_in(2) { format!("{head} else {}", self.block(control, depth)) } else { head }
            }
            3..=6 if control.may_apply_table() => self.apply_table(control, depth),
            7..=9 => self.header_edit(),
            10..=12 => self.use_extern(control),
            13 | 14 => format!("if ({}) {{ {} }}", self.condition(0), self.forwarding(control)),
            15 => {
                let place = Place::new(self.fresh_name("v"), self.rng.width());
                let declaration =
                    format!("{} {} = {};", place.type_text(), place.text, self.value_for(&place));
                self.places.push(place);
                declaration
            }
            16 if self.rng.one_in(2) => {
                format!("if ({} == 1) {{ {}; }}", self.variable(2), self.rng.pick(&["exit", "return"]))
            }
            17 if depth > 0 && !control.is_in_action => {
                let key = self.variable(2);
                let first = self.block(control, depth);
                let default = self.block(control, 0);
                format!(
                    "switch ({key}) {}",
                    braces(&[format!("0:\n2: {first}"), format!("default: {default}")])
                )
            }
            18 if self.rng.one_in(2) => self.scoped(Self::for_loop),
            _ => self.assignment(),
        }
    }

    fn for_loop(&mut self) -> String {
        let counter = self.fresh_name("i");
        let times = self.rng.in_range(1..=3);
        self.places.push(Place::read_only(&counter, 4));

        let condition = self.condition(0);
        let jump = self.rng.pick(&["break", "continue"]);
        let body = braces(&[format!("if ({condition}) {{ {jump}; }}"), self.assignment()]);

        format!("for (bit<4> {counter} = 0; {counter} < {times}; {counter} = {counter} + 1) {body}")
    }

    fn apply_table(&mut self, control: &mut Control, depth: u32) -> String {
        let (table, actions) = self.table(control);
        match self.rng.in_range(0..=3) {
            0 => format!(
                "if ({table}.apply().{}) {}",
                self.rng.pick(&["hit", "miss"]),
                self.block(control, depth)
            ),
            1 => {
                let case = format!("{}: {}", self.rng.pick(&actions), self.block(control, depth));
                format!("switch ({table}.apply().action_run) {}", braces(&[case]))
            }
            _ => format!("{table}.apply();"),
        }
    }

    /// The statements with which a control of the program's shape begins.
    pub fn shaped_statements(&mut self, control: &mut Control) -> Vec<String> {
        let (least, most) = match self.shape {
            Shape::Plain | Shape::OptionLoop => return Vec::new(),
            Shape::Tags => (1, 4),
            Shape::WideTables => (1, 3),
            Shape::DeepStack => (1, 1),
        };
        self.several(least, most, |writer| format!("{}.apply();", writer.table(control).0))
    }

    /// The statements with which an action of the program's shape begins.
    pub fn shaped_edits(&mut self) -> Vec<String> {
        match self.shape {
            Shape::Tags => self.several(1, 2, Self::tag_edit),
            Shape::DeepStack => {
                let method = self.rng.pick(&["push_front", "pop_front"]);
                vec![format!("hdr.s0.{method}({}); hdr.s0[0].setValid();", self.rng.in_range(1..=2))]
            }
            _ => Vec::new(),
        }
    }

    /// Pushes or pops a tag by moving the others, as programs without a stack do.
    fn tag_edit(&mut self) -> String {
        let last = self.layout.shaped.len() - 1;
        if self.rng.one_in(2) {
            let moves: String = (0..last).rev().map(|at| format!("hdr.s{} = hdr.s{at}; ", at + 1)).collect();
            let id = self.variable(12);
            format!("{moves}hdr.s0 = {{ 0, {id}, hdr.ethernet.kind }}; hdr.ethernet.kind = 0x88b5;")
        } else {
            let moves: String = (0..last).map(|at| format!("hdr.s{at} = hdr.s{}; ", at + 1)).collect();
            format!("hdr.ethernet.kind = hdr.s0.kind; {moves}hdr.s{last}.setInvalid();")
        }
    }

    fn header_edit(&mut self) -> String {
        let headers = self.layout.headers();
        // Most frames should keep their Ethernet header.
        let first = usize::from(!self.rng.one_in(10));
        let (header, kind) = self.rng.pick(&headers[first..]);
        let stack = header.split_once('[').map(|(stack, _)| stack);

        match (self.rng.in_range(0..=6), stack) {
            (0 | 1, Some(stack)) => {
                let method = self.rng.pick(&["push_front", "pop_front"]);
                let count = self.rng.in_range(1..=2);
                format!("{stack}.{method}({count});")
            }
            (2, Some(stack)) => {
                let element = format!("{stack}[{}]", self.variable(1));
                let place = self.rng.pick(&self.layout.fields_of(&element, kind));
                format!("{} = {};", place.text, self.value_for(&place))
            }
            (0 | 3, _) => format!("{header}.setInvalid();"),
            (1 | 4, _) if !self.layout.types[kind].has_varbit => {
                let values: Vec<_> =
                    self.layout.types[kind].fields.iter().map(|field| self.value_for(field)).collect();
                format!("{header} = {{ {} }};", values.join(", "))
            }
            (5, _) => {
                let alike: Vec<_> = headers.iter().filter(|(_, other)| *other == kind).collect();
                format!("{header} = {};", self.rng.pick(&alike).0)
            }
            _ => format!("{header}.setValid();"),
        }
    }
}
