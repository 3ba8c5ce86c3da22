//! Fans the log out to this gateway's links.
//!
//! The gateway hears only of the sessions that it serves. The rules are in [`holdfast_machines::resume`], and each
//! partition is the lock that they ask for: a link takes a step, or its tail takes an event, but never both at once.

mod checks;
mod entry;
mod follow;
mod link;
mod log_reads;
mod partition;

use std::{convert::Infallible, sync::Arc, time::Duration};

use holdfast_bus::{Error, Heard, Live, Logs, Read, Traffic};
use holdfast_machines::resume::{Reader, Step};
use holdfast_protocol::{
    LinkId, MAX_PARTITIONS, Position, SessionId,
    frame::{Ack, ServerFrame},
};
use holdfast_service::Backends;
use parking_lot::{Mutex, MutexGuard};

pub use self::{
    entry::Entry,
    follow::follow_log,
    link::{Link, Outgoing, Queue},
};
use self::{log_reads::LogReads, partition::Partition};

const CONFIRM_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Hub {
    logs: Logs,
    live: Live,
    partitions: [(Mutex<Partition>, LogReads); MAX_PARTITIONS as usize],
}

/// The gateway hears of this session for as long as it has one of these.
pub struct Subscription {
    hub: Arc<Hub>,
    session: SessionId,
}

impl Hub {
    pub fn new(backends: &Backends) -> Self {
        let partitions = std::array::from_fn(|_| (Mutex::new(Partition::new()), LogReads::new()));
        Self { logs: backends.logs.clone(), live: Live::new(backends.bus.clone()), partitions }
    }

    fn partition(&self, number: u8) -> MutexGuard<'_, Partition> {
        self.partitions[usize::from(number)].0.lock()
    }

    /// Also returns the end of the session's log. Without NATS that is the last that was known, which can only be a
    /// little early, and there is none for a partition that was never reached.
    pub async fn subscribe(self: &Arc<Self>, session: SessionId) -> (Subscription, Option<Position>) {
        let is_first = {
            let mut partition = self.partition(session.partition());
            let is_first = partition.add_subscriber(session);
            if is_first {
                self.live.subscribe(session);
            }
            is_first
        };
        let subscription = Subscription { hub: self.clone(), session };
        // In this order, so that all after that end is sent here.
        let confirm = async { (self.live.flush().await.is_ok(), self.logs.of(session).usage().await) };
        let confirmed = tokio::time::timeout(CONFIRM_TIMEOUT, confirm).await;

        let mut partition = self.partition(session.partition());
        let Ok((is_subscribed, Ok(usage))) = confirmed else { return (subscription, partition.known_end()) };
        partition.note_end(&usage);
        if is_first {
            // The other nodes of a cluster learn of a subscription a moment later.
            partition.begin_at(session, usage.extent.end(), is_subscribed && usage.leader.is_none());
        }
        (subscription, Some(usage.extent.end()))
    }

    /// From now on the link gets live frames. Events wait until [`Hub::next_step`] says that it is live.
    pub fn register(&self, subscription: &Subscription, link: Arc<Link>) {
        self.partition(subscription.session.partition()).add_link(link);
    }

    pub fn unregister(&self, link: &Arc<Link>) {
        self.partition(link.opening.session.partition()).remove_link(link);
    }

    pub fn links(&self) -> Vec<Arc<Link>> {
        self.partitions
            .iter()
            .flat_map(|(partition, _)| Vec::from_iter(partition.lock().links().cloned()))
            .collect()
    }

    pub fn find(&self, session: SessionId, ids: &[LinkId]) -> Vec<Arc<Link>> {
        let partition = self.partition(session.partition());
        partition.links_of(session).iter().filter(|link| ids.contains(&link.opening.id)).cloned().collect()
    }

    pub fn next_step(&self, link: &Link) -> Step<Entry> {
        self.partition(link.opening.session.partition()).next_step(link)
    }

    /// The session's next events after `after`, and none beyond `through`.
    pub async fn read(
        &self,
        reader: Reader,
        after: Position,
        through: Position,
    ) -> Result<Read<Arc<Entry>>, Error> {
        let (_, reads) = &self.partitions[usize::from(reader.session.partition())];
        reads.read(self.logs.of(reader.session), reader, after, through).await
    }

    pub async fn serve_reads(&self) -> Infallible {
        self.logs.for_each(|log| self.partitions[usize::from(log.partition())].1.serve(log)).await
    }

    /// A writer gets its own event a moment after the ack, and one write for both costs half as much.
    pub fn acknowledge(&self, link: &Link, ack: Ack, stored: Position) {
        let session = link.opening.session;
        let mut partition = self.partition(session.partition());
        if partition.expect(session, stored) {
            link.push_with_event(ServerFrame::Ack(ack), stored.sequence);
        } else {
            link.push(ServerFrame::Ack(ack));
        }
    }

    /// To the session's links on every gateway, except the one that it is `from`. It promises nothing while NATS is away.
    pub async fn relay(
        &self,
        session: SessionId,
        traffic: Traffic,
        from: Option<LinkId>,
        traceparent: Option<&str>,
    ) {
        self.relay_here(session, &traffic, from);
        let _ = self.live.send(session, traffic, traceparent).await;
    }

    fn relay_here(&self, session: SessionId, traffic: &Traffic, from: Option<LinkId>) {
        let partition = self.partition(session.partition());
        for link in partition.links_of(session).iter().filter(|link| Some(link.opening.id) != from) {
            link.push(Outgoing::Live(traffic.clone()));
        }
    }

    pub async fn listen(&self) -> Infallible {
        let deliver = |session: SessionId, heard| match heard {
            Heard::Live(traffic) => self.relay_here(session, &traffic, None),
            Heard::Event(event) => self.partition(session.partition()).take_republished(session, event),
        };
        self.live.run(deliver).await
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut partition = self.hub.partition(self.session.partition());
        if partition.remove_subscriber(self.session) {
            self.hub.live.unsubscribe(self.session);
        }
    }
}
