//! Reaching a sandbox's port, by whichever kind of endpoint it has.

use std::{sync::Arc, time::Duration};

use axum::{body::Body, extract::Request, http::header};
use chrono::Utc;
use futures_util::FutureExt;
use holdfast_machines::sandbox::{Edge, Endpoint};
use holdfast_protocol::Timestamp;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::{edge, exchange::Exchange, readiness::ReadinessProbe};
use crate::Gateway;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// A port of a sandbox on which something listens.
pub enum Upstream {
    Direct(TcpStream, String),
    Edge(Edge, Timestamp),
}

impl Upstream {
    pub async fn open(
        gateway: &Arc<Gateway>,
        endpoint: &Endpoint,
        running_since: Timestamp,
    ) -> anyhow::Result<Self> {
        match endpoint {
            Endpoint::Direct(address) => Self::direct(address).await,
            Endpoint::Relayed { relay } => {
                if is_starting(gateway, running_since) {
                    let probe = ReadinessProbe { address: relay.clone(), running_since };
                    probe.check(|request| Self::try_directly(gateway, relay, request)).await?;
                }
                Self::direct(relay).await
            }
            Endpoint::Edge(edge) => {
                edge::check_ready(gateway, edge, running_since).await?;
                Ok(Self::Edge(edge.clone(), running_since))
            }
        }
    }

    async fn direct(address: &str) -> anyhow::Result<Self> {
        let stream = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
        stream.set_nodelay(true)?;
        Ok(Self::Direct(stream, address.into()))
    }

    async fn try_directly(gateway: &Arc<Gateway>, address: &str, mut request: Request) -> anyhow::Result<()> {
        request.headers_mut().insert(header::HOST, address.parse()?);
        let Exchange { mut answer, connection } = Self::direct(address).await?.send(gateway, request).await?;
        // The answer, or its failure, may come after the connection's end.
        tokio::select! {
            outcome = &mut answer => outcome.map(drop),
            () = connection => answer.await.map(drop),
        }
    }

    pub fn address(&self) -> &str {
        match self {
            Self::Direct(_, address) => address,
            Self::Edge(edge, _) => edge.address.strip_suffix(":443").unwrap_or(&edge.address),
        }
    }

    pub async fn send(self, gateway: &Arc<Gateway>, request: Request) -> anyhow::Result<Exchange> {
        match self {
            Self::Direct(stream, _) => {
                let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
                let answer = async move { Ok(sender.send_request(request).await?.map(Body::new)) };
                Ok(Exchange {
                    answer: answer.boxed(),
                    connection: connection.with_upgrades().map(drop).boxed(),
                })
            }
            Self::Edge(edge, running_since) => {
                Ok(edge::exchange(gateway.clone(), edge, running_since, request))
            }
        }
    }
}

/// Whether its servers still get time to listen.
pub fn is_starting(gateway: &Gateway, running_since: Timestamp) -> bool {
    Utc::now() < running_since + gateway.settings().sandboxes.ready_timeout
}
