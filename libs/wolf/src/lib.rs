//! Clients of Wolf, of moonlight-web, and of the container engine that Wolf runs on.
//!
//! Every call is bounded in time and size, and fails with a [`Fault`](holdfast_protocol::wolf::Fault)
//! that is fit to store and to show: it never holds a PIN, a credential or a stream's keys.

mod api;
mod buffer_caps;
mod cipher;
mod engine;
mod events;
mod moonlight;
mod recipe;
mod tls;

pub use crate::{
    api::{Report, Wolf},
    cipher::RecipeCipher,
    engine::Engine,
    events::Events,
    moonlight::{Ending, Moonlight, Stream, StreamRequest},
    recipe::{Existing, Recipe},
    tls::probe_https,
};

/// For an answer that is read whole.
const MAX_BODY_BYTES: usize = 16 << 20;
