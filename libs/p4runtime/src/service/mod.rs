//! The gRPC service `p4.v1.P4Runtime`.

mod arbiter;
mod call;
mod config;
mod digests;
mod election;
mod packets;
mod raw;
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

use self::arbiter::Arbiter;
use self::call::Call;
use self::raw::{RawCodec, RawRequest};
use crate::proto::google::rpc;
use crate::{Host, Result, Status, pb, read, write};

const PREFIX: &str = "/p4.v1.P4Runtime/";
const API_VERSION: &str = "1.4.1";
/// Clients send a device config with the P4Info, and it may be large, although p4k ignores it.
const MAX_REQUEST_BYTES: usize = 32 << 20;
/// The limit on a stream, whose largest message is a packet-out.
const MAX_MESSAGE_BYTES: usize = 1 << 20;
/// For a request that holds only a few numbers.
const MAX_SMALL_REQUEST_BYTES: usize = 4096;
const DEVICE_METHODS: [&str; 5] =
    ["Write", "Read", "SetForwardingPipelineConfig", "GetForwardingPipelineConfig", "StreamChannel"];
const ENTITIES_PER_RESPONSE: usize = 1000;
/// How many errors of a batch get a message. Clients refuse trailers of more than 8 KiB, and would lose the codes too.
const EXPLAINED_ERRORS: usize = 8;
const MAX_QUEUED_RESPONSES: usize = 1024;

/// The P4Runtime service. It holds the elections, so all connections must share one.
#[derive(Clone, Debug, Default)]
pub struct Server {
    arbiter: Arc<Arbiter>,
}

impl Server {
    /// Whether a request is for this server. It claims all of gRPC, so that a client which tries another service,
    /// such as gNMI, gets `UNIMPLEMENTED`.
    pub fn handles(headers: &HeaderMap) -> bool {
        headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
    }

    pub async fn respond(&self, host: Arc<dyn Host>, request: Request<Incoming>) -> Response<Body> {
        let call = Call { arbiter: self.arbiter.clone(), host, headers: request.headers().clone() };
        let method = request.uri().path().strip_prefix(PREFIX).unwrap_or_default().to_owned();

        // The body of an unauthenticated request is never read.
        if DEVICE_METHODS.contains(&&*method)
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
            "Write" => serve!(unary, Call::write, RawCodec, MAX_REQUEST_BYTES),
            "Read" => serve!(server_streaming, Call::read, RawCodec, MAX_REQUEST_BYTES),
            "SetForwardingPipelineConfig" => serve!(unary, Call::set_config, RawCodec, MAX_REQUEST_BYTES),
            "GetForwardingPipelineConfig" => {
                serve!(unary, Call::get_config, ProstCodec, MAX_SMALL_REQUEST_BYTES)
            }
            "StreamChannel" => serve!(streaming, Call::stream, ProstCodec, MAX_MESSAGE_BYTES),
            "Capabilities" => serve!(unary, Call::capabilities, ProstCodec, MAX_SMALL_REQUEST_BYTES),
            _ => Status::unimplemented("there is no such method").into_http(),
        }
    }
}

impl Call {
    async fn capabilities(self, _: pb::CapabilitiesRequest) -> Result<pb::CapabilitiesResponse> {
        Ok(pb::CapabilitiesResponse { p4runtime_api_version: API_VERSION.into() })
    }

    async fn write(self, request: RawRequest) -> Result<pb::WriteResponse> {
        let (device, request) = self.admit_and_decode::<pb::WriteRequest>(request).await?;
        let results = device.call(move |pipeline| {
            self.arbiter.check_primary(request.device_id, &request.role, request.election_id)?;
            write::write(pipeline, &request)
        });
        batch_status(&results.await?).map(|()| pb::WriteResponse {})
    }

    async fn read(self, request: RawRequest) -> Result<impl Stream<Item = Result<pb::ReadResponse>> + use<>> {
        let (device, request) = self.admit_and_decode::<pb::ReadRequest>(request).await?;
        let read::Outcome { found, results } =
            device.call(move |pipeline| read::read(pipeline, &request.entities)).await?;

        // Some clients expect a response even when it is empty.
        let parts = found.len().div_ceil(ENTITIES_PER_RESPONSE).max(1);
        let mut entities = found.into_iter().map(|entity| pb::Entity { entity: Some(entity) });
        let responses = (0..parts).map(move |_| {
            Ok(pb::ReadResponse { entities: entities.by_ref().take(ENTITIES_PER_RESPONSE).collect() })
        });
        Ok(futures::stream::iter(responses.chain(batch_status(&results).err().map(Err))))
    }

    async fn stream(
        self,
        requests: Streaming<pb::StreamMessageRequest>,
    ) -> Result<impl Stream<Item = Result<pb::StreamMessageResponse>> + use<>> {
        let (responses, mut sent) = mpsc::channel(MAX_QUEUED_RESPONSES);
        tokio::spawn(async move {
            if let Err(status) = stream::serve(&self, requests, &responses).await {
                responses.send(Err(status)).await.ok();
            }
        });
        Ok(futures::stream::poll_fn(move |context| sent.poll_recv(context)))
    }
}

/// A batch that fails in part is `UNKNOWN`, with one `p4.v1.Error` for each of its items.
fn batch_status(results: &[Result<()>]) -> Result<()> {
    let Some(first) = results.iter().find_map(|result| result.as_ref().err()) else { return Ok(()) };
    let failures = results.iter().filter(|it| it.is_err()).count();
    let message = format!("{failures} of {} failed; the first: {}", results.len(), first.message());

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
