//! Separates what a client is told from what is logged.

use std::sync::Arc;

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use holdfast_protocol::{ErrorCode, Refusal, api::ErrorBody};

#[derive(Clone, Debug)]
pub struct Failure(pub Refusal);

pub type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self(Refusal::new(code, message))
    }

    pub fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!("{cause}");
        Self::new(ErrorCode::Internal, "Holdfast failed; the gateway's log has the cause")
    }

    /// Not a warning: in an outage every request fails this way, and the outage is logged once elsewhere.
    fn unavailable(server: &str, cause: impl std::fmt::Display) -> Self {
        tracing::debug!("{cause}");
        Self::new(ErrorCode::Unavailable, format!("{server} is not answering; try again"))
    }
}

pub fn session_ended() -> Failure {
    Failure::new(ErrorCode::SessionEnded, "this session has ended; its history can still be read")
}

pub fn no_such(thing: &str) -> Failure {
    Failure::new(ErrorCode::NotFound, format!("no such {thing}, or it is not yours"))
}

pub fn invalid(why: impl Into<String>) -> Failure {
    Failure::new(ErrorCode::InvalidRequest, why)
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self(refusal)
    }
}

impl From<holdfast_store::Error> for Failure {
    fn from(error: holdfast_store::Error) -> Self {
        Arc::new(error).into()
    }
}

impl From<Arc<holdfast_store::Error>> for Failure {
    fn from(error: Arc<holdfast_store::Error>) -> Self {
        if error.is_retryable() { Self::unavailable("Postgres", error) } else { Self::internal(error) }
    }
}

impl From<holdfast_bus::Error> for Failure {
    fn from(error: holdfast_bus::Error) -> Self {
        use holdfast_bus::Error::*;
        match error {
            Unavailable(_) | NoLog => Self::unavailable("NATS", error),
            CannotStore(_) => Self::new(ErrorCode::Unavailable, "NATS cannot store events; try again"),
            Full => Self::new(
                ErrorCode::RateLimited,
                "the log is waiting to be archived, and this user has written too much of it; try again",
            ),
            TooLarge => Self::new(ErrorCode::TooLarge, "this event is larger than NATS or the log takes"),
            Store(error) => error.into(),
            NobodyThere(_) | Failed(_) => Self::unavailable("another of Holdfast's services", error),
            Settings(_) => Self::internal(error),
        }
    }
}

impl From<holdfast_guest_client::Error> for Failure {
    fn from(error: holdfast_guest_client::Error) -> Self {
        use holdfast_guest_client::{Error, wire::RefusalKind};
        let code = match &error {
            Error::NoAnswer(_) => ErrorCode::Unavailable,
            Error::Refused(refusal) => match refusal.kind {
                RefusalKind::NotFound => ErrorCode::NotFound,
                RefusalKind::Invalid => ErrorCode::InvalidRequest,
                RefusalKind::Forbidden => ErrorCode::Forbidden,
                RefusalKind::Conflict => ErrorCode::FileConflict,
                RefusalKind::DiskFull => ErrorCode::DiskFull,
                RefusalKind::Rebooted => ErrorCode::Unavailable,
                RefusalKind::Failed => ErrorCode::BadGateway,
            },
        };
        Self::new(code, error.to_string())
    }
}

impl From<holdfast_guest_client::commands::Error> for Failure {
    fn from(error: holdfast_guest_client::commands::Error) -> Self {
        use holdfast_guest_client::commands::Error;
        match error {
            Error::Guest(error) => error.into(),
            Error::Store(error) => error.into(),
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let code = self.0.code;
        let status = StatusCode::from_u16(code.http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response = (status, Json(ErrorBody { error: self.0 })).into_response();
        if code.is_retryable() {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        } else if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        // For the middleware that counts refusals.
        response.extensions_mut().insert(code);
        response
    }
}
