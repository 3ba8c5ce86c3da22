//! A client of a container engine, Docker or Podman, on its Unix socket.
//!
//! Begin a request with [`Client::docker`], [`Client::libpod`] or [`Client::unversioned`], and hand it to
//! [`Client::call`], [`Client::json`] or [`Client::send`]. Callers declare only the fields that they read, so
//! the many small differences between the engines' answers break nothing.
//!
//! `bollard` would not do: it lacks Podman's own API, which memory snapshots need, and has no call for a
//! request of one's own.

mod client;
mod error;
mod log_tail;
mod logs;

pub use self::{
    client::Client,
    error::{Error, Result, if_found},
};
