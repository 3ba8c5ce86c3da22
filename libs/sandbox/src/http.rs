use reqwest::{Client, ClientBuilder};

/// Begins a client for plain HTTP, which needs neither a proxy nor the system's certificates.
pub fn plain_client() -> ClientBuilder {
    Client::builder().no_proxy().tls_certs_only([])
}
