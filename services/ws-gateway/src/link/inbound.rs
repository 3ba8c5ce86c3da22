//! What a WebSocket client sends.
//!
//! Frames are handled in order, and publishes that come together are stored together. Nothing more is read
//! meanwhile, which makes TCP hold back a client that sends faster than the log stores.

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
    /// Those of the frames in hand that are not yet stored.
    publishes: Vec<Publish>,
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
            publishes: Vec::new(),
        }
    }

    pub async fn handle_all(&mut self, messages: Vec<Message>) {
        // Frames over their tenant's rate are not refused. The link is read more slowly.
        let cost = messages
            .iter()
            .filter(|it| it.is_text() || it.is_binary())
            .map(|it| 1 + rate::cost_of(it.len()))
            .sum();
        let wait = self.gateway.throttle.owe(self.link.owner(), cost);
        if cost > 0 && !wait.is_zero() {
            self.link.while_storing(tokio::time::sleep(wait)).await;
        }
        for message in messages {
            self.handle(message).await;
        }
        self.store().await;
    }

    async fn handle(&mut self, message: Message) {
        self.link.note_received(&message);
        if let Err(flood) = self.spend(message.len()) {
            self.store().await;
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
            Message::Text(text) => {
                let frame = ClientFrame::parse(&text);
                if !matches!(frame, Ok(ClientFrame::Publish(_))) {
                    self.store().await;
                }
                match frame {
                    Ok(ClientFrame::Publish(publish)) => self.publishes.push(publish),
                    Ok(ClientFrame::Ping) => self.link.pong(),
                    Ok(ClientFrame::Renew(renew)) => self.renew(&renew),
                    Err(error) => self.refuse(error),
                }
            }
            // Otherwise one app could pass for the user's microphone to another.
            Message::Binary(payload) if self.link.opening.peer != Peer::App => {
                self.store().await;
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
        let cost = 1 + rate::cost_of(bytes);
        self.allowance.spend(cost, policy, self.link.age()).map_err(|_| {
            let limit = format!(
                "a link may send {} frames a second, after a burst of {}",
                policy.per_second, policy.burst
            );
            Refusal::new(ErrorCode::RateLimited, limit)
        })
    }

    async fn store(&mut self) {
        let (opening, now) = (&self.link.opening, Utc::now());
        let as_event =
            |Publish { id, after, data }| (after, Event::message(id, opening.user.clone(), now, data));
        let (afters, events): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.publishes).into_iter().map(as_event).unzip();
        let mut next = 0;
        while let Some((after, first)) = afters.get(next).zip(events.get(next)) {
            let stored = match self.refused.take() {
                Some(refused) if after.as_ref() == Some(&refused.0) => Err(refused.1),
                _ if let Err(full) =
                    self.gateway.keys.revocations.tenants.check_stored_bytes(self.link.session_owner) =>
                {
                    Err(full)
                }
                _ => {
                    self.wake_in_background();
                    self.link
                        .while_storing(self.append(&events[next..]))
                        .await
                        .map_err(|error| Failure::from(error).0)
                }
            };
            let stored =
                stored.map_err(|refusal| self.refuse_publish(first.id.clone(), refusal)).unwrap_or_default();
            self.gateway.metrics.publishes.add(stored.len() as u64, &[]);
            for (event, &Appended { position, repeat }) in events[next..].iter().zip(&stored) {
                let ack =
                    Ack { id: event.id.clone(), cursor: Cursor::new(opening.session, position), repeat };
                self.gateway.hub.acknowledge(self.link, ack, position);
            }
            next += stored.len().max(1);
        }
    }

    /// See [`holdfast_bus::Log::publish`].
    async fn append(&self, events: &[Event]) -> Result<Vec<Appended>, holdfast_bus::Error> {
        let (session, patience) =
            (self.link.opening.session, self.gateway.settings().gateway.publish_timeout);
        let (log, writer) = (self.gateway.backends.logs.of(session), self.link.owner().user);
        if telemetry::exports_traces() {
            let span = tracing::info_span!(parent: None, "publish", %session, otel.kind = "server");
            let span = tracing::info_span!(parent: &span, "log append", %session, otel.kind = "producer");
            let traced = async {
                log.publish(writer, telemetry::trace::current().as_deref(), session, events, patience).await
            };
            return Box::pin(traced.instrument(span)).await;
        }
        log.publish(writer, self.traceparent.as_deref(), session, events, patience).await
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
