//! Where every HTTP client is built, so that none inherits a default of `reqwest` by accident.
//!
//! Pick the lowest row that fits the server, add timeouts or a resolver, and call `build`.
//!
//! | Builder | Proxy from the environment | Keeps connections | TLS |
//! |---|---|---|---|
//! | [`proxied`] | yes | yes | yes |
//! | [`pooled`] | no | yes | yes |
//! | [`unpooled`] | no | no | yes |
//! | [`plaintext`], [`unix`] | no | no | no |
//!
//! None follows a redirect, which would take a request and its secrets to a place that nobody checked.

mod answer;
mod error;
mod guard;
#[cfg(test)]
mod tests;

use std::path::Path;

use reqwest::{ClientBuilder, redirect::Policy};

pub use self::{
    answer::{parse_json, read_body},
    error::{Error, root_cause},
    guard::Guard,
};

/// For a server on the internet, which may be out of reach without `HTTPS_PROXY`.
#[expect(clippy::disallowed_methods, reason = "every other builder starts from this one")]
pub fn proxied() -> ClientBuilder {
    reqwest::Client::builder().redirect(Policy::none())
}

/// For a server that is called often, and dialled directly.
pub fn pooled() -> ClientBuilder {
    proxied().no_proxy()
}

/// For a server that may sleep or restart, after which a kept connection looks open and leads nowhere.
pub fn unpooled() -> ClientBuilder {
    pooled().pool_max_idle_per_host(0)
}

/// For `http://` alone. It is quick to build, since it does not load the system's certificates.
pub fn plaintext() -> ClientBuilder {
    unpooled().tls_certs_only([])
}

/// For a server on a Unix socket. The host in a URL only fills the `Host` header.
pub fn unix(socket: &Path) -> ClientBuilder {
    plaintext().unix_socket(socket)
}
