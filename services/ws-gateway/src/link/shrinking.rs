//! A WebSocket that gives its buffers back.
//!
//! The library's grow to fit the largest message, and stay so. A socket that is between two messages has no other
//! state, so it is made anew around the same connection.

use std::{
    io::{self, Cursor},
    mem::MaybeUninit,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use futures_util::{FutureExt, Sink, SinkExt, Stream, StreamExt};
use holdfast_shares::Charge;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::tungstenite::{
    Error, Message,
    protocol::{
        Role,
        frame::{FrameHeader, coding::OpCode},
    },
};

use crate::shares::chargeable;

pub type Socket = tokio_tungstenite::WebSocketStream<FrameReader>;

/// Buffers of this size are given back at once, and of the smaller one at the next ping.
const LARGE_BYTES: usize = 32 << 10;
const SMALL_BYTES: usize = 512;
const READ_BYTES: usize = 16 << 10;
const MAX_HEADER_BYTES: usize = 14;

pub struct Shrinking {
    socket: Option<Socket>,
    unflushed_bytes: usize,
    /// The most that either buffer has held.
    grown_to: usize,
    is_due: bool,
    /// The library has a close to see through.
    is_closing: bool,
}

impl Shrinking {
    pub fn new(socket: Socket) -> Self {
        Self { socket: Some(socket), unflushed_bytes: 0, grown_to: 0, is_due: false, is_closing: false }
    }

    pub fn into_inner(self) -> Option<Socket> {
        self.socket
    }

    fn socket(&mut self) -> Result<&mut Socket, Error> {
        self.socket.as_mut().ok_or(Error::AlreadyClosed)
    }

    fn note(&mut self, message: &Message, buffered_bytes: usize) {
        self.grown_to = self.grown_to.max(buffered_bytes);
        self.is_due |= self.grown_to > if message.is_ping() { SMALL_BYTES } else { LARGE_BYTES };
        self.is_closing |= message.is_close();
    }
}

impl Stream for Shrinking {
    type Item = Result<Message, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        let polled = self.socket()?.poll_next_unpin(context);
        match &polled {
            Poll::Ready(Some(Ok(message))) => self.note(message, message.len()),
            // It has taken every whole frame from its buffer.
            Poll::Pending
                if self.is_due && !self.is_closing && self.socket()?.get_ref().is_between_messages() =>
            {
                ready!(self.socket()?.poll_flush_unpin(context))?;
                let config = *self.socket()?.get_config();
                let anew = |old: Socket| {
                    Socket::from_raw_socket(old.into_inner(), Role::Server, Some(config)).now_or_never()
                };
                self.socket = self.socket.take().and_then(anew);
                (self.grown_to, self.is_due) = (0, false);
                return self.poll_next(context);
            }
            _ => {}
        }
        polled
    }
}

impl Sink<Message> for Shrinking {
    type Error = Error;

