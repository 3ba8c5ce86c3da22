//! Ends a call whose token expires or is revoked while it waits, as for its own body or for a sandbox.

use std::time::Duration;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, header},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::App;
use crate::{failure::Failure, request::bearer_text};

/// Nearly every call is over by then, and is spared a second check of its token's signature.
const WATCH_AFTER: Duration = Duration::from_secs(1);

pub async fn end_with_token(State(gateway): App, request: Request, next: Next) -> Response {
    let authorization = request.headers().get(header::AUTHORIZATION).cloned();
    let refused = async {
        tokio::time::sleep(WATCH_AFTER).await;
        let headers = HeaderMap::from_iter([(header::AUTHORIZATION, authorization?)]);
        // A sandbox's own token is no JWT, and lasts as long as its session.
        let caller = gateway.keys.decode_token(bearer_text(&headers).ok()?).ok()?;
        let revocations = &gateway.keys.revocations;
        Some(revocations.until_refused(revocations.grant(&caller)).await)
    };
    tokio::select! {
        biased;
        response = next.run(request) => response,
        Some(refusal) = refused => Failure(refusal).into_response(),
    }
}
