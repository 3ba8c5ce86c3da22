//! The key with which an `EventSource` resumes after its ticket has expired.
//!
//! A browser reconnects to the same URL, and the only thing that it adds is the last `id:` that it saw. A
//! cursor there would prove nothing, since anyone can compute one. So each `id:` also has a MAC of the
//! ticket, which only a stream opened in the ticket's lifetime reveals. A URL that is found later, as in a
//! proxy's log, still opens nothing.

use aws_lc_rs::{constant_time::verify_slices_are_equal, hmac};
use holdfast_protocol::frame::RESUME_KEY_LENGTH;

use super::Keys;

impl Keys {
    pub(crate) fn resume_key(&self, ticket: &str) -> String {
        derive(&self.deriving, ticket)
    }

    pub(super) fn is_resume_key(&self, ticket: &str, offered: &str) -> bool {
        let mut keys = [&self.deriving].into_iter().chain(&self.older_deriving);
        keys.any(|key| verify_slices_are_equal(derive(key, ticket).as_bytes(), offered.as_bytes()).is_ok())
    }
}

/// The spaces keep this apart from a JWT's signed text, which the same secret signs.
fn derive(key: &hmac::Key, ticket: &str) -> String {
    let mut digits = hex::encode(hmac::sign(key, format!("resume key {ticket}").as_bytes()));
    digits.truncate(RESUME_KEY_LENGTH);
    digits
}
