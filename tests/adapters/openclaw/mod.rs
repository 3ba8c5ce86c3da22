//! The adapter against the real OpenClaw and against its double, with the same cases where both can run them.

mod common;
mod double;
mod long {
    mod real;
}
mod rig;
