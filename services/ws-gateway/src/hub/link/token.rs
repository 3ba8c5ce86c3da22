//! A link's token, and its replacement by a `renew` frame.

use holdfast_machines::disconnect::Cause;
use holdfast_protocol::{ErrorCode, Refusal, frame::Renewed};

use super::Link;
use crate::auth::{Grant, Keys};

impl Link {
    pub fn grant(&self) -> Option<Grant> {
        self.state.lock().grant
    }

    pub fn until_renewed(&self, old: Option<Grant>) -> impl Future<Output = ()> {
        self.until(move |state| (state.grant != old).then_some(()))
    }

    /// The same user, tenant and role reach the same sessions, so this needs no query and works in an
    /// outage of Postgres. After a refusal the link has the token that it had.
    pub fn renew(&self, keys: &Keys, token: &str) -> Result<Renewed, Refusal> {
        let caller = keys.verify_token(token)?;
        let grant = keys.revocations.grant(&caller);
        if caller.user != self.opening.user
            || !self.grant().is_some_and(|old| old.has_holder_and_role_of(grant))
        {
            let rule = "a link's new token must have the user, tenant and role of its present one";
            return Err(Refusal::new(ErrorCode::Forbidden, rule));
        }
        self.state.lock().grant = Some(grant);
        self.changed.notify_waiters();
        // After the write, so that either a revocation sees the new grant, or this sees the revocation.
        if keys.revocations.is_void(grant) {
            self.close(Cause::TokenExpired);
        }
        Ok(Renewed { expires_in_ms: grant.expires_in_ms() })
    }
}