    fn poll_ready(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<(), Error>> {
        self.socket()?.poll_ready_unpin(context)
    }

    fn start_send(mut self: Pin<&mut Self>, message: Message) -> Result<(), Error> {
        self.unflushed_bytes += message.len();
        let unflushed_bytes = self.unflushed_bytes;
        self.note(&message, unflushed_bytes);
        self.socket()?.start_send_unpin(message)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<(), Error>> {
        ready!(self.socket()?.poll_flush_unpin(context))?;
        if std::mem::take(&mut self.unflushed_bytes) > 0 && self.is_due {
            // The reading half is in the same task.
            context.waker().wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<(), Error>> {
        self.is_closing = true;
        self.socket()?.poll_close_unpin(context)
    }
}

/// A connection that knows whether it has given out part of a message. It also reads more at a time than the
/// library's small buffer takes.
///
/// A message is charged for until the next is asked for. A refusal ends the connection: waiting could not help, since
/// all of the owner's share may be in messages that are half read.
pub struct FrameReader {
    io: TokioIo<Upgraded>,
    unread: Bytes,
    boundaries: Boundaries,
    charge: Charge,
}

impl FrameReader {
    pub fn new(upgraded: Upgraded, charge: Charge) -> Self {
        Self { io: TokioIo::new(upgraded), unread: Bytes::new(), boundaries: Boundaries::default(), charge }
    }

    fn is_between_messages(&self) -> bool {
        self.unread.is_empty() && self.boundaries.is_between_messages()
    }
}

impl AsyncRead for FrameReader {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, out: &mut ReadBuf) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            if self.boundaries.is_between_messages() {
                self.boundaries.message_bytes = 0;
                self.charge.force_resize(0);
            }
            let mut space = [MaybeUninit::uninit(); READ_BYTES];
            let mut read = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut self.io).poll_read(context, &mut read))?;
            self.boundaries.take(read.filled());
            let message_bytes = self.boundaries.message_bytes;
            if !self.charge.try_resize(chargeable(message_bytes)) {
                return Poll::Ready(Err(io::ErrorKind::OutOfMemory.into()));
            }
            let (now, later) = read.filled().split_at(read.filled().len().min(out.remaining()));
            out.put_slice(now);
            self.unread = Bytes::copy_from_slice(later);
        } else if self.unread.len() <= out.remaining() {
            out.put_slice(&std::mem::take(&mut self.unread));
        } else {
            let count = out.remaining();
            out.put_slice(&self.unread[..count]);
            self.unread.advance(count);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for FrameReader {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}

#[derive(Default)]
struct Boundaries {
    header: [u8; MAX_HEADER_BYTES],
    header_bytes: usize,
    payload_left: u64,
    awaits_fragment: bool,
    /// What has come of the latest message.
    message_bytes: usize,
}

impl Boundaries {
    fn is_between_messages(&self) -> bool {
        self.header_bytes == 0 && self.payload_left == 0 && !self.awaits_fragment
    }

    fn take(&mut self, mut bytes: &[u8]) {
        loop {
            let skipped = bytes.len().min(self.payload_left.try_into().unwrap_or(usize::MAX));
            (bytes, self.payload_left) = (&bytes[skipped..], self.payload_left - skipped as u64);
            self.message_bytes += skipped;
            if bytes.is_empty() {
                return;
            }
            let (known, added) = (self.header_bytes, bytes.len().min(MAX_HEADER_BYTES - self.header_bytes));
            self.header[known..known + added].copy_from_slice(&bytes[..added]);
            let mut cursor = Cursor::new(&self.header[..known + added]);
            match FrameHeader::parse(&mut cursor) {
                Ok(Some((header, length))) => {
                    bytes = &bytes[(cursor.position() as usize).saturating_sub(known)..];
                    (self.header_bytes, self.payload_left) = (0, length);
                    if let OpCode::Data(_) = header.opcode {
                        if !self.awaits_fragment {
                            self.message_bytes = 0;
                        }
                        self.awaits_fragment = !header.is_final;
                    }
                }
                Ok(None) => return self.header_bytes = known + added,
                // The library will end the connection for it.
                Err(_) => return self.payload_left = u64::MAX,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio_tungstenite::tungstenite::protocol::frame::{Frame, coding::Data};

    use super::*;

    #[test]
    fn only_the_end_of_a_whole_message_is_between_two_however_the_bytes_come() {
        let data = |length, kind, is_final| Frame::message(vec![0x81; length], OpCode::Data(kind), is_final);
        let frames = [
            (data(0, Data::Text, true), true),
            (data(200, Data::Binary, false), false),
            (Frame::ping(vec![1]), false),
            (data(70_000, Data::Continue, true), true),
            (Frame::pong(vec![]), true),
        ];
        let (mut bytes, mut ends) = (Vec::new(), Vec::new());
        for (mut frame, ends_message) in frames {
            frame.header_mut().mask = Some([1, 2, 3, 4]);
            frame.format(&mut bytes).unwrap();
            ends.extend(ends_message.then_some(bytes.len()));
        }
        for size in 1..20 {
            let (mut boundaries, mut taken) = (Boundaries::default(), 0);
            for chunk in bytes.chunks(size) {
                boundaries.take(chunk);
                taken += chunk.len();
                assert_eq!(
                    boundaries.is_between_messages(),
                    ends.contains(&taken),
                    "{taken} in chunks of {size}"
                );
            }
        }
    }
}
