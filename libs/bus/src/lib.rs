//! All that Holdfast does with NATS. Every message carries the sender's trace context.
//!
//! | Part | Delivery |
//! |---|---|
//! | [`Logs`], a [`Log`] for each partition | stored, ordered, deduplicated |
//! | [`Bus::enqueue`], [`Bus::work`] | at least once, to one replica |
//! | [`Bus::call`], [`Bus::answer`] | now or never |
//! | [`Live`] | at most once, to the gateways that serve the session |

mod call;
mod connection;
mod live;
mod log;
mod logs;
mod streams;
mod trace_headers;
mod work;

pub use call::Replica;
pub use connection::{Bus, Options};
pub use live::{Heard, Line, Live, Republished, Traffic, TrafficKind};
pub use log::{Appended, Follower, Log, LogOptions, Page, Read, Scope, Stored, Usage, Wanted};
pub use logs::Logs;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Trying again may help. A write may or may not have happened.
    #[error("NATS: {0}")]
    Unavailable(String),
    /// The server is connected, and JetStream has failed for a while, as it does once its disk has been full.
    #[error("NATS is running and cannot store: {0}")]
    CannotStore(String),
    /// Archiving has fallen behind, and the partition has no room for this writer. Nothing was stored.
    #[error("the log is waiting for log-keeper to archive it")]
    Full,
    /// No service has made the log yet.
    #[error("NATS has no log")]
    NoLog,
    /// Trying again will not help.
    #[error("NATS: the event is larger than the server or the log takes")]
    TooLarge,
    /// Streams are made under a lock in Postgres, and the archive is there.
    #[error(transparent)]
    Store(#[from] std::sync::Arc<holdfast_store::Error>),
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

impl From<holdfast_store::Error> for Error {
    fn from(error: holdfast_store::Error) -> Self {
        Self::Store(error.into())
    }
}
