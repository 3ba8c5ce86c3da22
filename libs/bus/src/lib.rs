//! All that Holdfast does with NATS. Every message carries the sender's trace context.
//!
//! | Part | Delivery |
//! |---|---|
//! | [`Log`] | stored, ordered, deduplicated |
//! | [`Bus::enqueue`], [`Bus::work`] | at least once, to one replica |
//! | [`Bus::call`], [`Bus::answer`] | now or never |
//! | [`Live`] | at most once, to every other gateway |

mod call;
mod connection;
mod live;
mod log;
pub mod trace;
mod work;

pub use call::Replica;
pub use connection::{Bus, Options};
pub use live::{Live, Traffic, TrafficKind};
pub use log::{Follower, Log, LogOptions, Scope, Stored, Usage};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Trying again may help. A write may or may not have happened.
    #[error("NATS: {0}")]
    Unavailable(String),
    /// No replica is there to take a call.
    #[error("NATS: nobody answers on {0}")]
    NobodyThere(String),
    /// The replica that took a call could not carry it out.
    #[error("{0}")]
    Failed(String),
    #[error("NATS settings: {0}")]
    Settings(String),
}

impl Error {
    fn unavailable(cause: impl std::fmt::Display) -> Self {
        Self::Unavailable(cause.to_string())
    }
}
