//! Turns the `@controller_header`s at the front of a frame into metadata, and back.
//!
//! ```text
//! header    bit<8> a; bit<9> b; bit<7> c;
//! frame     00 81 85, then the payload
//! bits      00000000 100000011 0000101
//! metadata  a = 00, b = 01 03, c = 05
//! ```

use num_bigint::BigUint;
use p4k_artifact::Value;

use crate::codec::{invalid, order_by_id};
use crate::translation::WireField;
use crate::{Result, pb};

const ETHERNET_HEADER_BYTES: usize = 14;

fn header_bits(header: &[WireField]) -> u32 {
    header.iter().map(|wire| wire.field.width).sum()
}

/// `None` if the frame is shorter than the header.
pub fn packet_in(header: &[WireField], frame: &[u8]) -> Option<pb::PacketIn> {
    let (front, payload) = frame.split_at_checked(header_bits(header).div_ceil(8) as usize)?;
    let bits = BigUint::from_bytes_be(front);

    let mut shift = 8 * front.len() as u32;
    let mut metadata = Vec::with_capacity(header.len());
    for wire in header {
        shift -= wire.field.width;
        let value = Value((&bits >> shift) & Value::ones(wire.field.width).0);
        metadata.push(pb::PacketMetadata { metadata_id: wire.id, value: wire.encode(&value) });
    }
    Some(pb::PacketIn { payload: payload.to_vec(), metadata })
}

/// A field that is left out, as padding often is, is zero.
pub fn packet_out(header: &[WireField], packet: &pb::PacketOut) -> Result<Vec<u8>> {
    let given =
        order_by_id("metadata", header, packet.metadata.iter().map(|it| (it.metadata_id, &it.value)))?;

    // The leading 1 becomes an extra first byte, which stops `to_bytes_be` from dropping leading zeros.
    let mut bits = BigUint::from(1u8);
    for (wire, value) in header.iter().zip(given) {
        let value = value.map(|value| wire.decode(value)).transpose()?.unwrap_or_default();
        bits = bits << wire.field.width | value.0;
    }

    let padding = header_bits(header).next_multiple_of(8) - header_bits(header);
    let frame = [&(bits << padding).to_bytes_be()[1..], &packet.payload].concat();
    if frame.len() < ETHERNET_HEADER_BYTES { invalid("a frame has at least 14 bytes") } else { Ok(frame) }
}

#[cfg(test)]
mod tests {
    use p4k_artifact::interface::{Field, FieldKind};

    use super::*;

    #[test]
    fn fields_that_straddle_bytes_survive_both_ways() {
        let field = |id, width| {
            WireField::plain(
                id,
                Field { name: "f".into(), width, kind: FieldKind::Unsigned, type_name: None },
            )
        };
        let header = [field(1, 8), field(2, 9), field(3, 7)];
        let frame = [&[0, 0x81, 0x85][..], &[7; 14]].concat();
        let pb::PacketIn { payload, metadata } = packet_in(&header, &frame).unwrap();
        assert_eq!(Vec::from_iter(metadata.iter().map(|it| &*it.value)), [&[0][..], &[1, 3], &[5]]);
        assert_eq!(packet_out(&header, &pb::PacketOut { payload, metadata }).unwrap(), frame);
        assert_eq!(packet_in(&header, &[0, 0]), None);
        assert_eq!(
            packet_out(&[], &pb::PacketOut { payload: frame.clone(), metadata: vec![] }).unwrap(),
            frame
        );
    }
}
