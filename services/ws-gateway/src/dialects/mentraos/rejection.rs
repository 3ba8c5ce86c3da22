//! Why an app is not let in, in the SDK's words.

use serde_json::json;

use crate::{failure::Failure, link::Close};

/// The SDK does not reconnect after this code, and does not end the instance that took its place.
pub const POLICY_VIOLATION: u16 = 1008;
const INTERNAL_ERROR: u16 = 1011;

#[derive(Clone, Copy)]
pub enum Rejection {
    Malformed,
    WrongKey,
    NoSession,
    NotStarted,
    Unavailable,
}

impl From<Failure> for Rejection {
    fn from(_: Failure) -> Self {
        Self::Unavailable
    }
}

impl From<holdfast_store::Error> for Rejection {
    fn from(error: holdfast_store::Error) -> Self {
        Failure::from(error).into()
    }
}

impl Rejection {
    pub fn close(self, is_reconnect: bool) -> Close {
        let (name, reason, code) = match self {
            Self::Malformed => {
                ("MALFORMED_MESSAGE", "Expected a JSON object with a known type", POLICY_VIOLATION)
            }
            Self::WrongKey => ("INVALID_API_KEY", "Invalid API key", POLICY_VIOLATION),
            Self::NoSession => ("SESSION_NOT_FOUND", "Session not found", POLICY_VIOLATION),
            Self::NotStarted => ("APP_NOT_STARTED", "App not started", POLICY_VIOLATION),
            Self::Unavailable => ("INTERNAL_ERROR", "Try again", INTERNAL_ERROR),
        };
        let frame = match self {
            Self::NoSession | Self::NotStarted if is_reconnect => {
                json!({ "type": "reconnect_rejected", "code": "NOT_RUNNING", "message": reason })
            }
            _ => json!({ "type": "tpa_connection_error", "code": name, "message": reason }),
        };
        Close { last_frame: Some(frame.to_string()), code, reason }
    }
}
