//! The log's older events, in compressed runs for each session.

mod expire;
mod read;
mod run;
mod write;

pub use self::{expire::Expiry, read::ArchiveQuery, run::NewRun};
