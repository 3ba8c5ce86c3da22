//! Runs each request as a call, and charges its caller for an answer until that is sent. See [`crate::shares`].

use std::time::Duration;

use axum::{
    body::{Body, HttpBody},
    extract::{Request, State},
    middleware::Next,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use holdfast_machines::rate::cost_of;
use holdfast_protocol::ErrorCode;
use holdfast_shares::Charge;

use super::App;
use crate::{
    failure::Failure,
    shares::{chargeable, out_of_buffers},
};

/// A caller who asks again at once then costs ten refusals a second for each connection, and not thousands.
const FLOOD_PAUSE: Duration = Duration::from_millis(100);

pub async fn run(State(gateway): App, request: Request, next: Next) -> Response {
    let response = gateway.run_call(next.run(request)).await;
    if response
        .extensions()
        .get()
        .is_some_and(|code: &ErrorCode| code.http_status() == 429 || *code == ErrorCode::TooManyLinks)
    {
        tokio::time::sleep(FLOOD_PAUSE).await;
    }
    response
}

/// The server drops this once it has written the bytes, or lost the connection.
struct Charged {
    bytes: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// For routes on which an answer of known length is all in memory.
pub async fn charge_answer(State(gateway): App, request: Request, next: Next) -> Response {
    let only_reads = request.method().is_safe();
    let response = next.run(request).await;
    let size =
        response.body().size_hint().exact().and_then(|size| usize::try_from(size).ok()).unwrap_or_default();
    let Some(owner) = holdfast_shares::current().filter(|_| cost_of(size) > 0) else { return response };
    gateway.throttle.owe(owner, cost_of(size));
    let mut charge = gateway.shares.buffers.charge(owner);
    if only_reads && !charge.try_resize(chargeable(size)) {
        return out_of_buffers().into_response();
    }
    // Any other call has had its effect, and a refusal would say that it has not.
    charge.force_resize(chargeable(size));
    let (parts, body) = response.into_parts();
    match axum::body::to_bytes(body, size).await {
        Ok(bytes) => {
            Response::from_parts(parts, Body::from(Bytes::from_owner(Charged { bytes, _charge: charge })))
        }
        Err(error) => Failure::internal(error).into_response(),
    }
}
