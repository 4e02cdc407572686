//! A field as the P4Info in use presents it, which may not be as the program holds it.
//!
//! p4k has no mapping between a controller's numbers and the program's, so a translated value keeps its number.
//!
//! ```text
//! declaration                                           the program's 5 is
//! bit<12>                                               05
//! @p4runtime_translation("…", 32) type bit<12> t        05, and an exact mask is ff ff ff ff
//! @p4runtime_translation("…", string) type bit<12> t    "5"
//! error, or an enum with no width                       the name of the sixth member
//! ```

use num_bigint::BigUint;
use p4k_artifact::Value;
use p4k_artifact::interface::{Field, FieldKind};

use crate::codec::invalid;
use crate::info::p4_new_type_spec::Representation;
use crate::info::p4_new_type_translation::SdnType;
use crate::info::{P4NamedType, P4TypeInfo};
use crate::{Result, Status, bytes};

/// A key, a parameter or a field of a controller header.
#[derive(Clone, Debug)]
pub struct WireField {
    pub id: u32,
    pub field: Field,
    form: Form,
}

#[derive(Clone, Copy, Debug)]
enum Form {
    /// A byte string of this many bits.
    Bits(u32),
    Decimal,
    MemberName,
}

/// What a P4Info says of a field.
pub struct Described<'a> {
    pub id: u32,
    pub width: i32,
    pub type_name: Option<&'a P4NamedType>,
}

impl WireField {
    pub fn plain(id: u32, field: Field) -> Self {
        Self { id, form: Form::Bits(field.width), field }
    }

    /// `None` if `theirs` cannot describe `field`.
    pub fn of(field: &Field, theirs: &Described, types: Option<&P4TypeInfo>) -> Option<Self> {
        let declared = theirs.type_name.zip(types).and_then(|(it, types)| types.new_types.get(&it.name));
        if let Some(Representation::TranslatedType(it)) = declared.and_then(|it| it.representation.as_ref()) {
            return Self::translated(theirs.id, field, it.sdn_type?);
        }

        let form = match (u32::try_from(theirs.width).ok()?, &field.kind) {
            (width, _) if width == field.width => Form::Bits(width),
            (0, FieldKind::Enum(_)) => Form::MemberName,
            // p4c gives 32 bits to a key that is an `enum` with no width.
            (32, FieldKind::Enum(_)) => Form::Bits(32),
            _ => return None,
        };
        Some(Self { form, ..Self::plain(theirs.id, field.clone()) })
    }

    pub fn translated(id: u32, field: &Field, sdn_type: SdnType) -> Option<Self> {
        let is_valid = |width: &u32| (1..=p4k_artifact::MAX_FIELD_BITS).contains(width);
        let form = match sdn_type {
            SdnType::SdnBitwidth(width) => Form::Bits(u32::try_from(width).ok().filter(is_valid)?),
            SdnType::SdnString(_) => Form::Decimal,
        };
        Some(Self { id, field: field.clone(), form })
    }

    pub fn decode(&self, given: &[u8]) -> Result<Value> {
        let Field { name, width, .. } = &self.field;
        let text = || String::from_utf8_lossy(given);

        match self.form {
            Form::Bits(theirs) => match bytes::decode(given, &self.field)? {
                value if value.fits(theirs) => Ok(value),
                _ => Err(Status::out_of_range(format!("`{name}` has {theirs} bits"))),
            },
            Form::MemberName => self.field.parse(&text()).or_else(|error| invalid(error.to_string())),
            Form::Decimal => {
                // Any other spelling of a number would not read back as it was written.
                let number = (given.len() <= *width as usize).then(|| BigUint::parse_bytes(given, 10));
                match number.flatten().map(Value) {
                    Some(value) if value.fits(*width) && self.encode(&value) == given => Ok(value),
                    _ => invalid(format!("the string for `{name}` must be a decimal number of {width} bits")),
                }
            }
        }
    }

    pub fn encode(&self, value: &Value) -> Vec<u8> {
        match self.form {
            Form::Bits(_) => bytes::encode(value),
            Form::Decimal => value.0.to_string().into_bytes(),
            Form::MemberName => self.field.print(value).into_bytes(),
        }
    }

    /// The bits that only one side has are zero in every value, so a mask must cover them.
    pub fn decode_mask(&self, given: &[u8]) -> Result<Value> {
        let mask = bytes::decode(given, &Field { width: self.width(), ..self.field.clone() })?;
        let translated = self.resize_mask(&mask, self.field.width);
        if self.resize_mask(&translated, self.width()) != mask {
            return self.too_short();
        }
        Ok(translated)
    }

    pub fn encode_mask(&self, mask: &Value) -> Vec<u8> {
        bytes::encode(&self.resize_mask(mask, self.width()))
    }

    /// Returns the prefix as a mask.
    pub fn decode_prefix(&self, length: i32) -> Result<Value> {
        let Field { name, width, .. } = &self.field;
        match u32::try_from(length).ok().and_then(|length| self.width().checked_sub(length)) {
            None => invalid(format!("`{name}` has {} bits, and so no prefix of {length}", self.width())),
            Some(host_bits) if host_bits > *width => self.too_short(),
            Some(host_bits) => Ok(Value(Value::ones(*width).0 ^ Value::ones(host_bits).0)),
        }
    }

    pub fn encode_prefix(&self, length: u32) -> i32 {
        (length + self.width()).saturating_sub(self.field.width) as i32
    }

    /// The width of a controller's masks.
    fn width(&self) -> u32 {
        if let Form::Bits(width) = self.form { width } else { self.field.width }
    }

    fn resize_mask(&self, mask: &Value, width: u32) -> Value {
        let shared = Value::ones(self.width().min(self.field.width)).0;
        Value(&mask.0 & &shared | (Value::ones(width).0 ^ shared))
    }

    fn too_short<T>(&self) -> Result<T> {
        let Field { name, width, .. } = &self.field;
        invalid(format!(
            "`{name}` is translated to {width} bits, so its mask must cover all the bits above them"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bit12(sdn_type: SdnType) -> WireField {
        let field = Field { name: "f".into(), width: 12, kind: FieldKind::Unsigned, type_name: None };
        WireField::translated(1, &field, sdn_type).unwrap()
    }

    #[test]
    fn masks_and_prefixes_have_the_controllers_width() {
        let wide = bit12(SdnType::SdnBitwidth(32));
        assert_eq!(wide.decode_mask(&[0xff, 0xff, 0xff, 0]).unwrap(), 0xf00.into());
        assert_eq!(wide.encode_mask(&0xf00.into()), [0xff, 0xff, 0xff, 0]);
        assert_eq!((wide.decode_prefix(24).unwrap(), wide.encode_prefix(4)), (0xf00.into(), 24));
        assert!(wide.decode_mask(&[0x0f, 0xff]).is_err() && wide.decode_prefix(8).is_err());
        assert!(wide.decode(&[0x10, 0]).is_err());

        let narrow = bit12(SdnType::SdnBitwidth(8));
        assert_eq!(narrow.decode_mask(&[0xf0]).unwrap(), 0xff0.into());
        assert_eq!(narrow.encode_mask(&0xff0.into()), [0xf0]);
        assert!(narrow.decode(&[1, 0]).is_err());
    }

    #[test]
    fn a_string_is_a_number_in_its_one_decimal_spelling() {
        let string = bit12(SdnType::SdnString(Default::default()));
        assert_eq!(string.decode(b"4095").unwrap(), 4095.into());
        for bad in ["", "4096", "007", "+7", "eth0"] {
            assert!(string.decode(bad.as_bytes()).is_err(), "{bad}");
        }
    }
}
