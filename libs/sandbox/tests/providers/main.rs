//! Both providers against the real thing. Run as root in a network namespace of their own:
//!
//! ```sh
//! unshare --net sh -c 'ip link set lo up && cargo test -p holdfast-sandbox'
//! ```
#![cfg(test)]

mod container;
mod crashes;
mod engine_double;
mod fixture;
mod process;
mod shared;
