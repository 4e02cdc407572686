//! The bodies of responses.

use futures::{Stream, StreamExt};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Bytes, Frame};
use serde::Serialize;

use super::error::{ApiError, unavailable};

pub type Body = UnsyncBoxBody<Bytes, p4k_p4runtime::Status>;

pub fn full(bytes: Bytes) -> Body {
    Full::new(bytes).map_err(|never| match never {}).boxed_unsync()
}

/// Encodes on a blocking thread, since the answer may be a whole table.
pub async fn json(answer: impl Serialize + Send + 'static) -> Result<Body, ApiError> {
    let encoded =
        tokio::task::spawn_blocking(move || serde_json::to_vec(&answer)).await.map_err(unavailable)?;

    Ok(full(encoded.map_err(unavailable)?.into()))
}

/// One line of JSON for each item.
pub fn json_lines(items: impl Stream<Item: Serialize> + Send + 'static) -> Body {
    let frames = items.map(|item| {
        let line = serde_json::to_string(&item).unwrap_or_default() + "\n";
        Ok(Frame::data(line.into()))
    });

    StreamBody::new(frames).boxed_unsync()
}
