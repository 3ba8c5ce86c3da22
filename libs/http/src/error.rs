use std::{error::Error as StdError, io, iter};

/// Why a request has no usable answer. The message never has the URL, which may hold a secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("no answer in time")]
    Timeout,
    /// This user may not open the socket.
    #[error("{0}")]
    PermissionDenied(String),
    /// No answer began.
    #[error("{0}")]
    Unreachable(String),
    /// The head came, so the server was alive, and then the body broke off.
    #[error("{0}")]
    Interrupted(String),
    /// The answer is not HTTP, or not the JSON that was expected.
    #[error("{0}")]
    Malformed(String),
    #[error("the answer is over {max_bytes} bytes")]
    TooLong { max_bytes: usize },
}

impl From<reqwest::Error> for Error {
    fn from(error: reqwest::Error) -> Self {
        let io_kind = causes(&error).find_map(|cause| cause.downcast_ref().map(io::Error::kind));
        if error.is_timeout() {
            Self::Timeout
        } else if io_kind == Some(io::ErrorKind::PermissionDenied) {
            Self::PermissionDenied(root_cause(error))
        } else if causes(&error).any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_parse)) {
            Self::Malformed(root_cause(error))
        } else if error.is_body() || error.is_decode() {
            Self::Interrupted(root_cause(error))
        } else {
            Self::Unreachable(root_cause(error))
        }
    }
}

/// The innermost cause, such as "Connection refused". It never has the URL.
pub fn root_cause(error: reqwest::Error) -> String {
    causes(&error.without_url()).last().map(ToString::to_string).unwrap_or_default()
}

fn causes(error: &reqwest::Error) -> impl Iterator<Item = &(dyn StdError + 'static)> {
    iter::successors(Some(error as &(dyn StdError + 'static)), |&error| error.source())
}
