//! What the tests and benchmarks stand on: a real stack, and clients that know only its public contract.

pub mod agents;
mod api;
mod counter;
pub mod headline;
pub mod lobbies;
pub mod mentra;
mod opencode;
pub mod peers;
mod process;
pub mod servers;
mod socket;
mod stack;
mod workspace;

use std::time::Duration;

pub use api::{Answer, Api};
pub use counter::{Counter, Engine};
pub use peers::cached;
pub use process::{Process, binary, free_port, is_alive, processes_of, program, resident_bytes, signal};
pub use rustix::process::Signal;
pub use socket::Socket;
pub use stack::Stack;
pub use workspace::{Attached, Workspace};

/// The limit on every wait. It is generous because reaching it is a failure, never a measurement.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub async fn within<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.unwrap_or_else(|_| panic!("timed out waiting for {what}"))
}

/// Polls until `probe` finds something.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let began = tokio::time::Instant::now();
    loop {
        if let Some(found) = within(what, probe()).await {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "timed out waiting for {what}");
        // A probe costs milliseconds of processor time, which the tests beside this one need.
        let pause = (began.elapsed() / 16).clamp(Duration::from_millis(25), Duration::from_millis(150));
        tokio::time::sleep(pause).await;
    }
}

pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    eventually(what, async || condition().await.then_some(())).await;
}

/// The text of a JSON string.
#[track_caller]
pub fn text(value: &serde_json::Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string")).to_owned()
}
