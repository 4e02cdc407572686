//! Requests that stay undecoded until their sender is admitted, since decoding takes many times their size.

use std::marker::PhantomData;

use hyper::body::{Buf, Bytes};
use prost::encoding::{DecodeContext, decode_key, skip_field};
use prost::{DecodeError, Message};
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder};
use tonic_prost::{ProstCodec, ProstEncoder};

use crate::{Result, Status};

/// The updates of a write, or the entities of a read.
const MAX_ITEMS: usize = 1 << 20;

pub struct Sealed(Bytes);

/// What every request for a device starts with.
#[derive(Message)]
struct Address {
    #[prost(uint64, tag = "1")]
    device_id: u64,
}

impl Sealed {
    pub fn device_id(&self) -> Result<u64> {
        Ok(Address::decode(&*self.0).map_err(malformed)?.device_id)
    }

    pub fn open<T: Message + Default>(self) -> Result<T> {
        let (mut rest, mut fields) = (&*self.0, 0);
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

/// Encodes responses of type `T`.
#[derive(Default)]
pub struct SealedCodec<T>(PhantomData<T>);

impl<T: Message + Send + 'static> Codec for SealedCodec<T> {
    type Encode = T;
    type Decode = Sealed;
    type Encoder = ProstEncoder<T>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        ProstCodec::<T, ()>::raw_encoder(BufferSettings::default())
    }

    fn decoder(&mut self) -> Self {
        Self(PhantomData)
    }
}

impl<T> Decoder for SealedCodec<T> {
    type Item = Sealed;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Sealed>> {
        Ok(Some(Sealed(buffer.copy_to_bytes(buffer.remaining()))))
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
        let sealed = |copies| Sealed(request.encode_to_vec().repeat(copies).into());
        assert_eq!(sealed(1).open::<pb::WriteRequest>().unwrap(), request);
        assert_eq!(sealed(MAX_ITEMS).device_id().unwrap(), 7);
        assert_eq!(
            sealed(MAX_ITEMS).open::<pb::WriteRequest>().unwrap_err().code(),
            tonic::Code::ResourceExhausted
        );
    }
}
