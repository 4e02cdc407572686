//! Requests that stay undecoded until their client is authorized, since a decoded one can take many times the memory.

use std::marker::PhantomData;

use hyper::body::{Buf, Bytes};
use prost::encoding::{DecodeContext, decode_key, skip_field};
use prost::{DecodeError, Message};
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder};
use tonic_prost::{ProstCodec, ProstEncoder};

use crate::{Result, Status};

/// The limit on the updates of a write, or the entities of a read.
const MAX_ITEMS: usize = 1 << 20;

pub struct RawRequest(Bytes);

/// Every request for a device has its id in field 1. Decoding this skips the other fields.
#[derive(Message)]
struct DeviceIdOnly {
    #[prost(uint64, tag = "1")]
    device_id: u64,
}

impl RawRequest {
    pub fn device_id(&self) -> Result<u64> {
        Ok(DeviceIdOnly::decode(&*self.0).map_err(malformed)?.device_id)
    }

    pub fn decode<T: Message + Default>(self) -> Result<T> {
        // Counting the fields first allocates nothing.
        let mut rest = &*self.0;
        let mut fields = 0;
        while !rest.is_empty() {
            let (tag, wire_type) = decode_key(&mut rest).map_err(malformed)?;
            skip_field(wire_type, tag, &mut rest, DecodeContext::default()).map_err(malformed)?;
            fields += 1;
        }
        if fields > MAX_ITEMS {
            return Err(Status::resource_exhausted(format!("a request has fewer than {MAX_ITEMS} items")));
        }

        T::decode(self.0).map_err(malformed)
    }
}

fn malformed(error: DecodeError) -> Status {
    Status::internal(error.to_string())
}

/// Leaves requests undecoded, and encodes responses of type `T`.
#[derive(Default)]
pub struct RawCodec<T>(PhantomData<T>);

impl<T: Message + Send + 'static> Codec for RawCodec<T> {
    type Encode = T;
    type Decode = RawRequest;
    type Encoder = ProstEncoder<T>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        ProstCodec::<T, ()>::raw_encoder(BufferSettings::default())
    }

    fn decoder(&mut self) -> Self {
        Self(PhantomData)
    }
}

impl<T> Decoder for RawCodec<T> {
    type Item = RawRequest;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<RawRequest>> {
        Ok(Some(RawRequest(buffer.copy_to_bytes(buffer.remaining()))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pb;

    #[test]
    fn a_flood_of_empty_updates_is_addressed_but_not_opened() {
        let request =
            pb::WriteRequest { device_id: 7, updates: vec![pb::Update::default()], ..Default::default() };
        let raw = |copies| RawRequest(request.encode_to_vec().repeat(copies).into());
        assert_eq!(raw(1).decode::<pb::WriteRequest>().unwrap(), request);
        assert_eq!(raw(MAX_ITEMS).device_id().unwrap(), 7);
        assert_eq!(
            raw(MAX_ITEMS).decode::<pb::WriteRequest>().unwrap_err().code(),
            tonic::Code::ResourceExhausted
        );
    }
}
