//! How the guest says no.

use std::io::{self, ErrorKind};

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use holdfast_guest_wire::{Refusal, RefusalKind};

#[derive(Debug)]
pub struct Refused(pub Refusal);

pub type Result<T> = std::result::Result<T, Refused>;

pub fn refuse<T>(kind: RefusalKind, message: impl Into<String>) -> Result<T> {
    Err(Refused(kind.because(message)))
}

/// Turns a system error into a refusal that names what it is about.
pub trait About<T> {
    fn about(self, subject: impl std::fmt::Debug) -> Result<T>;
}

impl<T> About<T> for io::Result<T> {
    fn about(self, subject: impl std::fmt::Debug) -> Result<T> {
        self.or_else(|error| {
            let kind = match error.kind() {
                // cap-std's own refusal.
                ErrorKind::PermissionDenied if error.raw_os_error().is_none() => {
                    return refuse(RefusalKind::Forbidden, format!("{subject:?} leads out of the workspace"));
                }
                ErrorKind::NotFound => RefusalKind::NotFound,
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => RefusalKind::Forbidden,
                ErrorKind::AlreadyExists
                | ErrorKind::DirectoryNotEmpty
                | ErrorKind::IsADirectory
                | ErrorKind::NotADirectory => RefusalKind::Conflict,
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                    RefusalKind::DiskFull
                }
                _ => RefusalKind::Invalid,
            };
            refuse(kind, format!("{subject:?}: {error}"))
        })
    }
}

/// One status for all, which a cloud's proxy does not use for refusals of its own.
impl IntoResponse for Refused {
    fn into_response(self) -> Response {
        (StatusCode::UNPROCESSABLE_ENTITY, Json(self.0)).into_response()
    }
}
