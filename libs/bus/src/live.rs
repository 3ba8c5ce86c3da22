//! Live traffic between gateways.

use async_nats::ConnectOptions;
use bytes::Bytes;
use futures_util::StreamExt;
use holdfast_protocol::{SessionId, messages::LIVE_PREFIX};

use crate::{Bus, Error, trace};

/// Has a connection of its own: NATS drops a client that falls behind, and that must not be the log's.
pub struct Live(Bus);

impl Bus {
    pub async fn live(&self) -> Result<Live, Error> {
        let mut options = (*self.options).clone();
        options.name.push_str(" (live)");
        // A gateway hands live frames to its own links directly.
        let base = ConnectOptions::new().no_echo().subscription_capacity(8192).client_capacity(256);
        Self::connect_with(options, base).await.map(Live)
    }
}

impl Live {
    /// While NATS is away, frames are dropped rather than delivered late.
    pub async fn send(
        &self,
        session: SessionId,
        frame: Bytes,
        traceparent: Option<&str>,
    ) -> Result<(), Error> {
        let subject = format!("{LIVE_PREFIX}.{session}");
        self.0.bounded(self.0.client.publish_with_headers(subject, trace::headers(traceparent), frame)).await
    }

    /// Passes on every session's frames until it is dropped. One subscription serves them all,
    /// because each one costs the client library more memory than a whole link may take.
    pub async fn receive(&self, deliver: impl Fn(SessionId, Bytes)) -> Result<(), Error> {
        let mut frames =
            self.0.client.subscribe(format!("{LIVE_PREFIX}.*")).await.map_err(Error::unavailable)?;
        while let Some(message) = frames.next().await {
            if let Some(Ok(session)) = message.subject.rsplit('.').next().map(str::parse) {
                deliver(session, message.payload);
            }
        }
        Err(Error::unavailable("the subscription ended"))
    }
}
