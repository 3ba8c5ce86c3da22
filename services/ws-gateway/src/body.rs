//! The body of an answer that another task produces.

use anyhow::anyhow;
use axum::body::Body;
use bytes::Bytes;
use futures_util::stream;
use tokio::sync::mpsc;

/// `None` marks the end. Without it the body is an error, so that a cut is never taken for the end.
pub fn from_chunks(mut chunks: mpsc::Receiver<Option<Bytes>>) -> Body {
    Body::from_stream(stream::poll_fn(move |context| {
        chunks
            .poll_recv(context)
            .map(|chunk| chunk.ok_or_else(|| anyhow!("the answer was cut short")).transpose())
    }))
}
