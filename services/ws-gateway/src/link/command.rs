//! A WebSocket to a command or a terminal.
//!
//! It outlives its connection to the guest: when that is lost, or the sandbox sleeps, it attaches again at its
//! offset and repeats the input that was not taken. Being attached keeps nothing awake. Input does, and wakes.

use std::{collections::VecDeque, future, sync::Arc, time::Duration};

use axum::{extract::Request, response::Response};
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use holdfast_fencing::Hold;
use holdfast_guest_client::{
    Attachment,
    wire::{self, Frame, MAX_CHUNK, Stream},
};
use holdfast_protocol::{
    CommandId, ErrorCode, EventId, Timestamp, close_code,
    command::{
        AttachQuery, CommandClientFrame, CommandServerFrame, CommandState, INPUT_WINDOW, PING_EVERY, STDERR,
        STDOUT,
    },
    json::replace_lone_surrogates,
    to_json,
};
use holdfast_store::{Subscription, Topic};
use tokio::time::{Instant, interval_at, sleep_until};
use tokio_tungstenite::tungstenite::Message;

use super::{
    Close,
    websocket::{self, Socket},
};
use crate::{
    Gateway,
    failure::{Failure, Result, invalid},
    sessions::{Attached, Visitor},
};

const ATTACH_AGAIN_AFTER: Duration = Duration::from_millis(250);
/// So that typing costs one hold, and not one for each key.
const HOLD_AFTER_INPUT: Duration = Duration::from_secs(1);
/// Counted for each piece of input, so that tiny ones are bounded too.
const PIECE_COST: usize = 64;
/// RFC 6455's close codes. The last frame has the cause.
const TRY_AGAIN: u16 = 1013;
const REFUSED: u16 = 1008;

pub async fn accept(
    gateway: Arc<Gateway>,
    visitor: Visitor,
    id: CommandId,
    query: AttachQuery,
    request: Request,
) -> Result<Response> {
    let place = gateway.take_place(visitor.grant.owner())?;
    let state = gateway.command_state(visitor.session, id).await?;
    let input_end = query.input_offset.unwrap_or(0);
    if input_end > u64::MAX / 4 {
        return Err(invalid("`input_offset` is too large"));
    }
    let mut relay = Relay {
        statuses: gateway.backends.store.subscribe(Topic::SandboxStatus(visitor.session)),
        gateway: gateway.clone(),
        visitor,
        id,
        position: wire::Attach {
            offset: query.offset.or((!state.tty).then_some(0)),
            writer: query.writer.unwrap_or_else(EventId::generate).to_string(),
        },
        guest: None,
        hold: None,
        untaken: VecDeque::new(),
        input_end,
        closes_input: false,
        is_terminal: state.tty,
        size: None,
    };
    // Before the upgrade, so that a failure is an HTTP answer.
    let mut attached = relay.try_attach().await?;
    if matches!(attached, Attached::Asleep) && !query.passive {
        relay.keep_awake().await?;
        attached = relay.try_attach().await?;
    }
    websocket::upgrade(gateway, place.owner(), request, async move |gateway, mut socket| {
        let (grant, _place) = (relay.visitor.grant, place);
        let ending = tokio::select! {
            ended = gateway.keys.revocations.while_allowed(grant, relay.run(&mut socket, attached)) => {
                ended.unwrap_or_else(|refusal| Err(refusal.into()))
            }
            () = gateway.draining.cancelled() => Err(Failure::new(ErrorCode::Unavailable, "this gateway is shutting down")),
        };
        let (last, code) = match ending {
            Ok(command) => (CommandServerFrame::Ended { command }, close_code::NORMAL),
            Err(Failure(refusal)) if refusal.code.is_retryable() => {
                (CommandServerFrame::Error(refusal), TRY_AGAIN)
            }
            Err(Failure(refusal)) => (CommandServerFrame::Error(refusal), REFUSED),
        };
        drop(relay);
        websocket::reject(&gateway, socket, Close { last_frame: Some(to_json(&last)), code, reason: "" })
            .await;
    })
}

