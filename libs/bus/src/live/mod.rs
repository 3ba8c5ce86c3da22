//! What a gateway hears of the sessions that it serves: their live traffic, and their events once they are stored.
//!
//! That takes two subscriptions for each session. The client library gives each a queue of its own, which is larger
//! than a whole link. So this is a connection of its own make, which speaks the few words that it needs.

mod handshake;
mod wire;

use std::{
    collections::HashMap,
    convert::Infallible,
    io::{self, Write},
    time::Duration,
};

use bytes::{Buf, Bytes, BytesMut};
use holdfast_protocol::{
    Event, LogEpoch, SessionId, Timestamp,
    messages::{EVENT_PREFIX, LIVE_PREFIX},
};
use holdfast_telemetry::{FailureLog, trace::TRACEPARENT};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::{Notify, watch},
    time::{sleep, timeout},
};

use self::wire::{Message, Operation};
use crate::{
    Bus, Error,
    connection::{TIMEOUT, reconnect_delay},
    log::{parse_event, parse_id},
};

const KIND_HEADER: &str = "Holdfast-Kind";
const PING_EVERY: Duration = Duration::from_secs(2);
const SILENCE: Duration = Duration::from_secs(6);
/// With so much unsent, live frames wait.
const MAX_UNSENT_BYTES: usize = 4 << 20;
const READ_BYTES: usize = 64 << 10;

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
}

#[derive(Debug)]
pub enum Heard {
    Live(Traffic),
    Event(Republished),
}

#[derive(Debug)]
pub struct Republished {
    /// The id of its stream.
    pub log: LogEpoch,
    pub sequence: u64,
    /// Of the session's event before it, if the stream still had that.
    pub previous: Option<u64>,
    pub stored_at: Timestamp,
    /// `None` for an entry that is not one.
    pub event: Option<Event>,
}

/// One unbroken connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line {
    number: u64,
    /// False under the permissions of release 0.1.0.
    pub may_hear_events: bool,
}

pub struct Live {
    bus: Bus,
    outgoing: Mutex<Outgoing>,
    filled: Notify,
    emptied: Notify,
    /// Set once the server has all the subscriptions.
    line: watch::Sender<Option<Line>>,
    /// The latest ping that was answered, and the latest that never will be.
    pongs: watch::Sender<(u64, u64)>,
}

#[derive(Default)]
struct Outgoing {
    /// Each with the number of its subscriptions.
    sessions: HashMap<SessionId, u64>,
    subscribed: u64,
    /// `None` while there is no connection.
    unsent: Option<Vec<u8>>,
    may_hear_events: bool,
    pings: u64,
    wants_ping: bool,
}

impl Outgoing {
    fn write_subscriptions(&mut self, session: SessionId, number: u64) {
        let Some(unsent) = &mut self.unsent else { return };
        let _ = write!(unsent, "SUB {LIVE_PREFIX}.{session} l{number}\r\n");
        if self.may_hear_events {
            let _ = write!(unsent, "SUB {EVENT_PREFIX}.{session} e{number}\r\n");
        }
    }
}

impl Live {
    /// Nothing moves until [`Live::run`].
    pub fn new(bus: Bus) -> Self {
        let (outgoing, filled, emptied, line, pongs) = Default::default();
        Self { bus, outgoing, filled, emptied, line, pongs }
    }

    /// It lasts through reconnects. See [`Live::flush`].
    pub fn subscribe(&self, session: SessionId) {
        let mut outgoing = self.outgoing.lock();
        outgoing.subscribed += 1;
        let number = outgoing.subscribed;
        outgoing.sessions.insert(session, number);
        outgoing.write_subscriptions(session, number);
        self.filled.notify_one();
    }

    pub fn unsubscribe(&self, session: SessionId) {
        let mut outgoing = self.outgoing.lock();
        if let Some((number, unsent)) = outgoing.sessions.remove(&session).zip(outgoing.unsent.as_mut()) {
            let _ = write!(unsent, "UNSUB l{number}\r\nUNSUB e{number}\r\n");
            self.filled.notify_one();
        }
    }

    pub fn line(&self) -> Option<Line> {
        *self.line.borrow()
    }

    pub async fn until_line_is_not(&self, line: Option<Line>) {
        let _ = self.line.subscribe().wait_for(|now| *now != line).await;
    }

    /// Returns once the server has all that was sent before, and all that it had sent by then has been heard.
    pub async fn flush(&self) -> Result<(), Error> {
        let ping = {
            let mut outgoing = self.outgoing.lock();
            outgoing.wants_ping = outgoing.unsent.is_some();
            outgoing.wants_ping.then_some(outgoing.pings + 1).ok_or_else(not_connected)?
        };
        self.filled.notify_one();
        let mut pongs = self.pongs.subscribe();
        let settled = pongs.wait_for(|&(answered, lost)| answered.max(lost) >= ping).await;
        settled.is_ok_and(|pongs| pongs.1 < ping).then_some(()).ok_or_else(not_connected)
    }

    /// To the session's other gateways. While NATS is away, frames are dropped rather than delivered late.
    pub async fn send(
        &self,
        session: SessionId,
        Traffic { kind, payload }: Traffic,
        traceparent: Option<&str>,
    ) -> Result<(), Error> {
        loop {
            let emptied = self.emptied.notified();
            {
                let mut outgoing = self.outgoing.lock();
                let unsent = outgoing.unsent.as_mut().ok_or_else(not_connected)?;
                if unsent.len() < MAX_UNSENT_BYTES {
                    let headers = [(TRACEPARENT, traceparent), (KIND_HEADER, kind.header())];
                    wire::publish(unsent, format_args!("{LIVE_PREFIX}.{session}"), &headers, &payload)?;
                    self.filled.notify_one();
                    return Ok(());
                }
            }
            timeout(TIMEOUT, emptied).await.map_err(Error::unavailable)?;
        }
    }

