use reqwest::{Client, ClientBuilder};

/// Begins a client for plain HTTP, which needs neither a proxy nor the system's certificates.
pub(crate) fn plain_client() -> ClientBuilder {
    // reqwest wants a provider even where there is no TLS. An error means that one is installed already.
    #[allow(deprecated, reason = "ring is the provider that the workspace builds")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    Client::builder().no_proxy().tls_certs_only([])
}
