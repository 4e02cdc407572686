//! One request to one agent.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures::stream::{self, LocalBoxStream, StreamExt};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HOST};
use hyper_util::rt::TokioIo;
use p4k_inspect::{PipelineStatus, Query, Request, Selection, Snapshot};
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;

use super::addresses::Address;
use super::cluster::{Cluster, Duplex};
use crate::exit::Failure;

/// An agent that is filling a large table answers only afterwards.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// What an agent says to a session that it does not recognise as one.
const OLD_AGENTS_REFUSAL: &str = "needs a bearer token";

#[derive(Clone)]
pub enum Agent {
    Local(PathBuf),
    Remote(Arc<Cluster>, Address),
}

#[derive(Debug)]
pub enum AgentError {
    /// The pipeline does not run on that node.
    NotFound,
    Invalid(String),
    Denied(String),
    Unreachable(anyhow::Error),
}

impl Agent {
    pub fn name(&self) -> &str {
        match self {
            Self::Local(_) => "local",
            Self::Remote(_, address) => &address.node,
        }
    }

    pub async fn read(&self, namespace: &str, name: &str, selection: Selection) -> Result<Snapshot, Failure> {
        let request = Request::Pipeline {
            namespace: namespace.into(),
            name: name.into(),
            query: Query::Read(selection),
        };
        Ok(self.ask(&request).await?)
    }

    pub async fn list(&self, namespace: &str) -> Result<Vec<PipelineStatus>, Failure> {
        Ok(self.ask(&Request::List { namespace: Some(namespace.into()) }).await?)
    }

    pub async fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T, AgentError> {
        let body = self.post(request).await?;
        let bytes = body.collect().await.context("the answer was cut short")?.to_bytes();
        Ok(decode(&bytes)?)
    }

    /// Reads a streamed answer, which has one JSON value on each line.
    pub async fn follow<T: DeserializeOwned + 'static>(
        &self,
        request: &Request,
    ) -> Result<LocalBoxStream<'static, anyhow::Result<T>>, AgentError> {
        let mut pending = Vec::new();
        let parts = self.post(request).await?.into_data_stream().map(move |part| {
            let Ok(part) = part else { return vec![Err(anyhow::anyhow!("the connection was lost"))] };
            pending.extend_from_slice(&part);

            // A chunk may end in the middle of a line, which then waits for the next chunk.
            let complete = pending.iter().rposition(|byte| *byte == b'\n').map_or(0, |last| last + 1);
            let items = pending[..complete].split_inclusive(|byte| *byte == b'\n').map(decode).collect();
            pending.drain(..complete);
            items
        });

        Ok(parts.flat_map(stream::iter).boxed_local())
    }

    async fn post(&self, request: &Request) -> Result<Incoming, AgentError> {
        let response = tokio::time::timeout(ANSWER_TIMEOUT, self.send(request))
            .await
            .context("it does not answer")??;

        let status = response.status();
        let body = response.into_body();
        if status == StatusCode::OK {
            return Ok(body);
        }

        let message =
            String::from_utf8_lossy(&body.collect().await.unwrap_or_default().to_bytes()).into_owned();
        Err(match status {
            StatusCode::NOT_FOUND => AgentError::NotFound,
            StatusCode::BAD_REQUEST => AgentError::Invalid(message),
            StatusCode::UNAUTHORIZED if message.contains(OLD_AGENTS_REFUSAL) => AgentError::Denied(format!(
                "{message}. An agent that predates sessions needs upgrading, or the `p4k` of its own release"
            )),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => AgentError::Denied(message),
            _ => AgentError::Unreachable(anyhow::anyhow!(message)),
        })
    }

    async fn send(&self, request: &Request) -> anyhow::Result<hyper::Response<Incoming>> {
        let builder = hyper::Request::post(p4k_inspect::PATH)
            .header(HOST, p4k_inspect::SERVICE)
            .header(CONTENT_TYPE, "application/json");
        let mut request = builder.body(serde_json::to_string(request)?)?;

        let stream: Box<dyn Duplex> = match self {
            Self::Local(path) => Box::new(
                UnixStream::connect(path)
                    .await
                    .with_context(|| format!("cannot connect to {}", path.display()))?,
            ),
            Self::Remote(cluster, address) => {
                let (stream, headers) = cluster.connect(address).await?;
                request.headers_mut().extend(headers);
                stream
            }
        };

        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(sender.send_request(request).await?)
    }
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> anyhow::Result<T> {
    serde_json::from_slice(bytes).context("cannot read the answer; is this the agent's release of p4k?")
}

impl From<anyhow::Error> for AgentError {
    fn from(error: anyhow::Error) -> Self {
        Self::Unreachable(error)
    }
}

impl fmt::Display for AgentError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotFound => f.write_str("the pipeline does not run on the node"),
            Self::Invalid(why) => f.write_str(why),
            Self::Denied(why) => write!(f, "forbidden: {why}"),
            Self::Unreachable(error) => write!(f, "{error:#}"),
        }
    }
}

impl From<AgentError> for Failure {
    fn from(error: AgentError) -> Self {
        match error {
            AgentError::NotFound | AgentError::Invalid(_) => Self::input(anyhow::anyhow!("{error}")),
            AgentError::Denied(_) | AgentError::Unreachable(_) => {
                Self::environment(anyhow::anyhow!("{error}"))
            }
        }
    }
}
