//! Sandboxes behind one trait, [`Provider`], whose every call survives the death of its caller.
//!
//! - [`container`] runs them on Docker or Podman.
//! - [`process`] runs them as local processes, with no isolation.
//! - [`e2b`] and [`modal`] run them in those clouds, with what [`cloud`] has for both.
//! - [`conformance`] checks that a provider keeps the trait's promises.
//! - [`driver`] takes a sandbox through its stored states, under a lock.

pub mod cloud;
pub mod conformance;
pub mod container;
pub mod driver;
pub mod e2b;
mod error;
mod http;
pub mod modal;
mod name;
mod owner;
mod ports;
pub mod process;
mod provider;
mod sites;
mod spec;
#[cfg(feature = "testing")]
pub mod testing;
mod timeouts;

pub use error::{Error, Result};
pub use holdfast_machines::sandbox::Pass;
pub use holdfast_protocol::sandbox::SleepMethod as Method;
pub use name::{DeploymentId, SandboxName, SnapshotName};
pub use ports::PortRange;
pub use provider::{Capabilities, Endpoint, Endpoints, Inventory, Listed, Observed, Provider};
pub use sites::Site;
pub use spec::{Limits, Spec};
pub use timeouts::Timeouts;
