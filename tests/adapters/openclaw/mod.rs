//! The adapter against the real OpenClaw and against its double, with the same cases where both can play.

mod common;
mod double;
mod long {
    mod real;
}
mod stage;
