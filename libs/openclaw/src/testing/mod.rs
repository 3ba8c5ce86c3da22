//! Gateways for tests: the real one, and a fast double of it. Both panic when they cannot be set up.

#![expect(clippy::expect_used, reason = "a test cannot go on without its gateway")]

mod double;
mod gateway;

pub use double::Double;
pub use gateway::Gateway;

const TOKEN: &str = "gateway-token-for-tests";
