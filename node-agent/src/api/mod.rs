//! How people and controllers reach the pipelines: the inspection API of `p4k_inspect`, and P4Runtime.

mod authority;
mod capture;
mod devices;
mod feeds;
mod listen;
mod messages;
mod read;
pub(crate) mod status;
mod tls;
mod write;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use authority::Authority;
use authority::{Caller, Right, Verb};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited, StreamBody};
use hyper::body::{Bytes, Frame, Incoming};
use hyper::{Method, Response, StatusCode};
pub use listen::LocalSocket;
use p4k_inspect::{Query, Request};
use p4k_plan::PipelineName;
use serde::Serialize;
pub use tls::Credentials;
use tokio::sync::Mutex;

use self::feeds::Feeds;
use crate::engine::{Engine, Handle, Stopped};

const MAX_REQUEST_BYTES: usize = 64 << 10;
/// How often a stream's right is checked again.
const READMIT: Duration = Duration::from_secs(60);

type Body = UnsyncBoxBody<Bytes, p4k_p4runtime::Status>;

#[derive(Clone)]
pub struct Api {
    engine: Handle,
    feeds: Feeds,
    p4runtime: p4k_p4runtime::Server,
    /// Held by the one inspection that has the engine, and then for as long again.
    turn: Arc<Mutex<()>>,
}

#[derive(Clone, Debug, thiserror::Error)]
enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Unauthenticated(&'static str),
    #[error("{0}")]
    Forbidden(String),
    #[error("pipeline {0} does not run on this node")]
    NotHere(PipelineName),
    #[error("{0}")]
    Unavailable(String),
}

impl Api {
    pub fn new(engine: Handle) -> Self {
        Self {
            feeds: Feeds::new(engine.clone()),
            engine,
            p4runtime: p4k_p4runtime::Server::default(),
            turn: Arc::default(),
        }
    }

    /// Runs work that may walk a whole array. However much of it is asked for, passes get half the engine's time.
    async fn take_turn<T: Serialize + Send + 'static>(
        &self,
        work: impl FnOnce(&Engine) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<Body, Refusal> {
        let (turn, runtime) = (self.turn.clone().lock_owned().await, tokio::runtime::Handle::current());
        let timed = move |engine: &mut Engine| {
            let (started, outcome) = (Instant::now(), work(engine));
            let rest = started.elapsed();
            runtime.spawn(async move { drop((tokio::time::sleep(rest).await, turn)) });
            outcome
        };
        json(self.engine.call(timed).await??).await
    }

    async fn respond(
        self,
        caller: Arc<Caller>,
        request: hyper::Request<Incoming>,
    ) -> Result<Response<Body>, Infallible> {
        if p4k_p4runtime::Server::handles(request.headers()) {
            let host = Arc::new(devices::Gate { api: self.clone(), caller });
            return Ok(self.p4runtime.respond(host, request).await.map(BodyExt::boxed_unsync));
        }
        let (code, body) = match self.inspect(caller, request).await {
            Ok(body) => (StatusCode::OK, body),
            Err(refusal) => (refusal.code(), whole(refusal.to_string().into())),
        };
        let mut response = Response::new(body);
        *response.status_mut() = code;
        Ok(response)
    }

    async fn inspect(&self, caller: Arc<Caller>, request: hyper::Request<Incoming>) -> Result<Body, Refusal> {
        let (head, body) = request.into_parts();
        caller.check_inspection(&head.headers).await?;
        if (&head.method, head.uri.path()) != (&Method::POST, p4k_inspect::PATH) {
            return Err(invalid(format_args!("this agent serves only POST {}", p4k_inspect::PATH)));
        }
        let bytes = Limited::new(body, MAX_REQUEST_BYTES).collect().await.map_err(invalid)?.to_bytes();
        let (name, query) = match serde_json::from_slice(&bytes).map_err(invalid)? {
            Request::Pipeline { namespace, name, query } => (PipelineName::new(namespace, name), query),
            Request::List { namespace } => {
                caller.authorise(&head.headers, &Right::list(namespace.as_deref())).await?;
                return json(
                    self.engine.call(move |engine| status::list(engine, namespace.as_deref())).await?,
                )
                .await;
            }
        };
        // A capture shows what only someone who may change the program could otherwise see.
        let verb =
            if matches!(query, Query::Read(_) | Query::Messages { .. }) { Verb::Get } else { Verb::Update };
        let right = Right::on(verb, &name);
        caller.authorise(&head.headers, &right).await?;
        let revoked = async move {
            while !matches!(
                caller.authorise(&head.headers, &right).await,
                Err(Refusal::Forbidden(_) | Refusal::Unauthenticated(_))
            ) {
                tokio::time::sleep(READMIT).await;
            }
        };
        match query {
            Query::Read(selection) => self.take_turn(move |it| read::snapshot(it, &name, &selection)).await,
            Query::ResetCounter { name: counter, index } => {
                self.take_turn(move |it| write::reset_counter(it, &name, &counter, index.as_deref())).await
            }
            Query::WriteRegister { name: register, index, fields } => {
                self.take_turn(move |it| {
                    write::write_register(it, &name, &register, index.as_deref(), &fields)
                })
                .await
            }
            Query::Messages { kinds, name: only, follow } => {
                Ok(lines(messages::stream(self, name, kinds, only, follow).await?.take_until(revoked)))
            }
            Query::Capture { ports, snap_bytes } => {
                Ok(lines(capture::stream(&self.engine, name, ports, snap_bytes).await?.take_until(revoked)))
            }
        }
    }
}

async fn json(answer: impl Serialize + Send + 'static) -> Result<Body, Refusal> {
    let bytes =
        tokio::task::spawn_blocking(move || serde_json::to_vec(&answer)).await.map_err(unavailable)?;
    Ok(whole(bytes.map_err(unavailable)?.into()))
}

fn whole(bytes: Bytes) -> Body {
    Full::new(bytes).map_err(|never| match never {}).boxed_unsync()
}

fn lines(items: impl Stream<Item: Serialize> + Send + 'static) -> Body {
    let line = |item| Ok(Frame::data((serde_json::to_string(&item).unwrap_or_default() + "\n").into()));
    StreamBody::new(items.map(line)).boxed_unsync()
}

fn receive<T: Send + 'static>(mut receiver: tokio::sync::mpsc::Receiver<T>) -> BoxStream<'static, T> {
    futures::stream::poll_fn(move |context| receiver.poll_recv(context)).boxed()
}

fn invalid(why: impl ToString) -> Refusal {
    Refusal::Invalid(why.to_string())
}

fn unavailable(why: impl ToString) -> Refusal {
    Refusal::Unavailable(why.to_string())
}

fn unix_time() -> Duration {
    std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Refusal {
    fn code(&self) -> StatusCode {
        match self {
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
            Self::Forbidden(_) => StatusCode::FORBIDDEN,
            Self::NotHere(_) => StatusCode::NOT_FOUND,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

impl From<Stopped> for Refusal {
    fn from(error: Stopped) -> Self {
        unavailable(error)
    }
}

impl From<p4k_datapath::Error> for Refusal {
    fn from(error: p4k_datapath::Error) -> Self {
        if let p4k_datapath::Error::State(_) = error { invalid(error) } else { unavailable(error) }
    }
}
