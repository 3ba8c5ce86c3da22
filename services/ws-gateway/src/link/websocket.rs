//! A link over a WebSocket.

use std::{future::poll_fn, sync::Arc};

use axum::{body::Body, extract::Request, response::Response};
use futures_util::{
    FutureExt, SinkExt, StreamExt,
    stream::{SplitSink, SplitStream},
};
use holdfast_bus::{Traffic, TrafficKind};
use holdfast_machines::disconnect::{Cause, Ending};
use holdfast_protocol::{ErrorCode, Refusal, close_code, frame::ErrorFrame, to_json};
use holdfast_shares::{Owner, on_behalf_of};
use holdfast_telemetry::trace;
use tokio::io::AsyncWriteExt;
use tokio_tungstenite::tungstenite::{
    Error, Message,
    error::ProtocolError,
    handshake::server::create_response_with_body,
    protocol::{CloseFrame, Role, WebSocketConfig},
};

pub use super::shrinking::Socket;
use super::{
    Close, Dialect,
    inbound::Inbound,
    open::OpenLink,
    shrinking::{FrameReader, Shrinking},
};
use crate::{
    Gateway,
    failure::{Failure, Result},
    hub::{Link, Outgoing},
    sessions::Admission,
};

/// Allocated for every link, and by default 128 KiB. It grows to fit a larger frame, and [`Shrinking`] undoes that.
const READ_BUFFER: usize = 512;
/// Frames that are waiting gather up to this size before a write.
const WRITE_BATCH: usize = 16 << 10;
/// Frames that have come are handled together up to this size, and this many.
const READ_BATCH: usize = 64 << 10;
const READ_BATCH_FRAMES: usize = 64;

pub fn accept(
    gateway: Arc<Gateway>,
    admission: Admission,
    request: Request,
    dialect: Option<Box<dyn Dialect>>,
) -> Result<Response> {
    let traceparent = trace::current();
    upgrade(gateway, admission.place.owner(), request, async |gateway, socket| {
        attach(OpenLink::new(gateway, admission), socket, dialect, traceparent)
    })
}

/// Answers the handshake, and gives `then` the socket.
pub fn upgrade<F: Future<Output = ()> + Send>(
    gateway: Arc<Gateway>,
    owner: Owner,
    mut request: Request,
    then: impl FnOnce(Arc<Gateway>, Socket) -> F + Send + 'static,
) -> Result<Response> {
    let response = create_response_with_body(&request, Body::empty)
        .map_err(|error| Failure::new(ErrorCode::InvalidRequest, error.to_string()))?;
    let upgrade = hyper::upgrade::on(&mut request);
    let max_message = gateway.settings().gateway.max_message_bytes();
    let config = WebSocketConfig::default()
        .read_buffer_size(READ_BUFFER)
        .write_buffer_size(WRITE_BATCH)
        .max_write_buffer_size(4 * (WRITE_BATCH + (1 << 20)))
        .max_message_size(Some(max_message))
        .max_frame_size(Some(max_message));
    gateway.connections.clone().spawn(async move {
        let Ok(upgraded) = upgrade.await else { return };
        let reader = FrameReader::new(upgraded, gateway.shares.buffers.charge(owner));
        on_behalf_of(
            Some(owner),
            then(gateway, Socket::from_raw_socket(reader, Role::Server, Some(config)).await),
        )
        .await;
    });
    Ok(response)
}

/// The link gets a task of its own, so that it does not carry the handshake's state for life.
pub fn attach(
    open: OpenLink,
    socket: Socket,
    dialect: Option<Box<dyn Dialect>>,
    traceparent: Option<String>,
) {
    let ((sink, stream), tasks) = (Shrinking::new(socket).split(), open.gateway.connections.clone());
    tasks.spawn(on_behalf_of(
        Some(open.link.owner()),
        Box::new(Connection { open, sink, stream, dialect, traceparent }).run(),
    ));
}

/// Closes a socket that never became a link.
pub async fn reject(gateway: &Gateway, socket: Socket, how: Close) {
    let _ = tokio::time::timeout(gateway.settings().heartbeat.close_timeout, close(socket, how)).await;
}

struct Connection {
    open: OpenLink,
    sink: SplitSink<Shrinking, Message>,
    stream: SplitStream<Shrinking>,
    dialect: Option<Box<dyn Dialect>>,
    traceparent: Option<String>,
}

impl Connection {
    async fn run(mut self: Box<Self>) {
        let Self { open, sink, stream, dialect, traceparent } = &mut *self;
        let mut inbound = Inbound::new(&open.gateway, &open.link, dialect.as_deref(), traceparent.take());
        let seen = tokio::select! {
            ending = read(stream, &mut inbound, &open.gateway) => ending,
            () = write(sink, &open.link, dialect.as_deref()) => Ending::Broken,
            cause = open.run() => Ending::Ours(cause),
        };
        drop(inbound);
        open.end(seen);
        let limit = open.gateway.settings().heartbeat.close_timeout;
        let _ = Box::pin(tokio::time::timeout(limit, self.shut_down())).await;
    }

