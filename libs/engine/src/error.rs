use std::path::PathBuf;

use reqwest::StatusCode;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request may have taken effect all the same.
    #[error("no answer from the container engine: {}: {cause}", socket.display())]
    NoAnswer { socket: PathBuf, cause: holdfast_http::Error },
    #[error("the container engine said: {}", abridge(message))]
    Refused { status: StatusCode, message: String },
    #[error("the container engine's answer is not understood: {0}")]
    Malformed(String),
}

impl Error {
    /// Engines give most refusals the status 500, so only the text tells them apart.
    pub fn mentions(&self, phrases: &[&str]) -> bool {
        matches!(self, Self::Refused { message, .. } if phrases.iter().any(|phrase| message.contains(phrase)))
    }
}

/// Turns a 404 into `None`.
pub fn if_found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Refused { status: StatusCode::NOT_FOUND, .. }) => Ok(None),
        other => other.map(Some),
    }
}

/// Podman can put kilobytes of its own structures between what it was doing and what went wrong.
fn abridge(message: &str) -> String {
    const KEPT_AT_EACH_END: usize = 250;
    let head = message.floor_char_boundary(KEPT_AT_EACH_END);
    let tail = message.ceil_char_boundary(message.len().saturating_sub(KEPT_AT_EACH_END));
    if head < tail { format!("{} … {}", &message[..head], &message[tail..]) } else { message.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_refusal_is_shown_by_its_ends_and_searched_whole() {
        let filler = "é".repeat(1000);
        let message = format!("starting:{filler} the middle {filler}: no space");
        let error = Error::Refused { status: StatusCode::INTERNAL_SERVER_ERROR, message };

        let shown = error.to_string();
        assert!(shown.contains("starting:") && shown.ends_with(": no space") && shown.len() < 600, "{shown}");
        assert!(error.mentions(&["the middle"]));
    }
}
