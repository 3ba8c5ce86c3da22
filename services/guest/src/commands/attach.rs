//! One reader of a command's output, who may also write to its input.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::{Bytes, BytesMut};
use futures_util::{Sink, SinkExt, Stream, StreamExt};
use holdfast_guest_wire::{Attach, Codec, Frame, RefusalKind};
use rustix::process::Signal;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::Instant,
};
use tokio_util::codec::{Encoder, Framed};

use super::{
    command::{Command, EXPECTED_READER},
    terminal,
};
use crate::refusal::{Result, refuse};

/// How much of a terminal's past someone sees who names no offset.
const RECENT_SCREEN: u64 = 64 << 10;
const MAX_WRITERS: usize = 64;

static LAST_READER: AtomicU64 = AtomicU64::new(EXPECTED_READER);

pub struct Attachment {
    command: Arc<Command>,
    reader: u64,
    from: u64,
    writer: String,
}

impl Attachment {
    pub fn new(command: Arc<Command>, Attach { offset, writer }: Attach) -> Result<Self> {
        let (start, end) = {
            let state = command.state.borrow();
            (state.output.start(), state.output.end())
        };
        let from = match offset {
            Some(offset) if offset > end => {
                return refuse(
                    RefusalKind::Invalid,
                    format!("`offset` is past the output's end, which is {end}"),
                );
            }
            Some(offset) => offset.max(start),
            None if command.terminal.is_some() => end.saturating_sub(RECENT_SCREEN).max(start),
            None => start,
        };
        if let Some(terminal) = command.terminal().filter(|_| offset.is_none()) {
            // A program that fills the screen then draws all of it again.
            terminal::signal_foreground(terminal.raw(), Signal::WINCH);
        }
        let reader = LAST_READER.fetch_add(1, Ordering::Relaxed) + 1;
        let attachment = Self { command, reader, from, writer };
        attachment.needs_from(from);
        Ok(attachment)
    }

    pub async fn run(self, socket: impl AsyncRead + AsyncWrite) {
        let (sink, stream) = Framed::new(socket, Codec::default()).split();
        let mut receive = std::pin::pin!(self.receive(stream));
        tokio::select! {
            // To close with input unread would reset the connection, and could cost the reader the last output.
            _ = self.send(sink) => receive.await,
            () = &mut receive => {}
        }
    }

    fn needs_from(&self, offset: u64) {
        self.command.state.send_modify(|state| {
            state.readers.remove(&EXPECTED_READER);
            state.readers.insert(self.reader, offset);
            state.trim();
        });
    }

    async fn send(&self, mut sink: impl Sink<Frame, Error = io::Error> + Unpin) -> io::Result<()> {
        let (mut position, mut acknowledged, mut changes) = (self.from, 0, self.command.state.subscribe());
        sink.send(Frame::Position(position)).await?;
        loop {
            let next = {
                let state = changes.borrow_and_update();
                match state.writers.get(&self.writer) {
                    Some(&(taken, _)) if taken != acknowledged => Some(Frame::InputTaken(taken)),
                    _ => state.output.frames_from(position).next().or(state.end.map(|_| Frame::Ended)),
                }
            };
            match &next {
                Some(Frame::InputTaken(taken)) => acknowledged = *taken,
                Some(Frame::Output { offset, bytes, .. }) => {
                    position = offset + bytes.len() as u64;
                    self.needs_from(position);
                }
                Some(_) => return sink.send(Frame::Ended).await,
                None => changes.changed().await.map_err(io::Error::other)?,
            }
            if let Some(frame) = next {
                sink.send(frame).await?;
            }
        }
    }

    async fn receive(&self, mut stream: impl Stream<Item = io::Result<Frame>> + Unpin) {
        while let Some(Ok(frame)) = stream.next().await {
            match frame {
                Frame::Input { offset, bytes } => self.take_input(offset, bytes).await,
                Frame::CloseInput => drop(self.command.input.send(None).await),
                Frame::Resize(size) => {
                    drop(self.command.terminal().inspect(|it| terminal::resize(it.raw(), size)))
                }
                _ => return,
            }
        }
    }

    /// A writer's old connection may still deliver what its new one sends again, so the count decides.
    async fn take_input(&self, offset: u64, bytes: Bytes) {
        let room = self.command.input.reserve().await;
        self.command.state.send_modify(|state| {
            let taken = state.writers.get(&self.writer).map_or(offset, |(taken, _)| *taken);
            let end = offset + bytes.len() as u64;
            if let (Ok(room), true) = (room, end > taken) {
                room.send(Some(bytes.slice(taken.saturating_sub(offset) as usize..)));
            }
            state.active_at = Instant::now();
            state.writers.insert(self.writer.clone(), (end.max(taken), state.active_at));
            if state.writers.len() > MAX_WRITERS {
                let oldest = state.writers.values().map(|(_, at)| *at).min();
                state.writers.retain(|_, (_, at)| Some(*at) != oldest);
            }
        });
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.command.state.send_modify(|state| {
            state.readers.remove(&self.reader);
            state.trim();
        });
    }
}

/// The output that is kept from `offset` on, as an attachment would send it.
pub fn frames_so_far(command: &Command, offset: u64) -> Vec<u8> {
    let (state, mut codec, mut bytes) = (command.state.borrow(), Codec::default(), BytesMut::new());
    let from = offset.clamp(state.output.start(), state.output.end());
    for frame in [Frame::Position(from)].into_iter().chain(state.output.frames_from(from)) {
        let _ = codec.encode(frame, &mut bytes);
    }
    bytes.into()
}
