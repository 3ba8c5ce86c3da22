//! Runs one connection to a session, over a WebSocket or server-sent events, in the native frames or a dialect's.
//!
//! A link is one task. What other tasks touch of it is its [`Link`](crate::hub::Link), which the hub keeps.
//! An idle link should cost a few kilobytes, so whatever is rare and large is boxed while it runs.

mod catch_up;
pub mod command;
mod dialect;
mod inbound;
mod open;
mod shrinking;
pub mod sse;
pub mod websocket;

pub use self::{
    dialect::{Close, Dialect},
    open::OpenLink,
};
