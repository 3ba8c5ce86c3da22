//! Reading the whole log as it grows.
//!
//! The client library's ordered consumer mends itself in silence, even across a wipe or a trim. This one
//! fails at the first doubt, and its owner looks at the log before it follows again.

use std::time::Duration;

use async_nats::{
    Message, StatusCode, Subscriber,
    jetstream::{
        self,
        consumer::{AckPolicy, DeliverPolicy, push},
    },
};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use holdfast_protocol::{LogEpoch, Position};
use tokio::sync::watch;

use super::{Log, STREAM, Scope, Stored, read::delivered, subject};
use crate::{Bus, Error, connection::TIMEOUT};

const IDLE_HEARTBEAT: Duration = Duration::from_secs(1);

pub struct Follower {
    bus: Bus,
    epoch: LogEpoch,
    deliveries: Subscriber,
    delivered: u64,
    disconnects: watch::Receiver<()>,
}

impl Log {
    pub async fn follow(&self, after: Position) -> Result<Follower, Error> {
        let disconnects = self.bus.disconnects();
        let inbox = self.bus.client.new_inbox();
        let deliveries = self.bus.bounded(self.bus.client.subscribe(inbox.clone())).await?;
        let config = push::Config {
            deliver_subject: inbox,
            filter_subject: subject(after.epoch, Scope::All),
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: after.sequence + 1 },
            ack_policy: AckPolicy::None,
            flow_control: true,
            idle_heartbeat: IDLE_HEARTBEAT,
            memory_storage: true,
            num_replicas: 1,
            inactive_threshold: Duration::from_secs(5),
            ..Default::default()
        };
        self.bus.bounded(self.bus.jetstream.create_consumer_on_stream(config, STREAM)).await?;
        Ok(Follower { bus: self.bus.clone(), epoch: after.epoch, deliveries, delivered: 0, disconnects })
    }
}

impl Follower {
    /// The next entry that is still kept. After an error, make a new follower.
    pub async fn next(&mut self) -> Result<Stored, Error> {
        loop {
            let message = self.next_message().await?;
            match message.status {
                None => {
                    self.delivered += 1;
                    let message = jetstream::Message { message, context: self.bus.jetstream.clone() };
                    return delivered(&message, self.epoch, self.delivered);
                }
                Some(StatusCode::IDLE_HEARTBEAT) => self.handle_control(message).await?,
                Some(status) => return Err(Error::unavailable(format!("the consumer ended with {status}"))),
            }
        }
    }

    async fn next_message(&mut self) -> Result<Message, Error> {
        let message = tokio::select! {
            biased;
            _ = self.disconnects.changed() => None,
            message = self.deliveries.next() => message,
            // Lazy, so that a busy log sets no timers.
            () = futures_util::future::lazy(|_| tokio::time::sleep(TIMEOUT)).flatten() => None,
        };
        message.ok_or_else(|| Error::unavailable("the consumer fell silent"))
    }

    /// Heartbeats and flow control share one status code.
    async fn handle_control(&self, message: Message) -> Result<(), Error> {
        let header = |name: &str| Some(message.headers.as_ref()?.get(name)?.as_str().to_owned());
        // Without this, the loss of the last delivery before a lull would go unnoticed.
        if header("Nats-Last-Consumer").is_some_and(|sent| sent.parse() != Ok(self.delivered)) {
            return Err(Error::unavailable("a delivery was lost"));
        }
        match header("Nats-Consumer-Stalled").map(Into::into).or(message.reply) {
            Some(go_on) => self.bus.bounded(self.bus.client.publish(go_on, Bytes::new())).await,
            None => Ok(()),
        }
    }
}
