//! Requests to a sandbox in a cloud, through the TLS proxy at that cloud's edge.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use axum::{
    body::{Body, HttpBody},
    extract::Request,
    http::{HeaderName, HeaderValue, StatusCode},
    response::Response,
};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use holdfast_machines::sandbox::Edge;
use holdfast_protocol::Timestamp;
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, timeout},
};

use super::Exchange;
use crate::Gateway;

/// A path that no server is likely to act on.
const KNOCK_PATH: &str = "/.holdfast-knock";
/// Longer than a connection may take, so that silence is the server's and not the network's.
const KNOCK_TIMEOUT: Duration = Duration::from_secs(12);
/// A cloud counts requests.
const KNOCK_PAUSE: Duration = Duration::from_millis(50);
/// For how long an answer shows that a port is open.
const KNOWN_OPEN_FOR: Duration = Duration::from_secs(10);

/// When each port last answered, by its address and the start of its sandbox's run.
static ANSWERED: LazyLock<Mutex<HashMap<(String, Timestamp), Instant>>> = LazyLock::new(Mutex::default);

/// Finds out whether anything listens. A connection does not show that, and the caller's own request
/// cannot be the test, since its body can be sent only once.
pub async fn knock(gateway: &Gateway, edge: &Edge, running_since: Timestamp) -> Result<()> {
    let is_recent = |at: &Instant| at.elapsed() < KNOWN_OPEN_FOR;
    if ANSWERED.lock().get(&(edge.address.clone(), running_since)).is_some_and(is_recent) {
        return Ok(());
    }
    ANSWERED.lock().retain(|_, at| is_recent(at));
    let knock = async {
        let request = Request::options(KNOCK_PATH).body(Body::empty())?;
        let status = send(gateway, edge, running_since, request).await?.status();
        ensure!(!is_refusal(status), "the cloud's proxy answered {status}");
        Ok(())
    };
    // A server that is too busy to answer is listening all the same.
    let outcome = timeout(KNOCK_TIMEOUT, knock).await.unwrap_or(Ok(()));
    if outcome.is_err() {
        sleep(KNOCK_PAUSE).await;
    }
    outcome
}

/// What E2B answers for a closed port and for a sandbox that is not running. Modal hangs up.
fn is_refusal(status: StatusCode) -> bool {
    matches!(status, StatusCode::BAD_GATEWAY | StatusCode::CONFLICT)
}

async fn send(
    gateway: &Gateway,
    edge: &Edge,
    running_since: Timestamp,
    mut request: Request,
) -> Result<Response> {
    *request.uri_mut() = format!("https://{}{}", edge.address, request.uri()).parse()?;
    let headers = request.headers_mut();
    // With these, a caller could choose another sandbox or port at E2B.
    for name in Vec::from_iter(headers.keys().filter(|name| name.as_str().starts_with("e2b-")).cloned()) {
        headers.remove(name);
    }
    if let Some(pass) = &edge.pass {
        let mut token = HeaderValue::try_from(&pass.token)?;
        token.set_sensitive(true);
        headers.insert(HeaderName::try_from(&pass.header)?, token);
    }
    let outcome = gateway.settings().sandboxes.tls.send(request).await;
    let key = (edge.address.clone(), running_since);
    match &outcome {
        Ok(response) if !is_refusal(response.status()) => ANSWERED.lock().insert(key, Instant::now()),
        _ => ANSWERED.lock().remove(&key),
    };
    outcome
}

/// The body passes through `connection`, so that dropping that ends it even if the caller is not reading.
pub fn exchange(gateway: Arc<Gateway>, edge: Edge, running_since: Timestamp, request: Request) -> Exchange {
    let (mut head, answer) = oneshot::channel();
    let connection = async move {
        let outcome = tokio::select! {
            outcome = send(&gateway, &edge, running_since, request) => outcome,
            () = head.closed() => return,
        };
        let (parts, body) = match outcome {
            Ok(response) if !response.body().is_end_stream() => response.into_parts(),
            whole => return drop(head.send(whole)),
        };
        let (chunks, received) = mpsc::channel(1);
        let _ = head.send(Ok(Response::from_parts(parts, body_from(received))));
        let mut body = body.into_data_stream();
        let copy = async {
            while let Ok(chunk) = body.next().await.transpose() {
                let is_last = chunk.is_none();
                if chunks.send(chunk).await.is_err() || is_last {
                    break;
                }
            }
        };
        tokio::select! {
            () = copy => {}
            () = chunks.closed() => {}
        }
    };
    let answer = async { answer.await.context("the caller's token has expired")? };
    Exchange { answer: answer.boxed(), connection: connection.boxed() }
}

/// `None` marks the end. Without it the body is an error, so that a cut is never taken for the end.
fn body_from(mut chunks: mpsc::Receiver<Option<Bytes>>) -> Body {
    Body::from_stream(stream::poll_fn(move |context| {
        chunks
            .poll_recv(context)
            .map(|chunk| chunk.ok_or_else(|| anyhow!("the answer was cut short")).transpose())
    }))
}
