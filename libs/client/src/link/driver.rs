//! The task behind a [`super::Link`].

use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use holdfast_protocol::{
    Cursor, LinkId, SessionId,
    api::{Published, Start},
    close_code,
    frame::{Ack, ClientFrame, ErrorFrame, Hello, Renew, ServerFrame},
    to_json,
};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_tungstenite::tungstenite::{Message, protocol::CloseFrame};

use super::{
    LinkOptions, Update,
    dial::{Socket, dial},
    pending::{Pending, Unacked},
    renewal::Renewal,
};
use crate::{Attempt, Client, Error, backoff::Backoff};

/// How long a full buffer of updates may hold up acks and pongs.
const OWNER_PATIENCE: Duration = Duration::from_millis(500);
const RESEND_AFTER: Duration = Duration::from_millis(200);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Driver {
    client: Client,
    session: SessionId,
    /// `start` moves with each event that is handed to the owner.
    options: LinkOptions,
    previous: Option<LinkId>,
    updates: mpsc::Sender<Update>,
    publishes: mpsc::Receiver<Unacked>,
    live: mpsc::Receiver<Bytes>,
    pending: Pending,
    gate: Gate,
    renewal: Renewal,
    /// The owner stopped reading, so events are passed over. They are replayed when it reads again.
    lagging: bool,
}

/// Whether publishes may be sent.
#[derive(Clone, Copy, PartialEq)]
enum Gate {
    Open,
    /// Until the replay is over. It shows which pending publishes were stored, however long ago.
    UntilPong,
    Until(Instant),
}

/// How a connection ended.
enum End {
    Lost(Error),
    /// We left it, to have events replayed.
    Rewind,
    Finished,
}

impl Driver {
    pub fn new(
        client: Client,
        session: SessionId,
        options: LinkOptions,
        updates: mpsc::Sender<Update>,
        publishes: mpsc::Receiver<Unacked>,
        live: mpsc::Receiver<Bytes>,
    ) -> Self {
        let (pending, gate) = (Pending::default(), Gate::Open);
        Self {
            renewal: Renewal::new(&client),
            client,
            session,
            options,
            previous: None,
            updates,
            publishes,
            live,
            pending,
            gate,
            lagging: false,
        }
    }

    pub async fn run(mut self) -> Result<(), Error> {
        let outcome = self.stay_connected().await;
        if let Err(error) = &outcome {
            self.publishes.close();
            while let Ok(unsent) = self.publishes.try_recv() {
                self.pending.push(unsent);
            }
            self.pending.fail_all(error);
        }
        outcome
    }

    async fn stay_connected(&mut self) -> Result<(), Error> {
        let mut backoff = Backoff::new();
        loop {
            let attempt = self.next_attempt();
            self.renewal = Renewal::new(&self.client);
            let dialled = tokio::select! {
                dialled = dial(&self.client, &attempt.url) => dialled,
                () = self.updates.closed() => return Ok(()),
            };
            let cause = match dialled {
                Ok((mut socket, hello)) => {
                    backoff = Backoff::new();
                    let end = self.converse(&mut socket, hello).await.unwrap_or_else(End::Lost);
                    let code = if matches!(end, End::Lost(_)) { None } else { Some(close_code::NORMAL) };
                    hang_up(socket, code).await;
                    match end {
                        End::Lost(cause) => cause,
                        End::Rewind => continue,
                        End::Finished => return Ok(()),
                    }
                }
                Err(cause) => cause,
            };
            self.client.recover(&attempt, &cause).await?;
            let wait = backoff.next();
            let _ = self.updates.try_send(Update::Reconnecting { cause, wait });
            sleep(wait).await;
        }
    }

    fn next_attempt(&self) -> Attempt {
        let mut attempt = self.client.attempt(&format!("/sessions/{}/ws", self.session));
        let LinkOptions { links, passive, .. } = self.options;
        let flags = [("links", links), ("passive", passive)]
            .into_iter()
            .filter_map(|(flag, set)| set.then_some((flag, "true")));
        let replaces = self.previous.map(|link| ("replaces", link.to_string()));
        let cursor = self.options.start.to_string();
        attempt
            .url
            .query_pairs_mut()
            .append_pair("cursor", &cursor)
            .extend_pairs(flags)
            .extend_pairs(replaces);
        attempt
    }

