//! Every rule that Holdfast decides by: state, input and the time go in; state and effects come out.
//!
//! Nothing here does I/O or reads a clock. Stored deadlines are [`holdfast_protocol::Timestamp`]s on
//! Postgres's clock. Rules that live in one process take the time as a `Duration` since any fixed moment.

pub mod address;
pub mod app;
pub mod backlog;
pub mod backoff;
pub mod burst;
pub mod disconnect;
pub mod egress;
pub mod epochs;
pub mod holds;
pub mod limits;
pub mod link_record;
pub mod liveness;
pub mod lobby;
pub mod rate;
pub mod resume;
pub mod retention;
pub mod sandbox;
pub mod secrets;
pub mod session;
pub mod setup;
pub mod shares;
pub mod task;
pub mod usage;
pub mod webhook;
pub mod wolf_health;

#[cfg(test)]
mod testing {
    use std::time::Duration;

    use holdfast_protocol::Timestamp;
    use proptest::{prelude::ProptestConfig, test_runner::RngSeed};

    pub const fn secs(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    pub fn at(seconds: u64) -> Timestamp {
        Timestamp::UNIX_EPOCH + secs(seconds)
    }

    pub fn seeded() -> ProptestConfig {
        ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() }
    }
}
