//! Gives a request that is repeated under one `Idempotency-Key` the outcome of the first.

use std::{fmt::Display, str::FromStr};

use holdfast_protocol::{ErrorCode, EventId, to_json};
use holdfast_store::{Claim, IdempotencyKey, Tx};
use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::{
    auth::Caller,
    failure::{Failure, Result, invalid},
};

const MAX_KEY_BYTES: usize = 256;

/// The request's path and key, if it has a key.
pub struct Idempotency(Option<(String, Vec<u8>)>);

impl Idempotency {
    pub fn new(path: &str, key: Option<&[u8]>) -> Result<Self> {
        if key.is_some_and(|key| !(1..=MAX_KEY_BYTES).contains(&key.len())) {
            return Err(invalid(format!("an Idempotency-Key is 1 to {MAX_KEY_BYTES} bytes")));
        }
        Ok(Self(key.map(|key| (path.to_owned(), key.to_vec()))))
    }

    pub fn has_key(&self) -> bool {
        self.0.is_some()
    }

    /// One caller's keys never meet another's, nor one route's another's.
    fn digest(&self, caller: &Caller) -> Option<[u8; 32]> {
        let (path, key) = self.0.as_ref()?;
        Some(Sha256::digest(to_json(&(&caller.tenant, &caller.user, caller.role, path, key))).into())
    }

    /// Stores `outcome` with the transaction, or returns the one that an earlier request stored.
    pub async fn earlier<T: Display + FromStr<Err: Display>>(
        &self,
        tx: &mut Tx,
        caller: &Caller,
        request: &impl Serialize,
        outcome: &T,
    ) -> Result<Option<T>> {
        let Some(key) = self.digest(caller) else { return Ok(None) };
        let key = IdempotencyKey { key, request: Sha256::digest(to_json(request)).into() };
        match tx.idempotency_claim(key, &outcome.to_string()).await? {
            Claim::First => Ok(None),
            Claim::Repeat { outcome } => outcome.parse().map(Some).map_err(Failure::internal),
            Claim::Conflict => Err(Failure::new(
                ErrorCode::IdempotencyConflict,
                "this Idempotency-Key was used with another body",
            )),
        }
    }

    /// For a publish, the key stands in for the event's id, and the log does the rest.
    pub fn as_event_id(&self, caller: &Caller) -> Option<EventId> {
        self.digest(caller)?
            .iter()
            .take(16)
            .map(|byte| format!("{byte:02x}"))
            .collect::<String>()
            .parse()
            .ok()
    }
}
