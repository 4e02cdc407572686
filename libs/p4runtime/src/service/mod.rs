//! The gRPC service `p4.v1.P4Runtime`.

mod config;
mod digests;
mod election;
mod lobby;
mod packets;
mod sealed;
mod stream;

use std::sync::Arc;

use futures::Stream;
use hyper::body::Incoming;
use hyper::header::CONTENT_TYPE;
use hyper::{HeaderMap, Request, Response};
use prost::Message;
use tokio::sync::mpsc;
use tonic::body::Body;
use tonic::server::Grpc;
use tonic::{Code, Streaming};
use tonic_prost::ProstCodec;
use tower::service_fn;

use self::lobby::Lobby;
use self::sealed::{Sealed, SealedCodec};
use crate::proto::google::rpc;
use crate::{Device, Host, Result, Status, pb, read, write};

const PREFIX: &str = "/p4.v1.P4Runtime/";
const API_VERSION: &str = "1.4.1";
/// A device config comes with a P4Info, although it is not used.
const MAX_REQUEST_BYTES: usize = 32 << 20;
/// On a stream, where the largest is a frame.
const MAX_MESSAGE_BYTES: usize = 1 << 20;
/// For a request that holds only a few numbers.
const MAX_QUESTION_BYTES: usize = 4096;
const FOR_DEVICES: [&str; 5] =
    ["Write", "Read", "SetForwardingPipelineConfig", "GetForwardingPipelineConfig", "StreamChannel"];
const ENTITIES_PER_RESPONSE: usize = 1000;
/// Clients refuse trailers of more than 8 KiB, and so would lose every code if each had a message.
const EXPLAINED_ERRORS: usize = 8;
const OUTBOX_MESSAGES: usize = 1024;

/// Holds the elections, so one serves all connections.
#[derive(Clone, Debug, Default)]
pub struct Server {
    lobby: Arc<Lobby>,
}

#[derive(Clone)]
struct Call {
    lobby: Arc<Lobby>,
    host: Arc<dyn Host>,
    headers: HeaderMap,
}

impl Server {
    /// It takes all of gRPC, so that a client which tries another service, such as gNMI, is told `UNIMPLEMENTED`.
    pub fn handles(headers: &HeaderMap) -> bool {
        headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
    }

    pub async fn respond(&self, host: Arc<dyn Host>, request: Request<Incoming>) -> Response<Body> {
        let call = Call { lobby: self.lobby.clone(), host, headers: request.headers().clone() };
        let method = request.uri().path().strip_prefix(PREFIX).unwrap_or_default().to_owned();
        // A stranger's body is never read.
        if FOR_DEVICES.contains(&&*method)
            && let Err(status) = call.host.authenticate(&call.headers).await
        {
            return status.into_http();
        }
        macro_rules! serve {
            ($style:ident, $method:expr, $codec:ident, $limit:expr) => {{
                let service = service_fn(move |request: tonic::Request<_>| {
                    let reply = $method(call.clone(), request.into_inner());
                    async { reply.await.map(tonic::Response::new) }
                });
                Grpc::new($codec::default()).max_decoding_message_size($limit).$style(service, request).await
            }};
        }
        match &*method {
            "Write" => serve!(unary, Call::write, SealedCodec, MAX_REQUEST_BYTES),
            "Read" => serve!(server_streaming, Call::read, SealedCodec, MAX_REQUEST_BYTES),
            "SetForwardingPipelineConfig" => serve!(unary, Call::set_config, SealedCodec, MAX_REQUEST_BYTES),
            "GetForwardingPipelineConfig" => serve!(unary, Call::get_config, ProstCodec, MAX_QUESTION_BYTES),
            "StreamChannel" => serve!(streaming, Call::stream, ProstCodec, MAX_MESSAGE_BYTES),
            "Capabilities" => serve!(unary, Call::capabilities, ProstCodec, MAX_QUESTION_BYTES),
            _ => Status::unimplemented("there is no such method").into_http(),
        }
    }
}

impl Call {
    async fn admit(&self, device_id: u64) -> Result<Arc<dyn Device>> {
        let device = self.host.admit(&self.headers, device_id).await?;
        self.lobby.meet(device_id, device.incarnation());
        Ok(device)
    }

    async fn open<T: Message + Default>(&self, request: Sealed) -> Result<(Arc<dyn Device>, T)> {
        Ok((self.admit(request.device_id()?).await?, request.open()?))
    }

    async fn capabilities(self, _: pb::CapabilitiesRequest) -> Result<pb::CapabilitiesResponse> {
        Ok(pb::CapabilitiesResponse { p4runtime_api_version: API_VERSION.into() })
    }

    async fn write(self, request: Sealed) -> Result<pb::WriteResponse> {
        let (device, request) = self.open::<pb::WriteRequest>(request).await?;
        let results = device.call(move |pipeline| {
            self.lobby.check_primary(request.device_id, &request.role, request.election_id)?;
            write::write(pipeline, &request)
        });
        summarise(&results.await?).map(|()| pb::WriteResponse {})
    }

    async fn read(self, request: Sealed) -> Result<impl Stream<Item = Result<pb::ReadResponse>> + use<>> {
        let (device, request) = self.open::<pb::ReadRequest>(request).await?;
        let (found, results) = device.call(move |pipeline| read::read(pipeline, &request.entities)).await?;
        // Some clients expect a response even when it is empty.
        let parts = found.len().div_ceil(ENTITIES_PER_RESPONSE).max(1);
        let mut entities = found.into_iter().map(|entity| pb::Entity { entity: Some(entity) });
        let responses = (0..parts).map(move |_| {
            Ok(pb::ReadResponse { entities: entities.by_ref().take(ENTITIES_PER_RESPONSE).collect() })
        });
        Ok(futures::stream::iter(responses.chain(summarise(&results).err().map(Err))))
    }

    async fn stream(
        self,
        inbox: Streaming<pb::StreamMessageRequest>,
    ) -> Result<impl Stream<Item = Result<pb::StreamMessageResponse>> + use<>> {
        let (outbox, mut sent) = mpsc::channel(OUTBOX_MESSAGES);
        tokio::spawn(async move {
            if let Err(status) = stream::serve(&self, inbox, &outbox).await {
                outbox.send(Err(status)).await.ok();
            }
        });
        Ok(futures::stream::poll_fn(move |context| sent.poll_recv(context)))
    }
}

/// A batch that fails in part is `UNKNOWN`, with one `p4.v1.Error` for each of its items.
fn summarise(results: &[Result<()>]) -> Result<()> {
    let Some(first) = results.iter().find_map(|result| result.as_ref().err()) else { return Ok(()) };
    let message = format!(
        "{} of {} failed; the first: {}",
        results.iter().filter(|it| it.is_err()).count(),
        results.len(),
        first.message()
    );
    let mut explained = 0..EXPLAINED_ERRORS;
    let detail = |result: &Result<()>| {
        let error = result.as_ref().err().map(|status| pb::Error {
            canonical_code: status.code().into(),
            message: explained.next().map(|_| status.message().into()).unwrap_or_default(),
        });
        prost_types::Any {
            type_url: "type.googleapis.com/p4.v1.Error".into(),
            value: error.unwrap_or_default().encode_to_vec(),
        }
    };
    let status = rpc::Status {
        code: Code::Unknown.into(),
        message: message.clone(),
        details: results.iter().map(detail).collect(),
    };
    Err(Status::with_details(Code::Unknown, message, status.encode_to_vec().into()))
}
