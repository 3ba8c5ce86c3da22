//! What a WebSocket client sends.
//!
//! Frames are handled one at a time. That keeps a writer's events in its order, and makes TCP hold back
//! a client that sends faster than the log stores.

use std::{sync::Arc, time::Duration};

use chrono::Utc;
use holdfast_bus::{Appended, Traffic, TrafficKind};
use holdfast_machines::{
    rate::{self, Allowance},
    sandbox::Origin,
};
use holdfast_protocol::{
    Cursor, ErrorCode, Event, EventId, Peer, Refusal,
    frame::{Ack, ClientFrame, ErrorFrame, Publish, Renew, ServerFrame},
    sandbox::ChangeCause,
};
use holdfast_telemetry as telemetry;
use tokio_tungstenite::tungstenite::Message;
use tracing::Instrument;

use super::Dialect;
use crate::{Gateway, failure::Failure, hub::Link};

/// A large frame counts as one more for each this many bytes.
const BYTES_PER_UNIT: usize = 16 << 10;
/// A link that is over its rate is not read for this long, so refusing a flood costs next to nothing.
const FLOOD_PAUSE: Duration = Duration::from_millis(100);

/// A message keeps the sandbox awake, or wakes it. That costs a query, and once in this long is enough.
const WAKE_EVERY: Duration = Duration::from_millis(250);

pub struct Inbound<'a> {
    gateway: &'a Arc<Gateway>,
    link: &'a Link,
    dialect: Option<&'a dyn Dialect>,
    /// Of the request that opened the link. Live frames are too many for a span each.
    traceparent: Option<String>,
    allowance: Allowance,
    next_wake: Duration,
    /// The latest publish, if it was refused for a temporary reason. See [`Publish::after`].
    refused: Option<Box<(EventId, Refusal)>>,
}

impl<'a> Inbound<'a> {
    pub fn new(
        gateway: &'a Arc<Gateway>,
        link: &'a Link,
        dialect: Option<&'a dyn Dialect>,
        traceparent: Option<String>,
    ) -> Self {
        Self {
            gateway,
            link,
            dialect,
            traceparent,
            allowance: Allowance::default(),
            next_wake: Duration::ZERO,
            refused: None,
        }
    }

    pub async fn handle(&mut self, message: Message) {
        self.link.note_received(&message);
        if let Err(flood) = self.spend(message.len()) {
            // A dialect has no way to say "try again", so its link is only slowed down.
            if self.dialect.is_none() {
                self.refuse_flood(&message, flood);
                return tokio::time::sleep(FLOOD_PAUSE).await;
            }
            tokio::time::sleep(FLOOD_PAUSE).await;
        }
        self.act_on(message).await;
    }

    fn refuse_flood(&mut self, message: &Message, flood: Refusal) {
        match message.to_text().ok().filter(|_| message.is_text()).map(ClientFrame::parse) {
            Some(Ok(ClientFrame::Publish(publish))) => self.refuse_publish(publish.id, flood),
            // A client may be waiting for the pong before it publishes.
            Some(Ok(ClientFrame::Ping)) => self.link.pong(),
            _ => self.refuse(ErrorFrame { refusal: flood, id: None }),
        }
    }

    async fn act_on(&mut self, message: Message) {
        match message {
            Message::Text(text) if let Some(dialect) = self.dialect => {
                dialect.receive(self.link, &text).await
            }
            Message::Text(text) => match ClientFrame::parse(&text) {
                Ok(ClientFrame::Publish(publish)) => self.publish(publish).await,
                Ok(ClientFrame::Ping) => self.link.pong(),
                Ok(ClientFrame::Renew(renew)) => self.renew(&renew),
                Err(error) => self.refuse(error),
            },
            // Otherwise one app could pass for the user's microphone to another.
            Message::Binary(payload) if self.link.opening.peer != Peer::App => {
                self.wake_in_background();
                let (opening, traffic) = (&self.link.opening, Traffic { kind: TrafficKind::Binary, payload });
                self.gateway
                    .relay(opening.session, traffic, Some(opening.id), self.traceparent.as_deref())
                    .await;
            }
            _ => {}
        }
    }

    fn renew(&self, Renew { token }: &Renew) {
        match self.link.renew(&self.gateway.keys, token) {
            Ok(renewed) => self.link.push(ServerFrame::Renewed(renewed)),
            Err(refusal) => self.refuse(ErrorFrame { refusal, id: None }),
        }
    }

    fn wake_in_background(&mut self) {
        if self.link.has_sandbox && self.link.age() >= self.next_wake {
            self.next_wake = self.link.age() + WAKE_EVERY;
            let opening = &self.link.opening;
            self.gateway.wake_in_background(opening.session, Origin::by(ChangeCause::Message, &opening.user));
        }
    }

    fn spend(&mut self, bytes: usize) -> Result<(), Refusal> {
        let settings = &self.gateway.settings().gateway;
        let policy = rate::Policy { per_second: settings.frames_per_second, burst: settings.frame_burst };
        let cost = u32::try_from(1 + bytes / BYTES_PER_UNIT).unwrap_or(u32::MAX);
        self.allowance.spend(cost, policy, self.link.age()).map_err(|_| {
            let limit = format!(
                "a link may send {} frames a second, after a burst of {}",
                policy.per_second, policy.burst
            );
            Refusal::new(ErrorCode::RateLimited, limit)
        })
    }

    async fn publish(&mut self, Publish { id, after, data }: Publish) {
        if let Some(refused) = self.refused.take()
            && after.as_ref() == Some(&refused.0)
        {
            return self.refuse_publish(id, refused.1);
        }
        self.wake_in_background();
        let event = Event::message(id, self.link.opening.user.clone(), Utc::now(), data);
        match self.link.while_storing(self.append(&event)).await {
            Ok(Appended { position, repeat }) => {
                self.gateway.metrics.publishes.add(1, &[]);
                let ack =
                    Ack { id: event.id, cursor: Cursor::new(self.link.opening.session, position), repeat };
                self.gateway.hub.acknowledge(self.link, ack, position);
            }
            Err(error) => self.refuse_publish(event.id, Failure::from(error).0),
        }
    }

    async fn append(&self, event: &Event) -> Result<Appended, holdfast_bus::Error> {
        let (log, session) = (&self.gateway.backends.log, self.link.opening.session);
        let patience = self.gateway.settings().gateway.publish_timeout;
        if telemetry::exports_traces() {
            let span = tracing::info_span!(parent: None, "publish", %session, otel.kind = "server");
            return Box::pin(log.append(session, event, patience).instrument(span)).await;
        }
        log.append_under(self.traceparent.as_deref(), session, event, patience).await
    }

    fn refuse_publish(&mut self, id: EventId, refusal: Refusal) {
        self.refuse(ErrorFrame { refusal: refusal.clone(), id: Some(id.to_string()) });
        self.refused = refusal.code.is_retryable().then(|| Box::new((id, refusal)));
    }

    pub fn refuse(&self, error: ErrorFrame) {
        self.gateway.metrics.refusal(error.refusal.code);
        self.link.push(ServerFrame::Error(error));
    }
}
