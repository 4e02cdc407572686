//! Values that a manifest may write as a string, a number or a boolean.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserializer, MapAccess, Visitor};
use serde::{Deserialize, Serialize, Serializer};

/// A value or a match. It gets its meaning from the P4 field that it is for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scalar(pub String);

/// Values by name, in the order written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scalars(pub Vec<(String, Scalar)>);

/// A whole number, bare or quoted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Number(pub i64);

impl Scalars {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

struct ScalarVisitor;

impl Visitor<'_> for ScalarVisitor {
    type Value = Scalar;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string, a whole number or a boolean")
    }

    fn visit_str<E>(self, text: &str) -> Result<Scalar, E> {
        Ok(Scalar(text.into()))
    }

    fn visit_bool<E>(self, truth: bool) -> Result<Scalar, E> {
        Ok(Scalar(truth.to_string()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Scalar, E> {
        Ok(Scalar(number.to_string()))
    }

    /// Kubernetes holds a number beyond `i64` as a float, and prints that without a point, so it may have been rounded.
    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Scalar, E> {
        match i64::try_from(number) {
            Ok(number) => self.visit_i64(number),
            Err(_) => self.visit_f64(number as f64),
        }
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Scalar, E> {
        let message = if number.abs() < 2f64.powi(63) {
            format!("{number:?} is a floating-point number; write a whole number, or quote the text")
        } else {
            "YAML and JSON tools round a bare number of 2^63 or more; put it in quotes".into()
        };
        Err(E::custom(message))
    }

    fn visit_unit<E: de::Error>(self) -> Result<Scalar, E> {
        Err(E::custom("the value is missing"))
    }
}

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ScalarVisitor)
    }
}

impl Serialize for Scalar {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Scalar(text) = Scalar::deserialize(deserializer)?;
        let digits = text.trim().replace('_', "").to_ascii_lowercase();

        let number = match digits.split_at_checked(2) {
            Some(("0x", digits)) => i64::from_str_radix(digits, 16),
            Some(("0o", digits)) => i64::from_str_radix(digits, 8),
            Some(("0b", digits)) => i64::from_str_radix(digits, 2),
            _ if digits.starts_with('0') && digits.parse().is_ok_and(|number: i64| number > 7) => {
                return Err(de::Error::custom("some tools read a leading zero as octal; remove it"));
            }
            _ => digits.parse(),
        };

        number.map(Self).map_err(|_| de::Error::custom(format_args!("`{text:.40}` is not a whole number")))
    }
}

struct ScalarsVisitor;

impl<'de> Visitor<'de> for ScalarsVisitor {
    type Value = Scalars;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a map from names to values")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Scalars, A::Error> {
        let mut pairs = Vec::new();
        while let Some(pair) = map.next_entry()? {
            pairs.push(pair);
        }
        Ok(Scalars(pairs))
    }
}

impl<'de> Deserialize<'de> for Scalars {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(ScalarsVisitor)
    }
}

impl Serialize for Scalars {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

macro_rules! schema {
    ($type:ident, $schema:tt) => {
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

// A structural schema has no union of string, number and boolean, so `Scalar` checks the type itself.
schema!(Scalar, { "x-kubernetes-preserve-unknown-fields": true });
schema!(Scalars, { "type": "object", "additionalProperties": { "x-kubernetes-preserve-unknown-fields": true } });
schema!(Number, { "x-kubernetes-int-or-string": true });

#[cfg(test)]
mod tests {
    use serde_json::from_str;

    use super::*;

    #[test]
    fn strings_numbers_and_booleans_are_values() {
        let values: Vec<Scalar> = from_str(r#"["a/8", 9223372036854775807, -1, true]"#).unwrap();
        assert_eq!(values, ["a/8", "9223372036854775807", "-1", "true"].map(|text| Scalar(text.into())));
        assert_eq!(from_str::<Vec<Number>>(r#"[16, "16", "0X10", "1_6"]"#).unwrap(), [Number(16); 4]);
    }

    #[test]
    fn what_may_have_been_rounded_or_lost_is_refused() {
        for (json, cause) in
            [("9223372036854776000", "round"), ("1e+30", "round"), ("1.5", "floating"), ("null", "missing")]
        {
            assert!(from_str::<Scalar>(json).unwrap_err().to_string().contains(cause), "{json}");
        }
        assert!(from_str::<Number>(r#""010""#).unwrap_err().to_string().contains("octal"));
    }
}