    async fn converse(&mut self, socket: &mut Socket, hello: Hello) -> Result<End, Error> {
        // Two pings in a row have then gone missing.
        let silence = Duration::from_millis(hello.ping_interval_ms).mul_f32(2.5).max(Duration::from_secs(2));
        let max_bytes = hello.max_message_bytes;
        while self.live.try_recv().is_ok() {}
        (self.previous, self.options.start, self.lagging) =
            (Some(hello.link), Start::After(hello.cursor), false);
        if let Some(millis) = hello.expires_in_ms {
            self.renewal.expires_in(millis);
        }
        self.deliver(Update::Connected(hello), None).await;

        self.pending.send_all_again();
        self.gate = if self.pending.is_empty() { Gate::Open } else { Gate::UntilPong };
        if self.gate == Gate::UntilPong {
            send(socket, Message::text(to_json(&ClientFrame::Ping)), silence).await?;
        }

        let mut heard_at = Instant::now();
        loop {
            while self.gate == Gate::Open
                && let Some(frame) = self.pending.next_frame(max_bytes)
            {
                send(socket, Message::text(frame), silence).await?;
            }
            let reopens_at = if let Gate::Until(moment) = self.gate { Some(moment) } else { None };
            let updates = self.updates.clone();
            tokio::select! {
                message = socket.next() => {
                    let message = message.ok_or_else(|| lost("the gateway hung up"))?.map_err(lost)?;
                    if let Some(end) = self.handle(message).await? {
                        return Ok(end);
                    }
                    heard_at = Instant::now();
                }
                Some(unacked) = self.publishes.recv(), if self.pending.has_room() => self.pending.push(unacked),
                Some(frame) = self.live.recv() => send(socket, Message::Binary(frame), silence).await?,
                token = self.renewal.next_token() => {
                    send(socket, Message::text(to_json(&ClientFrame::Renew(Renew { token }))), silence).await?;
                }
                () = sleep_until(reopens_at.unwrap_or(heard_at)), if reopens_at.is_some() => self.gate = Gate::Open,
                Ok(_) = updates.reserve_many(updates.max_capacity() / 2), if self.lagging => return Ok(End::Rewind),
                () = updates.closed() => return Ok(End::Finished),
                () = sleep_until(heard_at + silence) => return Err(lost("the gateway fell silent")),
            }
        }
    }

    async fn handle(&mut self, message: Message) -> Result<Option<End>, Error> {
        match message {
            Message::Text(text) => {
                let frame = ServerFrame::parse(&text)
                    .map_err(|error| Error::Unusable(format!("unreadable frame: {error}")));
                if let Some(frame) = frame? {
                    self.handle_frame(frame).await;
                }
            }
            Message::Binary(frame) => self.deliver(Update::Live(frame), None).await,
            Message::Close(frame) => {
                let (code, text) = frame.map(|frame| (frame.code.into(), frame.reason)).unwrap_or_default();
                return match code {
                    // With events still owed to the owner, the refusal of the next dial says so.
                    close_code::SESSION_ENDED if !self.lagging => Ok(Some(End::Finished)),
                    close_code::STOPPED => Err(Error::Closed),
                    _ => Err(lost(format!("the gateway closed the link with {code} {text}"))),
                };
            }
            _ => {}
        }
        Ok(None)
    }

    async fn handle_frame(&mut self, frame: ServerFrame) {
        match frame {
            ServerFrame::Event(event) => {
                self.pending.settle_by_event(event.id.as_str(), event.cursor);
                let cursor = event.cursor;
                self.deliver(Update::Event(event), Some(cursor)).await;
            }
            ServerFrame::Reset(reset) => self.deliver(Update::Reset(reset), Some(reset.cursor)).await,
            ServerFrame::Ack(Ack { id, cursor, repeat }) => {
                self.pending.settle(id.as_str(), Ok(Published { cursor, repeat }))
            }
            ServerFrame::Error(ErrorFrame { refusal, id: Some(id) }) => {
                if !refusal.code.is_retryable() {
                    self.pending.settle(&id, Err(refusal.into()));
                } else if self.pending.is_oldest(&id) {
                    // Those behind it name it in `after`, so the gateway refuses them too.
                    self.pending.send_all_again();
                    self.gate = Gate::Until(Instant::now() + RESEND_AFTER);
                }
            }
            ServerFrame::App(frame) => self.deliver(Update::App(frame), None).await,
            ServerFrame::Pong => self.gate = Gate::Open,
            ServerFrame::Renewed(renewed) => self.renewal.expires_in(renewed.expires_in_ms),
            ServerFrame::Error(_) | ServerFrame::Hello(_) => {}
        }
    }

    async fn deliver(&mut self, update: Update, cursor: Option<Cursor>) {
        if self.lagging {
            return;
        }
        match (timeout(OWNER_PATIENCE, self.updates.send(update)).await, cursor) {
            (Ok(_), Some(cursor)) => self.options.start = Start::After(cursor),
            (Ok(_), None) => {}
            (Err(_), _) => self.lagging = true,
        }
    }
}

async fn send(socket: &mut Socket, message: Message, limit: Duration) -> Result<(), Error> {
    timeout(limit, socket.send(message)).await.map_err(|_| lost("the gateway stopped reading"))?.map_err(lost)
}

/// With no `code`, this only answers a close frame from the gateway, if there was one.
async fn hang_up(mut socket: Socket, code: Option<u16>) {
    let goodbye = async {
        let Some(code) = code else { return socket.flush().await };
        socket.close(Some(CloseFrame { code: code.into(), reason: "".into() })).await?;
        while socket.next().await.transpose()?.is_some() {}
        Ok(())
    };
    let _ = timeout(CLOSE_TIMEOUT, goodbye).await;
}

fn lost(cause: impl ToString) -> Error {
    Error::Unreachable(cause.to_string())
}
