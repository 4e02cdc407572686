//! A program's headers and metadata.

use std::ops::Range;

use crate::rng::Rng;

/// The most bytes in a `varbit`.
pub const VARBIT_BYTES: u32 = 6;

/// The fields of a header that only ever goes from ingress to egress.
pub const BRIDGE_FIELDS: [(&str, u32); 3] = [("hdr.bridge.a", 3), ("hdr.bridge.b", 13), ("hdr.bridge.c", 72)];

/// A field, a variable or a parameter.
#[derive(Clone)]
pub struct Place {
    pub text: String,
    pub width: u32,
    pub is_signed: bool,
    pub is_writable: bool,
}

pub struct HeaderType {
    pub name: String,
    pub fields: Vec<Place>,
    pub has_varbit: bool,
}

/// A member of the struct of headers.
pub struct HeaderInstance {
    pub name: String,
    /// A position in `Layout::types`.
    pub kind: usize,
    pub stack_size: Option<u32>,
}

pub struct Layout {
    /// The first of each is Ethernet.
    pub types: Vec<HeaderType>,
    pub members: Vec<HeaderInstance>,
    /// The positions in `members` of those that the program's shape added.
    pub shaped: Range<usize>,
    pub metadata: Vec<Place>,
}

impl Place {
    pub fn new(text: impl Into<String>, width: u32) -> Self {
        Self { text: text.into(), width, is_signed: false, is_writable: true }
    }

    pub fn read_only(text: impl Into<String>, width: u32) -> Self {
        Self { is_writable: false, ..Self::new(text, width) }
    }

    pub fn type_text(&self) -> String {
        format!("{}<{}>", if self.is_signed { "int" } else { "bit" }, self.width)
    }

    pub fn within(&self, container: &str) -> Self {
        Self { text: format!("{container}.{}", self.text), ..self.clone() }
    }
}

impl Layout {
    pub fn new(rng: &mut Rng, size: u32) -> Self {
        let fields = vec![Place::new("dst", 48), Place::new("src", 48), Place::new("kind", 16)];
        let mut types = vec![HeaderType { name: "ethernet_t".into(), fields, has_varbit: false }];
        let mut members = vec![HeaderInstance { name: "ethernet".into(), kind: 0, stack_size: None }];

        for number in 1..=rng.in_range(1..=size + 1) {
            let is_new = types.len() == 1 || !rng.one_in(3);
            if is_new {
                types.push(header_type(rng, number));
            }

            let kind =
                if is_new { types.len() - 1 } else { rng.in_range(0..=types.len() as u32 - 1) as usize };
            let stack_size = (rng.one_in(4) && !types[kind].has_varbit).then(|| rng.in_range(2..=3));
            members.push(HeaderInstance { name: format!("h{number}"), kind, stack_size });
        }

        Self { types, members, shaped: 0..0, metadata: random_fields(rng, 3) }
    }

    /// Each single header, and each element of a stack.
    pub fn headers(&self) -> Vec<(String, usize)> {
        let elements = |member: &HeaderInstance| match member.stack_size {
            Some(size) => {
                (0..size).map(|index| (format!("hdr.{}[{index}]", member.name), member.kind)).collect()
            }
            None => vec![(format!("hdr.{}", member.name), member.kind)],
        };
        self.members.iter().flat_map(elements).collect()
    }

    pub fn fields_of(&self, header: &str, kind: usize) -> Vec<Place> {
        self.types[kind].fields.iter().map(|field| field.within(header)).collect()
    }

    pub fn places(&self) -> Vec<Place> {
        let fields = self.headers().into_iter().flat_map(|(header, kind)| self.fields_of(&header, kind));
        fields.chain(self.metadata.iter().map(|field| field.within("meta"))).collect()
    }

    /// `annotation` goes before the first field of the metadata.
    pub fn declarations(&self, annotation: &str) -> String {
        let declare = |fields: &[Place]| -> String {
            fields.iter().map(|field| format!("{} {}; ", field.type_text(), field.text)).collect()
        };

        let bridge =
            BRIDGE_FIELDS.map(|(text, width)| Place::new(text.trim_start_matches("hdr.bridge."), width));
        let mut lines = vec![format!("header bridge_t {{ {}}}", declare(&bridge))];
        for header in &self.types {
            let varbit = if header.has_varbit {
                format!("varbit<{}> rest; ", 8 * VARBIT_BYTES)
            } else {
                String::new()
            };
            lines.push(format!("header {} {{ {}{varbit}}}", header.name, declare(&header.fields)));
        }

        let member = |member: &HeaderInstance| {
            let size = member.stack_size.map_or(String::new(), |size| format!("[{size}]"));
            format!("{}{size} {}; ", self.types[member.kind].name, member.name)
        };
        lines.push(format!(
            "struct headers_t {{ bridge_t bridge; {}}}",
            self.members.iter().map(member).collect::<String>()
        ));
        lines.push(format!("struct metadata_t {{ {annotation}{}}}", declare(&self.metadata)));
        lines.join("\n")
    }
}

pub fn header_type(rng: &mut Rng, number: u32) -> HeaderType {
    let mut fields = random_fields(rng, 5);
    let bits: u32 = fields.iter().map(|field| field.width).sum();
    if !bits.is_multiple_of(8) {
        let position = rng.in_range(0..=fields.len() as u32) as usize;
        fields.insert(position, Place::new("pad", 8 - bits % 8));
    }

    HeaderType { name: format!("h{number}_t"), fields, has_varbit: rng.one_in(8) }
}

fn random_fields(rng: &mut Rng, most: u32) -> Vec<Place> {
    (0..rng.in_range(1..=most))
        .map(|number| {
            let width = rng.width();
            Place { is_signed: width > 1 && rng.one_in(6), ..Place::new(format!("f{number}"), width) }
        })
        .collect()
}
