//! Wolf's event stream.
//!
//! Its events are requests on an internal bus rather than outcomes, and some carry PINs and keys. So
//! their data is never read: an event only says that it is worth listing again.

use std::{num::NonZeroUsize, time::Duration};

use bytes::Bytes;
use reqwest::Response;
use sse_core::{SseDecoder, SseEvent};

/// Three of the comments that Wolf sends on a quiet stream.
const SILENCE: Duration = Duration::from_secs(45);
const MAX_EVENT_BYTES: NonZeroUsize = NonZeroUsize::new(1 << 20).unwrap();
const PREFIX: &str = "wolf::core::events::";
const OF_INTEREST: [&str; 8] = [
    "CreateLobbyEvent",
    "JoinLobbyEvent",
    "LeaveLobbyEvent",
    "StopLobbyEvent",
    "StreamSession",
    "PauseStreamEvent",
    "ResumeStreamEvent",
    "StopStreamEvent",
];

pub struct Events {
    response: Response,
    decoder: SseDecoder,
    unread: Bytes,
}

impl Events {
    pub(crate) fn new(response: Response) -> Self {
        Self { response, decoder: SseDecoder::with_limit(MAX_EVENT_BYTES), unread: Bytes::new() }
    }

    /// The name of the next event about a lobby or a session. `None` once the stream is over.
    pub async fn next(&mut self) -> Option<&'static str> {
        loop {
            while let Some(frame) = self.decoder.next(&mut self.unread) {
                let SseEvent::Message(message) = frame.ok()? else { continue };
                let name = message.event.strip_prefix(PREFIX);
                if let Some(known) = OF_INTEREST.into_iter().find(|known| Some(*known) == name) {
                    return Some(known);
                }
            }
            self.unread = tokio::time::timeout(SILENCE, self.response.chunk()).await.ok()?.ok()??;
        }
    }
}
