//! The local providers, against real processes, Podman and Docker.

mod container;
mod crashes;
mod engine_double;
mod fixture;
mod process;
mod shared;