    /// Whatever is left undone when the time is up, the connection is then dropped.
    async fn shut_down(self: Box<Self>) -> std::result::Result<(), Error> {
        let Self { open, mut sink, stream, dialect, .. } = *self;
        let Ending::Ours(cause) = open.ending else {
            // This sends the answer to the client's close frame, if there was one.
            return sink.flush().await;
        };
        send_queued(&mut sink, &open.link, dialect.as_deref()).await?;
        let Some(socket) = sink.reunite(stream).ok().and_then(Shrinking::into_inner) else { return Ok(()) };
        close(socket, dialect.map_or(cause.into(), |dialect| dialect.close_for(cause))).await
    }
}

async fn close(
    mut socket: Socket,
    Close { last_frame, code, reason }: Close,
) -> std::result::Result<(), Error> {
    if let Some(text) = last_frame {
        socket.feed(Message::text(text)).await?;
    }
    socket.send(Message::Close(Some(CloseFrame { code: code.into(), reason: reason.into() }))).await?;
    while let Some(Ok(message)) = socket.next().await {
        if message.is_close() {
            return Ok(());
        }
    }
    // The client's frames no longer parse. Closing with them unread would reset the connection,
    // and the client could lose our explanation.
    let raw = socket.get_mut();
    raw.shutdown().await?;
    tokio::io::copy(raw, &mut tokio::io::sink()).await?;
    Ok(())
}

async fn read(stream: &mut SplitStream<Shrinking>, inbound: &mut Inbound<'_>, gateway: &Gateway) -> Ending {
    loop {
        let (messages, ending) = {
            let first = stream.next().await;
            gather(first, stream)
        };
        Box::pin(inbound.handle_all(messages)).await;
        match ending.map(|boxed| *boxed) {
            None => {}
            Some(Ok(ending)) => return ending,
            Some(Err(error)) => {
                let Some((cause, refusal)) = client_error(&error, gateway) else { return Ending::Broken };
                inbound.refuse(ErrorFrame { refusal, id: None });
                return Ending::Ours(cause);
            }
        }
    }
}

type Received<T> = std::result::Result<T, Error>;

/// `first` and the messages that have come with it, and what ends the connection if that has come too.
fn gather(
    first: Option<Received<Message>>,
    stream: &mut SplitStream<Shrinking>,
) -> (Vec<Message>, Option<Box<Received<Ending>>>) {
    let (mut messages, mut bytes, mut next) = (Vec::new(), 0, Some(first));
    while let Some(received) = next {
        let ending = match received {
            Some(Ok(Message::Close(frame))) => {
                let (code, text) = frame.map_or((close_code::NO_CODE, String::new()), |frame| {
                    (frame.code.into(), frame.reason.to_string())
                });
                Ok(Ending::Theirs { code, text })
            }
            Some(Ok(message)) => {
                bytes += message.len();
                messages.push(message);
                let has_room = bytes < READ_BATCH && messages.len() < READ_BATCH_FRAMES;
                next = if has_room { stream.next().now_or_never() } else { None };
                continue;
            }
            Some(Err(error)) => Err(error),
            None => Ok(Ending::Broken),
        };
        return (messages, Some(Box::new(ending)));
    }
    (messages, None)
}

fn client_error(error: &Error, gateway: &Gateway) -> Option<(Cause, Refusal)> {
    match error {
        Error::Capacity(_) => {
            let limit =
                format!("a message may be at most {} bytes", gateway.settings().gateway.max_message_size);
            Some((Cause::TooLarge, Refusal::new(ErrorCode::TooLarge, limit)))
        }
        Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => None,
        Error::Protocol(_) | Error::Utf8(_) => {
            Some((Cause::ProtocolError, Refusal::new(ErrorCode::InvalidRequest, error.to_string())))
        }
        _ => None,
    }
}

/// Returns only if the connection breaks.
async fn write(sink: &mut SplitSink<Shrinking, Message>, link: &Link, dialect: Option<&dyn Dialect>) {
    while send_queued(sink, link, dialect).await.is_ok() {
        link.filled().await;
    }
}

/// Safe to cancel: an item leaves the queue only when the socket can take it at once.
async fn send_queued(
    sink: &mut SplitSink<Shrinking, Message>,
    link: &Link,
    dialect: Option<&dyn Dialect>,
) -> std::result::Result<(), Error> {
    loop {
        poll_fn(|context| sink.poll_ready_unpin(context)).await?;
        let Some(item) = link.pop() else { break };
        if let Some(message) = to_message(item, link, dialect) {
            sink.start_send_unpin(message)?;
        }
    }
    sink.flush().await.map(|()| link.note_all_sent())
}

fn to_message(item: Outgoing, link: &Link, dialect: Option<&dyn Dialect>) -> Option<Message> {
    let message = match item {
        Outgoing::Ping => return Some(link.ping_message()),
        Outgoing::Text(text) => Message::text(String::from(text)),
        item if let Some(dialect) = dialect => dialect.translate(link, item)?,
        Outgoing::Event(entry) => Message::Text(entry.frame.clone()),
        Outgoing::Frame(frame) => Message::text(to_json(&frame)),
        Outgoing::Live(Traffic { kind, payload }) => match kind {
            TrafficKind::Binary => Message::Binary(payload),
            TrafficKind::FromApp => Message::Text(payload.try_into().ok()?),
            TrafficKind::ToApps => return None,
        },
    };
    link.count_sent(message.len());
    Some(message)
}
