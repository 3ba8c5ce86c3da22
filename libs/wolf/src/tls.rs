//! The probe for a Wolf whose API answers while its HTTPS port, which streams start on, is deadlocked.

use std::{sync::Arc, time::Duration};

use holdfast_protocol::wolf::{Fault, FaultCode};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{
    TlsConnector,
    rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs::default_provider, pki_types::ServerName},
};

/// Wolf's certificate is its own and it wants a paired client's, so the handshake never succeeds.
/// That it ends at all is the sign of life.
pub async fn probe_https(address: &str, limit: Duration) -> Result<(), Fault> {
    let unreachable =
        |why: &dyn std::fmt::Display| Fault::new(FaultCode::StreamerUnreachable, format!("{address}: {why}"));
    let config = ClientConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()
        .map_err(|error| unreachable(&error))?
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth();
    let connected = timeout(limit, TcpStream::connect(address)).await.map_err(|late| unreachable(&late))?;
    let stream = connected.map_err(|error| unreachable(&error))?;
    let name = ServerName::from(stream.peer_addr().map_err(|error| unreachable(&error))?.ip());
    let handshake = timeout(limit, TlsConnector::from(Arc::new(config)).connect(name, stream)).await;
    let hung =
        |_| Fault::new(FaultCode::StreamerHung, format!("{address} took a connection and never shook hands"));
    handshake.map(drop).map_err(hung)
}
