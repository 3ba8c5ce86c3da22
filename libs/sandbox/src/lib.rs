//! Sandboxes behind one trait, [`Provider`], whose every call survives the death of its caller.
//!
//! The crates in `libs/providers` implement it, with the help of [`owner`] and [`cloud`]. [`conformance`] checks
//! that a provider keeps the trait's promises.

pub mod cloud;
pub mod conformance;
mod error;
mod inventory;
mod name;
pub mod owner;
mod ports;
mod provider;
pub mod spec;
pub mod timeouts;

pub use error::{Error, Result};
pub use holdfast_machines::sandbox::EdgeToken;
pub use holdfast_protocol::sandbox::{ImagePull, SandboxExit, SleepMethod as Method};
pub use inventory::{Inventory, Listed};
pub use name::{DeploymentId, SandboxName, SnapshotName};
pub use ports::PortRange;
pub use provider::{Capabilities, Endpoint, Endpoints, Observed, Provider};
pub use spec::{Limits, Spec};
pub use timeouts::Timeouts;
