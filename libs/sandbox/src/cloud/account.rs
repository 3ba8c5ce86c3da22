use std::fmt::Write;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::Error;

const MAX_QUOTE: usize = 400;

/// A digest of the credentials that last saw a sandbox or snapshot.
///
/// To another account's credentials, all that we have looks gone. Were that believed, every sandbox would be
/// written off and later swept. So an absence is believed only from the credentials that saw the thing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account(String);

impl Account {
    pub fn of(credentials: &[&str]) -> Self {
        let digest = Sha256::digest(credentials.join("\n"));
        Self(digest[..8].iter().fold(String::new(), |mut hex, byte| {
            let _ = write!(hex, "{byte:02x}");
            hex
        }))
    }

    pub fn mismatch(section: &str, what: impl std::fmt::Display) -> Error {
        Error::Denied(format!(
            "{what} was made with other credentials than those in sandboxes.{section}, which do not see it; \
             put back those of its account, or delete it"
        ))
    }
}

/// What a cloud said, without any secret of ours that it may have echoed.
pub fn quote<'a>(message: &str, secrets: impl IntoIterator<Item = &'a str>) -> String {
    let mut message = holdfast_machines::secrets::hide(message, secrets);
    message.truncate(message.floor_char_boundary(MAX_QUOTE));
    message
}
