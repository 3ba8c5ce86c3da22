//! Live traffic between gateways.

use async_nats::ConnectOptions;
use bytes::Bytes;
use futures_util::StreamExt;
use holdfast_protocol::{SessionId, messages::LIVE_PREFIX};

use crate::{Bus, Error, trace_headers};

const KIND_HEADER: &str = "Holdfast-Kind";

#[derive(Clone, Debug)]
pub struct Traffic {
    pub kind: TrafficKind,
    pub payload: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrafficKind {
    /// A client's binary frame.
    Binary,
    /// An [`holdfast_protocol::app::AppMessage`], as JSON.
    ToApps,
    /// A [`holdfast_protocol::frame::ServerFrame::App`], as JSON.
    FromApp,
}

impl TrafficKind {
    const fn header(self) -> Option<&'static str> {
        match self {
            Self::Binary => None,
            Self::ToApps => Some("to-apps"),
            Self::FromApp => Some("from-app"),
        }
    }

    /// `None` for a kind that is newer than this program.
    fn of(message: &async_nats::Message) -> Option<Self> {
        let header =
            message.headers.as_ref().and_then(|all| all.get(KIND_HEADER)).map(|value| value.as_str());
        [Self::Binary, Self::ToApps, Self::FromApp].into_iter().find(|kind| kind.header() == header)
    }
}

/// Has a connection of its own: NATS drops a client that falls behind, and that must not be the log's.
pub struct Live(Bus);

impl Bus {
    pub async fn live(&self) -> Result<Live, Error> {
        let mut options = (*self.options).clone();
        options.name.push_str(" (live)");
        // A gateway hands live frames to its own links directly.
        let base = ConnectOptions::new().no_echo().subscription_capacity(8192).client_capacity(256);
        Self::connect_with(options, self.store.clone(), base).await.map(Live)
    }
}

impl Live {
    /// While NATS is away, frames are dropped rather than delivered late.
    pub async fn send(
        &self,
        session: SessionId,
        Traffic { kind, payload }: Traffic,
        traceparent: Option<&str>,
    ) -> Result<(), Error> {
        let subject = format!("{LIVE_PREFIX}.{session}");
        let mut headers = trace_headers::with(traceparent);
        if let Some(kind) = kind.header() {
            headers.insert(KIND_HEADER, kind);
        }
        self.0.bounded(self.0.client.publish_with_headers(subject, headers, payload)).await
    }

    /// Passes on every session's frames until it is dropped. One subscription serves them all,
    /// because each one costs the client library more memory than a whole link may take.
    pub async fn receive(&self, deliver: impl Fn(SessionId, Traffic)) -> Result<(), Error> {
        let mut frames =
            self.0.client.subscribe(format!("{LIVE_PREFIX}.*")).await.map_err(Error::unavailable)?;
        while let Some(message) = frames.next().await {
            if let Some(Ok(session)) = message.subject.rsplit('.').next().map(str::parse)
                && let Some(kind) = TrafficKind::of(&message)
            {
                deliver(session, Traffic { kind, payload: message.payload });
            }
        }
        Err(Error::unavailable("the subscription ended"))
    }
}
