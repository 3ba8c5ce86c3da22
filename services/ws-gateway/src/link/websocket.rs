//! A link over a WebSocket.

use std::{future::poll_fn, sync::Arc};

use axum::{body::Body, extract::Request, response::Response};
use futures_util::{
    SinkExt, StreamExt,
    stream::{SplitSink, SplitStream},
};
use holdfast_bus::trace;
use holdfast_machines::disconnect::{Cause, Ending};
use holdfast_protocol::{ErrorCode, Refusal, close_code, frame::ErrorFrame, to_json};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error, Message,
        error::ProtocolError,
        handshake::server::create_response_with_body,
        protocol::{CloseFrame, Role, WebSocketConfig},
    },
};

use super::{Admission, Link, Outgoing, inbound::Inbound, open::OpenLink};
use crate::{
    Gateway,
    failure::{Failure, Result},
};

type Socket = WebSocketStream<TokioIo<Upgraded>>;

/// Allocated for every link, and by default 128 KiB. It grows to fit a larger frame.
const READ_BUFFER: usize = 512;
/// Frames that are waiting gather up to this size before a write.
const WRITE_BATCH: usize = 16 << 10;

pub fn accept(gateway: Arc<Gateway>, admission: Admission, mut request: Request) -> Result<Response> {
    let response = create_response_with_body(&request, Body::empty)
        .map_err(|error| Failure::new(ErrorCode::InvalidRequest, error.to_string()))?;
    let (upgrade, traceparent) = (hyper::upgrade::on(&mut request), trace::current());
    let max_message = gateway.settings().gateway.max_message_bytes();
    let config = WebSocketConfig::default()
        .read_buffer_size(READ_BUFFER)
        .write_buffer_size(WRITE_BATCH)
        .max_write_buffer_size(4 * (WRITE_BATCH + (1 << 20)))
        .max_message_size(Some(max_message))
        .max_frame_size(Some(max_message));

    // The link gets a task of its own, so that it does not carry the handshake's state for life.
    let tasks = gateway.connections.clone();
    tasks.spawn(async move {
        let Ok(upgraded) = upgrade.await else { return };
        let (sink, stream) =
            Socket::from_raw_socket(TokioIo::new(upgraded), Role::Server, Some(config)).await.split();
        let connection =
            Box::new(Connection { open: admission.open(gateway.clone()), sink, stream, traceparent });
        gateway.connections.spawn(connection.run());
    });
    Ok(response)
}

struct Connection {
    open: OpenLink,
    sink: SplitSink<Socket, Message>,
    stream: SplitStream<Socket>,
    traceparent: Option<String>,
}

impl Connection {
    async fn run(mut self: Box<Self>) {
        let Self { open, sink, stream, traceparent } = &mut *self;
        let mut inbound = Inbound::new(&open.gateway, &open.link, traceparent.take());
        let seen = tokio::select! {
            ending = read(stream, &mut inbound, &open.gateway) => ending,
            () = write(sink, &open.link) => Ending::Broken,
            cause = open.attend() => Ending::Ours(cause),
        };
        drop(inbound);
        open.end(seen);
        let limit = open.gateway.settings().heartbeat.close_timeout;
        let _ = Box::pin(tokio::time::timeout(limit, self.say_goodbye())).await;
    }

    /// Whatever is left undone when the time is up, the connection is then dropped.
    async fn say_goodbye(self: Box<Self>) -> std::result::Result<(), Error> {
        let Self { open, mut sink, stream, .. } = *self;
        let Ending::Ours(cause) = open.ending else {
            // This sends the answer to the client's close frame, if there was one.
            return sink.flush().await;
        };
        send_queued(&mut sink, &open.link).await?;
        let (_, code, text) = cause.describe();
        sink.send(Message::Close(Some(CloseFrame { code: code.into(), reason: text.into() }))).await?;

        let Ok(mut socket) = sink.reunite(stream) else { return Ok(()) };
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
}

async fn read(stream: &mut SplitStream<Socket>, inbound: &mut Inbound<'_>, gateway: &Gateway) -> Ending {
    loop {
        let handling = match stream.next().await {
            Some(Ok(Message::Close(frame))) => {
                let (code, text) = frame.map_or((close_code::NO_CODE, String::new()), |frame| {
                    (frame.code.into(), frame.reason.to_string())
                });
                return Ending::Theirs { code, text };
            }
            Some(Ok(message)) => Box::pin(inbound.handle(message)),
            Some(Err(error)) => {
                let Some((cause, refusal)) = blame_client(&error, gateway) else { return Ending::Broken };
                inbound.refuse(ErrorFrame { refusal, id: None });
                return Ending::Ours(cause);
            }
            None => return Ending::Broken,
        };
        handling.await;
    }
}

fn blame_client(error: &Error, gateway: &Gateway) -> Option<(Cause, Refusal)> {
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
async fn write(sink: &mut SplitSink<Socket, Message>, link: &Link) {
    while send_queued(sink, link).await.is_ok() {
        link.filled.notified().await;
    }
}

/// Safe to cancel: an item leaves the queue only when the socket can take it at once.
async fn send_queued(sink: &mut SplitSink<Socket, Message>, link: &Link) -> std::result::Result<(), Error> {
    loop {
        poll_fn(|context| sink.poll_ready_unpin(context)).await?;
        let Some(item) = link.pop() else { break };
        sink.start_send_unpin(to_message(item, link))?;
    }
    sink.flush().await
}

fn to_message(item: Outgoing, link: &Link) -> Message {
    let message = match item {
        Outgoing::Event(entry) => Message::Text(entry.frame.clone()),
        Outgoing::Frame(frame) => Message::text(to_json(&frame)),
        Outgoing::Live(frame) => Message::Binary(frame),
        Outgoing::Ping => {
            let sent = u64::try_from(link.age().as_micros()).unwrap_or(u64::MAX);
            return Message::Ping(sent.to_be_bytes().to_vec().into());
        }
    };
    link.count_sent(message.len());
    message
}
