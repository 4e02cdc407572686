//! How people and controllers reach the pipelines: the inspection API of `p4k_inspect`, and P4Runtime.
//!
//! Both share a connection, which `listen` accepts. gRPC requests go to the P4Runtime server, through `devices`.
//! The rest are inspections: `auth` checks the caller, and `status`, `read`, `write`, `edit`, `messages` or
//! `capture` answers. Whatever touches the kernel's maps runs on the engine's thread.

mod auth;
mod body;
mod capture;
mod devices;
mod edit;
mod error;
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

use futures::StreamExt;
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::{HeaderMap, Method, Response, StatusCode};
use p4k_inspect::{Query, Request};
use p4k_plan::PipelineName;
use serde::Serialize;
use tokio::sync::Mutex;

pub use self::auth::Authority;
use self::auth::{Caller, Permission, Verb};
use self::body::Body;
use self::devices::DeviceHost;
use self::error::{ApiError, invalid};
use self::feeds::Feeds;
pub use self::listen::LocalSocket;
pub use self::tls::Credentials;
use crate::engine::{Engine, Handle};

const MAX_REQUEST_BYTES: usize = 64 << 10;
/// How often the caller of an open stream is authorised again.
const REAUTHORISE_INTERVAL: Duration = Duration::from_secs(60);

/// The server. Clones share their state, so one can be given to each listener.
#[derive(Clone)]
pub struct Api {
    engine: Handle,
    feeds: Feeds,
    p4runtime: p4k_p4runtime::Server,
    /// Held while an inspection runs on the engine's thread, and then for as long again.
    throttle: Arc<Mutex<()>>,
}

impl Api {
    pub fn new(engine: Handle) -> Self {
        Self {
            feeds: Feeds::new(engine.clone()),
            engine,
            p4runtime: p4k_p4runtime::Server::default(),
            throttle: Arc::default(),
        }
    }

    async fn respond(
        self,
        caller: Arc<Caller>,
        request: hyper::Request<Incoming>,
    ) -> Result<Response<Body>, Infallible> {
        if p4k_p4runtime::Server::handles(request.headers()) {
            let host =
                Arc::new(DeviceHost { engine: self.engine.clone(), feeds: self.feeds.clone(), caller });
            return Ok(self.p4runtime.respond(host, request).await.map(BodyExt::boxed_unsync));
        }

        let (status, body) = match self.inspect(caller, request).await {
            Ok(body) => (StatusCode::OK, body),
            Err(error) => (error.http_status(), body::full(error.to_string().into())),
        };

        let mut response = Response::new(body);
        *response.status_mut() = status;
        Ok(response)
    }

    async fn inspect(
        &self,
        caller: Arc<Caller>,
        request: hyper::Request<Incoming>,
    ) -> Result<Body, ApiError> {
        let (head, body) = request.into_parts();
        caller.check_inspection(&head.headers).await?;
        if head.method != Method::POST || head.uri.path() != p4k_inspect::PATH {
            return Err(invalid(format_args!("this agent serves only POST {}", p4k_inspect::PATH)));
        }

        let bytes = Limited::new(body, MAX_REQUEST_BYTES).collect().await.map_err(invalid)?.to_bytes();
        match serde_json::from_slice(&bytes).map_err(invalid)? {
            Request::Pipeline { namespace, name, query } => {
                self.query(caller, head.headers, PipelineName::new(namespace, name), query).await
            }
            Request::List { namespace } => {
                caller.authorise(&head.headers, &Permission::list(namespace.as_deref())).await?;

                let statuses =
                    self.engine.call(move |engine| status::list(engine, namespace.as_deref())).await?;
                body::json(statuses).await
            }
        }
    }

    async fn query(
        &self,
        caller: Arc<Caller>,
        headers: HeaderMap,
        pipeline: PipelineName,
        query: Query,
    ) -> Result<Body, ApiError> {
        let verb = match query {
            Query::Read(_) | Query::Messages { .. } => Verb::Get,
            // A capture shows frames, which otherwise only someone who may change the program could see.
            Query::Capture { .. }
            | Query::ResetCounter { .. }
            | Query::WriteRegister { .. }
            | Query::EditEntry(_) => Verb::Update,
        };
        let permission = Permission::on(verb, &pipeline);
        caller.authorise(&headers, &permission).await?;

        let revoked = until_revoked(caller, headers, permission);
        match query {
            Query::Read(selection) => {
                self.call_throttled(move |engine| read::snapshot(engine, &pipeline, &selection)).await
            }
            Query::ResetCounter { name, index } => {
                self.call_throttled(move |engine| {
                    write::reset_counter(engine, &pipeline, &name, index.as_deref())
                })
                .await
            }
            Query::WriteRegister { name, index, fields } => {
                self.call_throttled(move |engine| {
                    write::write_register(engine, &pipeline, &name, index.as_deref(), &fields)
                })
                .await
            }
            Query::EditEntry(entry) => {
                self.call_throttled(move |engine| edit::edit_entry(engine, &pipeline, &entry)).await
            }
            Query::Messages { kinds, name, follow } => {
                let messages =
                    messages::stream(&self.engine, &self.feeds, pipeline, kinds, name, follow).await?;
                Ok(body::json_lines(messages.take_until(revoked)))
            }
            Query::Capture { ports, snap_bytes } => {
                let frames = capture::stream(&self.engine, pipeline, ports, snap_bytes).await?;
                Ok(body::json_lines(frames.take_until(revoked)))
            }
        }
    }

    /// Runs work that may walk a whole array. However much of it is asked for, passes get half the engine's time.
    async fn call_throttled<T: Serialize + Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<Body, ApiError> {
        let lock = self.throttle.clone().lock_owned().await;
        let runtime = tokio::runtime::Handle::current();

        let timed_work = move |engine: &mut Engine| {
            let started = Instant::now();
            let outcome = work(engine);
            let took = started.elapsed();

            runtime.spawn(async move {
                tokio::time::sleep(took).await;
                drop(lock);
            });
            outcome
        };

        body::json(self.engine.call(timed_work).await??).await
    }
}

/// Returns once the caller has lost the permission. An API server that cannot be asked does not end a stream.
async fn until_revoked(caller: Arc<Caller>, headers: HeaderMap, permission: Permission) {
    loop {
        if let Err(ApiError::Forbidden(_) | ApiError::Unauthenticated(_)) =
            caller.authorise(&headers, &permission).await
        {
            return;
        }
        tokio::time::sleep(REAUTHORISE_INTERVAL).await;
    }
}

fn unix_time() -> Duration {
    std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
