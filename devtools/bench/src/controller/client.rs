//! Just enough of a P4Runtime client to write and read table entries, so that the client costs little.

use std::convert::Infallible;
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, stream};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Bytes, Frame, Incoming};
use hyper::client::conn::http2::{self, SendRequest};
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use tokio::net::TcpStream;

use super::messages::{
    Arbitration, ElectionId, Entity, ReadRequest, ReadResponse, StreamRequest, TableEntry, Update,
    UpdateType, WriteRequest,
};

const DEVICE: u64 = 1;
const ELECTION_ID: Option<ElectionId> = Some(ElectionId { low: 1 });
/// A gRPC message follows a flag and its length.
const PREFIX_BYTES: usize = 5;

type Body = UnsyncBoxBody<Bytes, Infallible>;

/// The primary controller of the first device.
pub struct Client {
    sender: SendRequest<Body>,
    /// It is the primary for as long as this stays open.
    _stream: Incoming,
}

impl Client {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let (mut sender, connection) = http2::handshake(TokioExecutor::new(), TokioIo::new(socket)).await?;
        tokio::spawn(connection);

        let arbitration = Some(Arbitration { device_id: DEVICE, election_id: ELECTION_ID });
        let first = Ok(Frame::data(framed(&StreamRequest { arbitration })));
        let body = StreamBody::new(stream::iter([first]).chain(stream::pending()));
        let mut stream = send(&mut sender, "StreamChannel", body.boxed_unsync()).await?.into_body();

        let reply = stream.frame().await.context("the stream has ended")??;
        ensure!(reply.is_data(), "the server refuses the controller: {reply:?}");
        Ok(Self { sender, _stream: stream })
    }

    pub async fn write(&mut self, kind: UpdateType, entries: &[TableEntry]) -> Result<()> {
        let updates = entries.iter().map(|entry| Update { kind: kind as i32, entity: Some(entity(entry)) });
        let request =
            WriteRequest { device_id: DEVICE, election_id: ELECTION_ID, updates: updates.collect() };
        self.call("Write", &request).await.map(drop)
    }

    /// For a filter whose entries fit one response.
    pub async fn read(&mut self, filter: &TableEntry) -> Result<Vec<TableEntry>> {
        let reply =
            self.call("Read", &ReadRequest { device_id: DEVICE, entities: vec![entity(filter)] }).await?;
        let response = ReadResponse::decode(reply.get(PREFIX_BYTES..).context("there is no response")?)?;
        Ok(response.entities.into_iter().filter_map(|entity| entity.table_entry).collect())
    }

    async fn call(&mut self, method: &str, request: &impl Message) -> Result<Bytes> {
        let response = send(&mut self.sender, method, Full::new(framed(request)).boxed_unsync()).await?;
        let (head, body) = response.into_parts();
        let body = body.collect().await?;

        let trailers = body.trailers().unwrap_or(&head.headers);
        let is_ok = trailers.get("grpc-status").is_some_and(|status| status == "0");
        ensure!(is_ok, "{method} failed: {:?}", trailers.get("grpc-message"));
        Ok(body.to_bytes())
    }
}

async fn send(sender: &mut SendRequest<Body>, method: &str, body: Body) -> Result<Response<Incoming>> {
    let request = Request::post(format!("http://localhost/p4.v1.P4Runtime/{method}"));
    Ok(sender.send_request(request.header("content-type", "application/grpc").body(body)?).await?)
}

fn framed(message: &impl Message) -> Bytes {
    let bytes = message.encode_to_vec();
    [&[0][..], &(bytes.len() as u32).to_be_bytes(), &bytes].concat().into()
}

fn entity(entry: &TableEntry) -> Entity {
    Entity { table_entry: Some(entry.clone()) }
}
