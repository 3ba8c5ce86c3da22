//! Stand-ins for peers that cannot run in a test, or that are too slow for most. Each panics when it cannot go on.
//!
//! The doubles of E2B and Modal are in Python, in `../clouds`.

pub mod model;
pub mod openclaw;
pub mod wolf;
