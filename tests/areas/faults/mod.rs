//! The short fault campaign, and hostile input. `tests/proof` has the model check and the simulation.

mod agents;
mod campaign;
mod dialects;
mod fuzz;
mod holds;
mod limits;
mod parsers;
mod wolf;

/// For a link that goes unread, and so answers no pings, while its test is busy.
const NO_PING_TIMEOUT: &str = "heartbeat.dead_after = '1h'";
