//! Reading a whole partition as it grows, for when it does not republish its events.
//!
//! The client library's ordered consumer mends itself in silence, even across a wipe or a trim. This one
//! fails at the first doubt, and its owner looks at the log before it follows again.

use std::{sync::Arc, time::Duration};

use async_nats::{
    Message, StatusCode, Subscriber,
    jetstream::{
        self,
        consumer::{AckPolicy, DeliverPolicy, push},
    },
};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use holdfast_machines::epochs::Epochs;
use tokio::sync::watch;

use super::{Connection, Log, Scope, Stored, epoch, read::delivered};
use crate::{Error, connection::TIMEOUT};

const IDLE_HEARTBEAT: Duration = Duration::from_secs(1);
/// On the heartbeats of a consumer that waits for flow control, with the subject to answer on.
const STALLED: &str = "Nats-Consumer-Stalled";

pub struct Follower {
    connection: Arc<Connection>,
    /// Of the latest delivery, or else where following began.
    sequence: u64,
    deliveries: Subscriber,
    delivered: u64,
    disconnects: watch::Receiver<()>,
}

impl Log {
    /// Fails if the log's epochs are no longer the ones by which the caller judged `after`.
    pub async fn follow(&self, epochs: &Epochs, after: u64) -> Result<Follower, Error> {
        let connection = self.connection().await?;
        if connection.epochs != *epochs {
            return Err(Error::unavailable("the log has begun a new epoch"));
        }
        let bus = &connection.bus;
        let (disconnects, inbox) = (bus.disconnects(), bus.client.new_inbox());
        let deliveries = bus.bounded(bus.client.subscribe(inbox.clone())).await?;
        let config = push::Config {
            deliver_subject: inbox,
            filter_subject: connection.filter(Scope::All),
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: after + 1 },
            ack_policy: AckPolicy::None,
            flow_control: true,
            idle_heartbeat: IDLE_HEARTBEAT,
            memory_storage: true,
            num_replicas: 1,
            inactive_threshold: Duration::from_secs(5),
            ..Default::default()
        };
        bus.bounded(bus.jetstream.create_consumer_on_stream(config, &connection.stream_name)).await?;
        Ok(Follower { connection, sequence: after, deliveries, delivered: 0, disconnects })
    }
}

impl Follower {
    /// The next entry that is still kept. After an error, make a new follower.
    pub async fn next(&mut self) -> Result<Stored, Error> {
        let mut was_behind = false;
        loop {
            let message = self.next_message().await?;
            match message.status {
                None => {
                    self.delivered += 1;
                    let Connection { bus, epochs, .. } = &*self.connection;
                    let message = jetstream::Message { message, context: bus.jetstream.clone() };
                    let stored = delivered(&message, epochs, self.delivered)?;
                    let begins = epoch::marked_by(&message.subject, &message.payload);
                    if begins.is_some_and(|epoch| epoch != stored.position.epoch) {
                        return Err(self.connection.give_up("the log has begun a new epoch"));
                    }
                    self.sequence = stored.position.sequence;
                    return Ok(stored);
                }
                Some(StatusCode::IDLE_HEARTBEAT) => {
                    let is_idle = message.reply.is_none() && header(&message, STALLED).is_none();
                    self.handle_control(message).await?;
                    // Twice, because the first look may see an entry that is on its way.
                    if is_idle && was_behind {
                        return Err(Error::unavailable("the consumer is idle, though the log has moved on"));
                    }
                    was_behind |= is_idle && self.is_behind();
                }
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

    /// A consumer still sends heartbeats when it has been changed or paused, or the log's last entries are missing.
    fn is_behind(&self) -> bool {
        !self.connection.is_good()
            || self.connection.recent_usage().is_some_and(|usage| usage.extent.last > self.sequence)
    }

    /// Heartbeats and flow control share one status code.
    async fn handle_control(&self, message: Message) -> Result<(), Error> {
        // Without this, the loss of the last delivery before a lull would go unnoticed.
        if header(&message, "Nats-Last-Consumer").is_some_and(|sent| sent.parse() != Ok(self.delivered)) {
            return Err(Error::unavailable("a delivery was lost"));
        }
        let bus = &self.connection.bus;
        match header(&message, STALLED).map(Into::into).or(message.reply) {
            Some(go_on) => bus.bounded(bus.client.publish(go_on, Bytes::new())).await,
            None => Ok(()),
        }
    }
}

fn header<'a>(message: &'a Message, name: &str) -> Option<&'a str> {
    Some(message.headers.as_ref()?.get(name)?.as_str())
}
