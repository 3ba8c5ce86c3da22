//! One library or one worker at a time, against real servers and without the stack.
//!
//! Races are staged: the test plays the rival, or writes the rows that a crash would have left.

mod bus;
mod fencing;
mod lease;
mod log_file;
mod outbox;
mod servers;
mod stage;
mod store;
mod workers;