struct Relay {
    gateway: Arc<Gateway>,
    visitor: Visitor,
    id: CommandId,
    statuses: Subscription,
    position: wire::Attach,
    /// With the start of the run that it is of.
    guest: Option<(Attachment, Timestamp)>,
    /// With its end.
    hold: Option<(Hold, Instant)>,
    /// Each piece of input with its offset.
    untaken: VecDeque<(u64, Bytes)>,
    input_end: u64,
    /// The client has ended its input. A pipe can be closed twice, so each new attachment is told again.
    closes_input: bool,
    is_terminal: bool,
    size: Option<wire::Size>,
}

impl Relay {
    async fn run(&mut self, socket: &mut Socket, first: Attached) -> Result<CommandState> {
        let mut pings = interval_at(Instant::now() + PING_EVERY, PING_EVERY);
        let backstop = self.gateway.settings().sandboxes.probe_interval;
        let (mut attached, mut look_at, mut is_asleep) = (Some(first), Instant::now(), false);
        loop {
            match attached.take() {
                Some(Attached::Open(attachment, since)) => {
                    (look_at, is_asleep) = (Instant::now() + backstop, false);
                    self.begin(socket, attachment, since).await?;
                }
                Some(Attached::Gone(command)) => {
                    self.skip_to(socket, command.output_bytes.unwrap_or(0)).await?;
                    return Ok(command);
                }
                Some(Attached::Asleep) if self.untaken.is_empty() => {
                    look_at = Instant::now() + backstop;
                    if !std::mem::replace(&mut is_asleep, true) {
                        tell(socket, &CommandServerFrame::Asleep).await?;
                    }
                }
                Some(Attached::Asleep) => {
                    self.hold = None;
                    self.keep_awake().await?;
                    look_at = Instant::now();
                }
                Some(Attached::NotYet) => look_at = Instant::now() + ATTACH_AGAIN_AFTER,
                None => {}
            }
            let has_room = self.untaken.iter().map(|(_, bytes)| bytes.len() + PIECE_COST).sum::<usize>()
                <= 2 * INPUT_WINDOW;
            let release_at = self.hold.as_ref().map(|(_, until)| *until);
            tokio::select! {
                frame = next_frame(&mut self.guest) => match frame {
                    Some(Frame::Output { offset, stream, bytes }) => self.pass_output(socket, offset, stream, &bytes).await?,
                    Some(Frame::InputTaken(offset)) => {
                        self.untaken.retain(|(from, bytes)| from + bytes.len() as u64 > offset);
                        tell(socket, &CommandServerFrame::InputTaken { offset }).await?;
                    }
                    last => {
                        (self.guest, look_at) = (None, Instant::now() + ATTACH_AGAIN_AFTER);
                        if last == Some(Frame::Ended)
                            && let Some(command) = self.gateway.command_end(self.visitor.session, self.id).await?
                        {
                            return Ok(command);
                        }
                    }
                },
                message = socket.next(), if has_room => {
                    let Some(Ok(message)) = message else { return Err(client_has_gone()) };
                    if self.handle(socket, message).await? && self.guest.is_none() {
                        look_at = Instant::now();
                    }
                }
                () = self.statuses.nudge().notified() => look_at = Instant::now(),
                () = sleep_until(look_at) => {
                    look_at = Instant::now() + backstop;
                    attached = self.look().await?;
                }
                () = sleep_until(release_at.unwrap_or(look_at)), if release_at.is_some() => self.hold = None,
                _ = pings.tick() => tell(socket, &CommandServerFrame::Ping).await?,
            }
        }
    }

    /// `None` if its attachment is still good.
    async fn look(&mut self) -> Result<Option<Attached>> {
        if let Some((_, since)) = self.guest {
            // An outage of Postgres is no reason to end what works.
            if !self
                .gateway
                .sandbox(self.visitor.session)
                .await
                .is_ok_and(|row| !row.state.may_be_in_run(since))
            {
                return Ok(None);
            }
            self.guest = None;
        }
        self.try_attach().await.map(Some)
    }

    async fn try_attach(&self) -> Result<Attached> {
        self.gateway.attach_command(self.visitor.session, self.id, &self.position).await
    }

