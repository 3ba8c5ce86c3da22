//! Exit codes that tell a script what kind of failure it was.

use holdfast_client::Error;
use holdfast_protocol::ErrorCode;
use holdfast_service::EXIT_BAD_SETTINGS;
use holdfast_settings as settings;

pub const HELP: &str = "\
Exit codes:
  1  it failed
  2  the command line, the settings or the request is wrong
  3  Holdfast is out of reach or busy; try again
  4  the token is not good for this
  5  there is no such thing";

pub fn code_for(error: &anyhow::Error) -> u8 {
    match error.downcast_ref() {
        _ if error.is::<settings::Error>() => EXIT_BAD_SETTINGS,
        Some(Error::Unreachable(_)) => 3,
        Some(Error::Refused(refusal)) => match refusal.code {
            code if code.is_retryable() || code == ErrorCode::QueueFull => 3,
            ErrorCode::Unauthorized
            | ErrorCode::TokenExpired
            | ErrorCode::Forbidden
            | ErrorCode::TenantSuspended => 4,
            ErrorCode::NotFound => 5,
            code if code.http_status() == 400 => 2,
            _ => 1,
        },
        _ => 1,
    }
}

/// Ends the program with this code, and no message.
#[derive(Debug)]
pub struct Code(pub u8);

impl std::fmt::Display for Code {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "exit code {}", self.0)
    }
}

impl std::error::Error for Code {}
