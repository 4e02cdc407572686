//! Reads and writes a group's id, which is a number or the reference `$(service.id)`.

use serde::de::IntoDeserializer;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Number, Scalar};

const REFERENCE: &str = "$(service.id)";

impl Number {
    /// As a group's id, it stands for `$(service.id)`. No group can have this number.
    pub const SERVICE_ID: Self = Self(i64::MIN);
}

#[derive(Serialize, Deserialize)]
struct GroupId(#[serde(with = "self")] Number);

pub fn serialize<S: Serializer>(id: &Number, serializer: S) -> Result<S::Ok, S::Error> {
    if *id == Number::SERVICE_ID { REFERENCE.serialize(serializer) } else { id.serialize(serializer) }
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Number, D::Error> {
    let Scalar(text) = Scalar::deserialize(deserializer)?;

    if text.trim() == REFERENCE {
        Ok(Number::SERVICE_ID)
    } else {
        Number::deserialize(text.into_deserializer())
    }
}

pub mod optional {
    use super::*;

    pub fn serialize<S: Serializer>(id: &Option<Number>, serializer: S) -> Result<S::Ok, S::Error> {
        id.map(GroupId).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Number>, D::Error> {
        Ok(Option::deserialize(deserializer)?.map(|GroupId(id)| id))
    }
}