    async fn begin(&mut self, socket: &mut Socket, attachment: Attachment, since: Timestamp) -> Result<()> {
        tell(
            socket,
            &CommandServerFrame::Attached { offset: *self.position.offset.get_or_insert(attachment.from) },
        )
        .await?;
        self.skip_to(socket, attachment.from).await?;
        let input =
            self.untaken.iter().map(|(offset, bytes)| Frame::Input { offset: *offset, bytes: bytes.clone() });
        let close = self.closes_input.then_some(Frame::CloseInput);
        self.size
            .map(Frame::Resize)
            .into_iter()
            .chain(input)
            .chain(close)
            .for_each(|frame| attachment.send(frame));
        self.closes_input &= !self.is_terminal;
        self.guest = Some((attachment, since));
        Ok(())
    }

    async fn skip_to(&mut self, socket: &mut Socket, to: u64) -> Result<()> {
        let from = *self.position.offset.get_or_insert(to);
        self.position.offset = Some(from.max(to));
        if to > from { tell(socket, &CommandServerFrame::Gap { from, to }).await } else { Ok(()) }
    }

    async fn pass_output(
        &mut self,
        socket: &mut Socket,
        offset: u64,
        stream: Stream,
        bytes: &[u8],
    ) -> Result<()> {
        self.skip_to(socket, offset).await?;
        self.position.offset = Some(offset + bytes.len() as u64);
        let stream = if stream == Stream::Stdout { STDOUT } else { STDERR };
        socket.send(Message::binary([&[stream], bytes].concat())).await.map_err(|_| client_has_gone())
    }

    /// True if it was input.
    async fn handle(&mut self, socket: &mut Socket, message: Message) -> Result<bool> {
        let frame = match message {
            Message::Binary(bytes) => return self.take_input(bytes).await.map(|()| true),
            Message::Text(text) => serde_json::from_str(&replace_lone_surrogates(&text)),
            Message::Close(_) => return Err(client_has_gone()),
            _ => return Ok(false),
        };
        let outcome = match frame {
            Ok(CommandClientFrame::Input { data }) => {
                return self.take_input(data.into()).await.map(|()| true);
            }
            Ok(CommandClientFrame::Eof) => {
                self.keep_awake().await?;
                self.closes_input = !self.is_terminal || self.guest.is_none();
                self.send(Frame::CloseInput);
                return Ok(true);
            }
            Ok(CommandClientFrame::Resize { cols, rows }) => {
                let size = *self.size.insert(wire::Size { cols, rows });
                self.send(Frame::Resize(size));
                Ok(())
            }
            Ok(CommandClientFrame::Signal { signal }) => {
                self.gateway.signal_command(&self.visitor, self.id, signal).await
            }
            Err(error) => Err(Failure(error.into())),
        };
        if let Err(Failure(refusal)) = outcome {
            tell(socket, &CommandServerFrame::Error(refusal)).await?;
        }
        Ok(false)
    }

    async fn take_input(&mut self, mut bytes: Bytes) -> Result<()> {
        self.keep_awake().await?;
        while !bytes.is_empty() {
            let (offset, piece) = (self.input_end, bytes.split_to(bytes.len().min(MAX_CHUNK)));
            self.input_end += piece.len() as u64;
            self.send(Frame::Input { offset, bytes: piece.clone() });
            self.untaken.push_back((offset, piece));
        }
        Ok(())
    }

    fn send(&self, frame: Frame) {
        if let Some((attachment, _)) = &self.guest {
            attachment.send(frame);
        }
    }

    async fn keep_awake(&mut self) -> Result<()> {
        let hold = match self.hold.take() {
            Some((hold, _)) => hold,
            None => {
                let Visitor { session, origin, .. } = &self.visitor;
                let (hold, _, run) =
                    self.gateway.use_sandbox(*session, self.visitor.hold_name(), origin).await?;
                self.guest.take_if(|(_, since)| *since != run.since);
                hold
            }
        };
        self.hold = Some((hold, Instant::now() + HOLD_AFTER_INPUT));
        Ok(())
    }
}

async fn next_frame(guest: &mut Option<(Attachment, Timestamp)>) -> Option<Frame> {
    match guest {
        Some((attachment, _)) => attachment.next().await,
        None => future::pending().await,
    }
}

async fn tell(socket: &mut Socket, frame: &CommandServerFrame) -> Result<()> {
    socket.send(Message::text(to_json(frame))).await.map_err(|_| client_has_gone())
}

fn client_has_gone() -> Failure {
    Failure::new(
        ErrorCode::Unavailable,
        "the socket has closed, or sent a frame that is malformed or too large",
    )
}
