//! What the cloud providers share: a ledger, retries, rate limits and care with credentials.

mod account;
mod ledger;
mod pacing;

pub use self::ledger::{Ledger, MemoryLedger};
pub use self::{
    account::{Account, quote},
    ledger::{Entries, Entry},
    pacing::{Throttle, retry_within},
};
use crate::{Error, Result, Spec};

/// Checks the spec, which in a cloud needs an image and something to run, and returns the image.
pub fn validate_spec<'a>(provider: &str, spec: &'a Spec) -> Result<&'a str> {
    spec.validate()?;
    match spec.image.as_deref() {
        Some(image) if spec.guest || !spec.command.is_empty() => Ok(image),
        _ => Err(Error::Invalid(format!("the {provider} provider needs an image and a command"))),
    }
}
