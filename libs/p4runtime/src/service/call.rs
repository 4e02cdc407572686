//! The context of one gRPC call.

use std::sync::Arc;

use hyper::HeaderMap;
use prost::Message;

use super::arbiter::Arbiter;
use super::raw::RawRequest;
use crate::{Device, Host, Result};

#[derive(Clone)]
pub struct Call {
    pub arbiter: Arc<Arbiter>,
    pub host: Arc<dyn Host>,
    /// They carry the client's credentials.
    pub headers: HeaderMap,
}

impl Call {
    /// Returns the device, if the client is authorized to use it.
    pub async fn admit(&self, device_id: u64) -> Result<Arc<dyn Device>> {
        let device = self.host.admit(&self.headers, device_id).await?;
        self.arbiter.note_incarnation(device_id, device.incarnation());
        Ok(device)
    }

    pub async fn admit_and_decode<T: Message + Default>(
        &self,
        request: RawRequest,
    ) -> Result<(Arc<dyn Device>, T)> {
        let device = self.admit(request.device_id()?).await?;
        Ok((device, request.decode()?))
    }
}
