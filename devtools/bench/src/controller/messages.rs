//! The fields of P4Runtime's messages that the benchmark uses.

use prost::Message;

#[derive(Clone, Copy)]
pub enum UpdateType {
    Insert = 1,
    Delete = 3,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct ElectionId {
    #[prost(uint64, tag = "2")]
    pub low: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Arbitration {
    #[prost(uint64, tag = "1")]
    pub device_id: u64,
    #[prost(message, tag = "3")]
    pub election_id: Option<ElectionId>,
}

#[derive(Clone, PartialEq, Message)]
pub struct StreamRequest {
    #[prost(message, tag = "1")]
    pub arbitration: Option<Arbitration>,
}

#[derive(Clone, PartialEq, Message)]
pub struct WriteRequest {
    #[prost(uint64, tag = "1")]
    pub device_id: u64,
    #[prost(message, tag = "3")]
    pub election_id: Option<ElectionId>,
    #[prost(message, repeated, tag = "4")]
    pub updates: Vec<Update>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Update {
    #[prost(int32, tag = "1")]
    pub kind: i32,
    #[prost(message, tag = "2")]
    pub entity: Option<Entity>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ReadRequest {
    #[prost(uint64, tag = "1")]
    pub device_id: u64,
    #[prost(message, repeated, tag = "2")]
    pub entities: Vec<Entity>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ReadResponse {
    #[prost(message, repeated, tag = "1")]
    pub entities: Vec<Entity>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Entity {
    #[prost(message, tag = "2")]
    pub table_entry: Option<TableEntry>,
}

#[derive(Clone, PartialEq, Message)]
pub struct TableEntry {
    #[prost(uint32, tag = "1")]
    pub table_id: u32,
    #[prost(message, repeated, tag = "2")]
    pub matches: Vec<FieldMatch>,
    #[prost(message, tag = "3")]
    pub action: Option<TableAction>,
}

#[derive(Clone, PartialEq, Message)]
pub struct FieldMatch {
    #[prost(uint32, tag = "1")]
    pub field_id: u32,
    #[prost(message, tag = "2")]
    pub exact: Option<MatchValue>,
    #[prost(message, tag = "4")]
    pub lpm: Option<MatchValue>,
}

#[derive(Clone, PartialEq, Message)]
pub struct MatchValue {
    #[prost(bytes, tag = "1")]
    pub value: Vec<u8>,
    #[prost(uint32, tag = "2")]
    pub prefix_len: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct TableAction {
    #[prost(message, tag = "1")]
    pub action: Option<Action>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Action {
    #[prost(uint32, tag = "1")]
    pub action_id: u32,
    #[prost(message, repeated, tag = "4")]
    pub params: Vec<Param>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Param {
    #[prost(uint32, tag = "2")]
    pub param_id: u32,
    #[prost(bytes, tag = "3")]
    pub value: Vec<u8>,
}