    /// Connects and reconnects for ever. `deliver` must not wait.
    pub async fn run(&self, deliver: impl Fn(SessionId, Heard)) -> Infallible {
        let (mut failures, mut attempts, mut number) =
            (FailureLog::new("connecting to NATS for live traffic"), 0, 0);
        loop {
            sleep(reconnect_delay(attempts)).await;
            attempts += 1;
            // The lasting connection logs the server's coming and going.
            if self.bus.check().is_err() {
                attempts = 1;
                continue;
            }
            let Some((stream, may_hear_events)) = failures.note(handshake::connect(&self.bus).await) else {
                continue;
            };
            (attempts, number) = (0, number + 1);
            self.begin(may_hear_events);
            let (reader, writer) = tokio::io::split(stream);
            let Err(cause) = tokio::select! {
                ended = self.read(reader, &deliver) => ended,
                ended = self.write(writer) => ended,
                ended = self.ping(Line { number, may_hear_events }) => ended,
            };
            tracing::warn!("NATS: the connection for live traffic was lost: {cause}");
            self.end();
        }
    }

    fn begin(&self, may_hear_events: bool) {
        let mut outgoing = self.outgoing.lock();
        (outgoing.unsent, outgoing.may_hear_events) = (Some(Vec::new()), may_hear_events);
        for (session, number) in outgoing.sessions.clone() {
            outgoing.write_subscriptions(session, number);
        }
    }

    fn end(&self) {
        let mut outgoing = self.outgoing.lock();
        (outgoing.unsent, outgoing.wants_ping, outgoing.pings) = (None, false, outgoing.pings + 1);
        self.pongs.send_replace((outgoing.pings, outgoing.pings));
        self.line.send_replace(None);
        self.emptied.notify_waiters();
    }

    async fn ping(&self, line: Line) -> io::Result<Infallible> {
        loop {
            timeout(SILENCE, self.flush()).await?.map_err(io::Error::other)?;
            self.line.send_if_modified(|known| known.replace(line).is_none());
            sleep(PING_EVERY).await;
        }
    }

    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<Infallible> {
        loop {
            self.filled.notified().await;
            let bytes = {
                let mut outgoing = self.outgoing.lock();
                let mut bytes = outgoing.unsent.replace(Vec::new()).unwrap_or_default();
                if std::mem::take(&mut outgoing.wants_ping) {
                    outgoing.pings += 1;
                    bytes.extend(b"PING\r\n");
                }
                bytes
            };
            self.emptied.notify_waiters();
            writer.write_all(&bytes).await?;
            writer.flush().await?;
        }
    }

    async fn read(
        &self,
        mut reader: impl AsyncRead + Unpin,
        deliver: &impl Fn(SessionId, Heard),
    ) -> io::Result<Infallible> {
        let mut unread = BytesMut::new();
        loop {
            unread.reserve(READ_BYTES);
            if reader.read_buf(&mut unread).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            while let Some((operation, length)) = wire::parse(&unread)? {
                match operation {
                    Operation::Message(message) => {
                        heard(&message).into_iter().for_each(|(session, heard)| deliver(session, heard))
                    }
                    Operation::Ping => {
                        self.outgoing.lock().unsent.iter_mut().for_each(|unsent| unsent.extend(b"PONG\r\n"));
                        self.filled.notify_one();
                    }
                    Operation::Pong => self.pongs.send_modify(|(answered, _)| *answered += 1),
                    // It may have taken subscriptions away, as when its permissions are reloaded.
                    Operation::Error(text) => return Err(io::Error::other(text.to_owned())),
                    Operation::Info(_) | Operation::Ok => {}
                }
                unread.advance(length);
            }
        }
    }
}

/// `None` for what is newer than this program.
fn heard(message: &Message) -> Option<(SessionId, Heard)> {
    let (prefix, session) = message.subject.rsplit_once('.')?;
    let session = session.parse().ok()?;
    if prefix == LIVE_PREFIX {
        let [header] = message.headers([KIND_HEADER]);
        let kind = [TrafficKind::Binary, TrafficKind::ToApps, TrafficKind::FromApp]
            .into_iter()
            .find(|kind| kind.header() == header)?;
        return Some((
            session,
            Heard::Live(Traffic { kind, payload: Bytes::copy_from_slice(message.payload) }),
        ));
    }
    let [subject, sequence, previous, stored_at] =
        message.headers(["Nats-Subject", "Nats-Sequence", "Nats-Last-Sequence", "Nats-Time-Stamp"]);
    let sequence = sequence?.parse().ok()?;
    let republished = Republished {
        log: parse_id(subject?.rsplit('.').nth(1)?)?,
        sequence,
        previous: previous?.parse().ok().filter(|previous| *previous > 0),
        stored_at: Timestamp::from(chrono::DateTime::parse_from_rfc3339(stored_at?).ok()?),
        event: parse_event(session, sequence, message.payload),
    };
    Some((session, Heard::Event(republished)))
}

fn not_connected() -> Error {
    Error::unavailable("not connected")
}
