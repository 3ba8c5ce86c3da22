//! The adapter against the real OpenClaw and against its double, with the same cases where both can play.

#![expect(clippy::unwrap_used, clippy::panic, reason = "helpers fail the test that calls them")]

mod common;
mod double;
mod long {
    mod real;
}
mod stage;
