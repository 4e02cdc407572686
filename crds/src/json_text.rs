//! JSON that is kept as text.

use std::fmt;
use std::sync::Arc;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Serialize, Serializer, ser};

/// Any JSON value, as compact text: a fraction of the size of a tree, and cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JsonText(Arc<str>);

/// No valid spec is this deep. Anything deeper reads as null, well before serde_json's own limit would fail the
/// whole list or watch that the object came in.
const MAX_DEPTH: u8 = 24;

impl JsonText {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for JsonText {
    fn default() -> Self {
        Self("{}".into())
    }
}

impl From<&serde_json::Value> for JsonText {
    fn from(value: &serde_json::Value) -> Self {
        Self(value.to_string().into())
    }
}

impl Serialize for JsonText {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let value: serde_json::Value = serde_json::from_str(&self.0).map_err(ser::Error::custom)?;
        value.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for JsonText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut text = Vec::new();
        Transcoder { text: &mut text, depth: 0 }.deserialize(deserializer)?;
        str::from_utf8(&text).map(|text| Self(text.into())).map_err(de::Error::custom)
    }
}

/// Writes whatever a deserializer reads as compact JSON, without building a tree.
struct Transcoder<'a> {
    text: &'a mut Vec<u8>,
    depth: u8,
}

impl Transcoder<'_> {
    fn write<E: de::Error>(self, value: impl Serialize) -> Result<(), E> {
        serde_json::to_writer(self.text, &value).map_err(E::custom)
    }

    fn nested(&mut self) -> Transcoder<'_> {
        Transcoder { text: self.text, depth: self.depth + 1 }
    }

    /// Ends a list or a map, without the comma after its last item.
    fn close(self, bracket: u8) {
        self.text.pop_if(|last| *last == b',');
        self.text.push(bracket);
    }
}

impl<'de> DeserializeSeed<'de> for Transcoder<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        if self.depth > MAX_DEPTH {
            IgnoredAny::deserialize(deserializer)?;
            return self.write(());
        }

        deserializer.deserialize_any(self)
    }
}

macro_rules! transcode_scalars {
    ($($visit:ident($type:ty)),*) => {$(
        fn $visit<E: de::Error>(self, value: $type) -> Result<(), E> {
            self.write(value)
        }
    )*};
}

impl<'de> Visitor<'de> for Transcoder<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a JSON value")
    }

    transcode_scalars!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.write(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        self.text.push(b'[');
        while items.next_element_seed(self.nested())?.is_some() {
            self.text.push(b',');
        }
        self.close(b']');
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        self.text.push(b'{');
        while map.next_key_seed(Transcoder { text: self.text, depth: 0 })?.is_some() {
            self.text.push(b':');
            map.next_value_seed(self.nested())?;
            self.text.push(b',');
        }
        self.close(b'}');
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_is_copied_without_its_spaces() {
        let text: JsonText = serde_json::from_str(r#"{"a": [1, -2.5, "x,\"", null, {}], "b": []}"#).unwrap();
        assert_eq!(text.as_str(), r#"{"a":[1,-2.5,"x,\"",null,{}],"b":[]}"#);
    }

    #[test]
    fn any_depth_is_read() {
        let deep = format!("{}0{}", r#"{"a":"#.repeat(5000), "}".repeat(5000));
        let text: JsonText = serde_json::from_str(&deep).unwrap();
        assert!(serde_json::from_str::<serde_json::Value>(text.as_str()).unwrap().is_object());
    }
}
