//! How a program's source declares its control-plane objects: their annotations and their P4 types.
//!
//! An [`Interface`](crate::Interface) flattens every type to numbers, which is all that the datapath needs. A
//! P4Info needs the rest.
//!
//! ```text
//! source         struct notice_t { bit<48> station; reason_t reason; }    @id(7) Digest<notice_t>() news;
//! interface      digest "news": station of 48 bits, reason of 8
//! declarations   digest "news": @id(7), Named("notice_t"), and the definitions of notice_t and reason_t
//! ```

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Value;
use crate::interface::MatchKind;

/// Objects are named as in the interface. Those that the program never uses are left out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Declarations {
    /// The annotations of `main`.
    pub package: Vec<Annotation>,
    pub objects: Vec<Object>,
    /// Every named type that `objects` refer to.
    pub types: BTreeMap<String, TypeDefinition>,
    /// The members of `error`, if `objects` refer to it.
    pub errors: Vec<String>,
    /// Whether the program instantiates an extern of any kind, or calls one of v1model's functions.
    pub has_externs: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub kind: ObjectKind,
    /// A controller header has the name of its type.
    pub name: String,
    /// The name that p4c gives it, where that is another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub other_name: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub annotations: Vec<Annotation>,
    /// A table's keys, an action's parameters, or the fields of a value set or a controller header.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<Member>,
    /// A table's actions, each with the annotations that it has in that list.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub actions: Vec<(String, Vec<Annotation>)>,
    /// The positions of a table's entries that are not `const`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub mutable_entries: Vec<u32>,
    /// The type of a register's cells, a digest's messages or a value set's members.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub data: Option<Type>,
    /// The type of a counter's, a meter's or a register's index.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index: Option<Type>,
}

/// Each has the number that P4Runtime puts in the top byte of its ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum ObjectKind {
    Action = 0x01,
    Table = 0x02,
    ValueSet = 0x03,
    ControllerHeader = 0x04,
    Profile = 0x11,
    Counter = 0x12,
    DirectCounter = 0x13,
    Meter = 0x14,
    DirectMeter = 0x15,
    Register = 0x16,
    Digest = 0x17,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub ty: Type,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub annotations: Vec<Annotation>,
    /// Set for a key that entries match on, which a selector's input is not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub match_kind: Option<MatchKind>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Type {
    Bit(u32),
    Int(u32),
    Varbit(u32),
    Bool,
    Error,
    Tuple(Vec<Type>),
    Stack(Box<Type>, u32),
    /// A key of [`Declarations::types`].
    Named(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TypeDefinition {
    Struct(Vec<Member>),
    /// The fields of a struct inside a header count as the header's own.
    Header(Vec<Member>),
    Union(Vec<Member>),
    Enum(Vec<String>),
    SerializableEnum {
        width: u32,
        members: Vec<(String, Value)>,
    },
    /// Made by a `type` declaration. `base` is not another of these.
    New {
        base: Type,
        annotations: Vec<Annotation>,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Annotation {
    pub name: String,
    pub is_structured: bool,
    /// The tokens between the parentheses, with a space between each two.
    pub body: String,
    /// The parts of the body between its commas, each with the name before its `=`.
    pub arguments: Vec<(Option<String>, Literal)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Literal {
    Integer(i64),
    Bool(bool),
    /// A string, or the tokens of anything that is no literal.
    Text(String),
}

impl Declarations {
    pub fn object(&self, kind: ObjectKind, name: &str) -> Option<&Object> {
        self.objects.iter().find(|object| object.kind == kind && object.name == name)
    }
}

impl Object {
    pub fn new(kind: ObjectKind, name: impl Into<String>, annotations: &[Annotation]) -> Self {
        Self {
            kind,
            name: name.into(),
            other_name: None,
            annotations: annotations.to_vec(),
            members: Vec::new(),
            actions: Vec::new(),
            mutable_entries: Vec::new(),
            data: None,
            index: None,
        }
    }

    /// Its name in a P4Info.
    pub fn published_name(&self) -> &str {
        self.other_name.as_ref().unwrap_or(&self.name)
    }

    /// The id that its `@id` asks for, unless that has another kind's top byte.
    pub fn wanted_id(&self) -> Option<u32> {
        let id = Annotation::id(&self.annotations)?;
        let prefix = self.kind as u32;
        [0, prefix].contains(&(id >> 24)).then_some(prefix << 24 | id)
    }
}

impl Member {
    pub fn new(name: impl Into<String>, ty: Type, annotations: &[Annotation]) -> Self {
        Self { name: name.into(), ty, annotations: annotations.to_vec(), match_kind: None }
    }

    /// The id that its `@id` asks for, unless that is zero.
    pub fn wanted_id(&self) -> Option<u32> {
        Annotation::id(&self.annotations).filter(|id| *id != 0)
    }
}

impl Annotation {
    /// The first unstructured annotation of this name.
    pub fn find<'a>(annotations: &'a [Self], name: &str) -> Option<&'a Self> {
        annotations.iter().find(|annotation| annotation.name == name && !annotation.is_structured)
    }

    pub fn integer(&self, position: usize) -> Option<i64> {
        if let (_, Literal::Integer(number)) = self.arguments.get(position)? { Some(*number) } else { None }
    }

    pub fn text(&self, position: usize) -> Option<&str> {
        if let (_, Literal::Text(text)) = self.arguments.get(position)? { Some(text) } else { None }
    }

    fn id(annotations: &[Self]) -> Option<u32> {
        Self::find(annotations, "id")?.integer(0)?.try_into().ok()
    }
}
