//! The names of the two leases in Redis on a running sandbox.

use holdfast_protocol::SessionId;

/// Held by the controller that watches it.
pub fn owner(session: SessionId) -> String {
    format!("owner:{session}")
}

/// Held by its owner for as long as the provider has not denied that it runs.
pub fn runtime(session: SessionId) -> String {
    format!("runtime:{session}")
}
