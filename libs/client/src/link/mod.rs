//! A link that outlives its connections.

pub(crate) mod dial;
mod driver;
mod pending;
mod renewal;

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use holdfast_protocol::{
    Cursor, Data, EventId, SessionId,
    api::{Published, Start},
    frame::{EventFrame, Hello, Reset},
};
use serde::Serialize;
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinHandle,
};

use self::{driver::Driver, pending::Unacked};
use crate::{Client, Error};

const UPDATES_BUFFERED: usize = 1024;
const WRITES_BUFFERED: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub struct LinkOptions {
    pub start: Start,
    /// Also get the `link.*` events.
    pub links: bool,
    /// Only watch: neither wake the session's sandbox nor keep it awake.
    pub passive: bool,
}

impl Default for LinkOptions {
    fn default() -> Self {
        Self { start: Start::Now, links: false, passive: false }
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Update {
    Connected(Hello),
    /// The session's next event. Each comes once, in order, across any number of reconnects.
    Event(EventFrame),
    /// Events were missed and cannot be replayed.
    Reset(Reset),
    Live(Bytes),
    /// Live traffic from an app, such as a display.
    App(holdfast_protocol::app::AppFrame),
    Reconnecting {
        cause: Error,
        wait: Duration,
    },
}

/// Dropping it closes the connection.
pub struct Link {
    updates: mpsc::Receiver<Update>,
    writer: Writer,
    driver: Option<JoinHandle<Result<(), Error>>>,
}

impl Client {
    /// Connects in the background. A refusal comes out of [`Link::next`].
    pub fn link(&self, session: SessionId, options: LinkOptions) -> Link {
        let (to_owner, updates) = mpsc::channel(UPDATES_BUFFERED);
        let (publishes, from_writers) = mpsc::channel(WRITES_BUFFERED);
        let (live, live_frames) = mpsc::channel(WRITES_BUFFERED);
        let driver = Driver::new(self.clone(), session, options, to_owner, from_writers, live_frames);
        Link { updates, writer: Writer { publishes, live }, driver: Some(tokio::spawn(driver.run())) }
    }
}

impl Link {
    /// `None` once the session has ended. Safe to cancel.
    ///
    /// An owner that stops calling this loses no event, and its publishes still go through.
    pub async fn next(&mut self) -> Result<Option<Update>, Error> {
        if let Some(update) = self.updates.recv().await {
            return Ok(Some(update));
        }
        let Some(driver) = &mut self.driver else { return Ok(None) };
        let ended = driver.await;
        self.driver = None;
        ended.unwrap_or(Err(Error::Closed)).map(|()| None)
    }

    pub fn writer(&self) -> Writer {
        self.writer.clone()
    }

    /// Like dropping it, but waits until the gateway has been told.
    pub async fn close(self) {
        drop(self.updates);
        if let Some(driver) = self.driver {
            let _ = driver.await;
        }
    }
}

#[derive(Clone)]
pub struct Writer {
    publishes: mpsc::Sender<Unacked>,
    live: mpsc::Sender<Bytes>,
}

impl Writer {
    /// Returns once the event is stored, however many reconnects that takes.
    pub async fn publish(&self, data: &impl Serialize) -> Result<Cursor, Error> {
        self.submit(EventId::generate(), data).await?.await
    }

    /// Queues an event without waiting for it to be stored. Events are stored in the order of submission.
    pub async fn submit(&self, id: EventId, data: &impl Serialize) -> Result<Receipt, Error> {
        let (done, receipt) = oneshot::channel();
        let unacked = Unacked { id, data: Data::from_value(data)?, done };
        self.publishes.send(unacked).await.map_err(|_| Error::Closed)?;
        Ok(Receipt(receipt))
    }

    /// Sends a binary frame to the session's other links. It is dropped if there is no connection.
    pub async fn send_live(&self, frame: impl Into<Bytes>) -> Result<(), Error> {
        self.live.send(frame.into()).await.map_err(|_| Error::Closed)
    }
}

/// Resolves to the cursor of a submitted event, once that is stored.
pub struct Receipt(oneshot::Receiver<Result<Published, Error>>);

impl Receipt {
    /// Also says whether the id had been stored before it was last sent, perhaps on a connection that was lost.
    pub async fn detailed(self) -> Result<Published, Error> {
        self.0.await.unwrap_or(Err(Error::Closed))
    }
}

impl Future for Receipt {
    type Output = Result<Cursor, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(context).map(|outcome| Ok(outcome.unwrap_or(Err(Error::Closed))?.cursor))
    }
}
