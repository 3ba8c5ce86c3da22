//! `services/guest`, linked statically so that it runs in any image. It is embedded, so nobody has to install it.

pub static EXECUTABLE: &[u8] = include_bytes!(env!("GUEST_EXECUTABLE"));
