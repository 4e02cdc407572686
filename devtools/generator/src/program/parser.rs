//! Parsers and deparsers.

use super::Shape;
use super::layout::{HeaderInstance, VARBIT_BYTES};
use super::writer::{Writer, braces};

impl Writer<'_> {
    /// The body of a parser that begins with `prologue`. It has a state for each member of the headers.
    pub fn parser(&mut self, prologue: &str) -> String {
        let mut states = vec![format!("state start {{ {prologue} transition s0; }}")];
        let mut value_sets = Vec::new();

        for (number, member) in self.layout.members.iter().enumerate() {
            let mut lines = self.extraction(member);
            if let Some(transition) = self.looping_transition(number) {
                lines.push(transition);
            } else {
                let statements = self.several(0, 2, Self::parser_statement);
                lines.extend(statements.into_iter().filter(|line| !line.is_empty()));
                lines.push(self.transition(number, member, &mut value_sets));
            }
            states.push(format!("state s{number} {}", braces(&lines)));
        }

        braces(&[value_sets, states].concat())
    }

    fn extraction(&mut self, member: &HeaderInstance) -> Vec<String> {
        let HeaderInstance { name, kind, stack_size } = member;
        let target = if stack_size.is_some() { format!("hdr.{name}.next") } else { format!("hdr.{name}") };

        if self.layout.types[*kind].has_varbit {
            // Now and then this is more than the field holds.
            let count_width = u32::BITS - VARBIT_BYTES.leading_zeros();
            return vec![format!("pkt.extract({target}, (bit<32>) {} * 8);", self.variable(count_width))];
        }
        vec![format!("pkt.extract({target});")]
    }

    fn parser_statement(&mut self) -> String {
        match self.rng.in_range(0..=11) {
            0 => format!("verify({} != 0, error.Checked);", self.variable(4)),
            1 => format!("pkt.advance({});", 8 * self.rng.in_range(0..=5)),
            2 => format!("pkt.advance((bit<32>) {} * 8);", self.variable(3)),
            3 => {
                let place = self.rng.pick(&self.layout.metadata).within("meta");
                format!("{} = pkt.lookahead<{}>();", place.text, place.type_text())
            }
            4 | 5 => self.assignment(),
            _ => String::new(),
        }
    }

    /// For a state of the shape's loop: a transition that most often stays in it.
    fn looping_transition(&mut self, number: usize) -> Option<String> {
        let shaped = self.layout.shaped.clone();
        if !matches!(self.shape, Shape::OptionLoop | Shape::DeepStack) || !shaped.contains(&number) {
            return None;
        }

        let mut cases = vec![format!("0x5: s{};", shaped.end)];
        cases.extend(shaped.clone().skip(1).map(|state| format!("{} &&& 3: s{state};", state - 1)));
        cases.push(format!("default: s{};", shaped.start));
        Some(format!("transition select(pkt.lookahead<bit<4>>()) {}", braces(&cases)))
    }

    fn transition(&mut self, number: usize, member: &HeaderInstance, value_sets: &mut Vec<String>) -> String {
        let later = (number + 1..self.layout.members.len()).map(|later| format!("s{later}"));
        let next = later.clone().next().unwrap_or("accept".into());
        let mut targets: Vec<String> = later.chain(["accept".into()]).collect();
        let header = match member.stack_size {
            Some(_) => {
                targets.extend(vec![format!("s{number}"); targets.len()]);
                format!("hdr.{}.last", member.name)
            }
            None if self.rng.one_in(4) => return format!("transition {next};"),
            None => format!("hdr.{}", member.name),
        };

        let field = self.rng.pick(&self.layout.fields_of(&header, member.kind));
        let key = if self.rng.one_in(8) { "pkt.lookahead<bit<3>>()".into() } else { self.fit(&field, 3) };

        let mut cases = self.several(1, 3, |writer| {
            let low = writer.rng.in_range(0..=7);
            let other = writer.rng.in_range(0..=7);
            let keyset = match writer.rng.in_range(0..=7) {
                0 => {
                    let name = writer.fresh_name("set");
                    value_sets.push(format!("value_set<bit<3>>(4) {name};"));
                    name
                }
                1 | 2 => format!("{} &&& {other}", low & other),
                3 => format!("{} .. {}", low.min(other), low.max(other)),
                _ => low.to_string(),
            };
            format!("{keyset}: {};", writer.rng.pick(&targets))
        });

        // A stack's state may lead back to itself, so it always gets a default that leaves the loop.
        if !self.rng.one_in(8) || member.stack_size.is_some() {
            cases.push(format!("default: {next};"));
        }
        format!("transition select({key}) {}", braces(&cases))
    }

    /// Mostly every header in order, since that is what lets the back end edit in place.
    pub fn emissions(&mut self) -> Vec<String> {
        let mut names: Vec<&str> = self.layout.members.iter().map(|member| member.name.as_str()).collect();

        let last = names.len() as u32 - 1;
        let a = self.rng.in_range(0..=last) as usize;
        let b = self.rng.in_range(0..=last) as usize;
        match self.rng.in_range(0..=11) {
            0 => names.swap(a, b),
            1 => _ = names.remove(a),
            2 => names.insert(a, names[b]),
            _ => {}
        }

        names.iter().map(|name| format!("pkt.emit(hdr.{name});")).collect()
    }
}
