//! The WebSocket that keeps one stream going.
//!
//! After the opening, nothing is sent on it. Helix's moonlight-web takes a ping as the end of the stream.

use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use holdfast_protocol::wolf::{Fault, FaultCode};
use holdfast_settings::MoonlightKind;
use serde_json::Value;
use tokio::{net::TcpStream, sync::SetOnce};
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, tungstenite::Message};
use tokio_util::task::AbortOnDropHandle;

use super::wire::{Said, interpret};

pub(super) type Socket = Box<WebSocketStream<MaybeTlsStream<TcpStream>>>;

/// Dropping it ends the stream, and leaves its session paused at Wolf.
pub struct Stream {
    ending: Arc<SetOnce<Ending>>,
    _reader: AbortOnDropHandle<()>,
}

#[derive(Clone, Debug)]
pub struct Ending {
    pub fault: Fault,
    /// With a Close frame, after which some builds stream on.
    pub orderly: bool,
}

impl Stream {
    pub(super) async fn start(
        mut socket: Socket,
        kind: MoonlightKind,
        opening: Vec<Value>,
    ) -> Result<Self, Fault> {
        for message in opening {
            // If it has hung up already, what it said first is still there to be read.
            let _ = socket.send(Message::text(message.to_string())).await;
        }
        while hear(&mut socket, kind).await.map_err(|ending| ending.fault)? != Said::Started {}

        let ending = Arc::new(SetOnce::new());
        let shared = ending.clone();
        // Upstream sends the video itself, and stalls unless it is read.
        let reader = tokio::spawn(async move {
            loop {
                match hear(&mut socket, kind).await {
                    // Nonsense is no reason to empty a lobby. Wolf says whether the stream lives.
                    Err(end) if end.fault.code != FaultCode::MoonlightGarbled => {
                        return drop(shared.set(end));
                    }
                    _ => {}
                }
            }
        });
        Ok(Self { ending, _reader: AbortOnDropHandle::new(reader) })
    }

    pub fn ending(&self) -> Option<&Ending> {
        self.ending.get()
    }

    pub async fn ended(&self) -> &Ending {
        self.ending.wait().await
    }
}

async fn hear(socket: &mut Socket, kind: MoonlightKind) -> Result<Said, Ending> {
    let closed = |orderly| Ending {
        fault: Fault::new(FaultCode::StreamLost, "moonlight-web closed the socket"),
        orderly,
    };
    match socket.next().await {
        Some(Ok(Message::Text(text))) => {
            interpret(kind, &text).map_err(|fault| Ending { fault, orderly: false })
        }
        Some(Ok(Message::Close(_))) => Err(closed(kind == MoonlightKind::Helix)),
        Some(Ok(_)) => Ok(Said::Progress),
        Some(Err(_)) | None => Err(closed(false)),
    }
}
