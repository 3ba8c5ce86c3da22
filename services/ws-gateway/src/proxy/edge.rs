//! Requests to a sandbox in a cloud, through the TLS proxy at that cloud's edge.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use axum::{
    body::HttpBody,
    extract::Request,
    http::{HeaderName, HeaderValue, StatusCode},
    response::Response,
};
use futures_util::{FutureExt, StreamExt};
use holdfast_machines::sandbox::Edge;
use holdfast_protocol::Timestamp;
use tokio::sync::{mpsc, oneshot};

use super::{exchange::Exchange, readiness::ReadinessProbe};
use crate::{Gateway, body};

pub async fn check_ready(gateway: &Gateway, edge: &Edge, running_since: Timestamp) -> Result<()> {
    let ask = |request| async move {
        let status = send(gateway, edge, running_since, request).await?.status();
        ensure!(!is_refusal(status), "the cloud's proxy answered {status}");
        Ok(())
    };
    ReadinessProbe { address: edge.address.clone(), running_since }.check(ask).await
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
    let answered = outcome.as_ref().is_ok_and(|response| !is_refusal(response.status()));
    ReadinessProbe { address: edge.address.clone(), running_since }.note(answered);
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
        let _ = head.send(Ok(Response::from_parts(parts, body::from_chunks(received))));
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
    let answer = async { answer.await.context("the caller's token has expired or was revoked")? };
    Exchange { answer: answer.boxed(), connection: connection.boxed() }
}
