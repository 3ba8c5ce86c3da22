//! One connection to an event stream.

use std::num::NonZeroUsize;

use bytes::Bytes;
use holdfast_agent::Error;
use reqwest::{Response, header::CONTENT_TYPE};
use sse_core::{SseDecoder, SseEvent};
use tokio::time::{Instant, timeout_at};

use crate::http::{MAX_JSON_BYTES, Request, SILENCE, silent, transport};
use crate::wire::Event;

const MAX_FRAME_BYTES: NonZeroUsize = NonZeroUsize::new(MAX_JSON_BYTES).unwrap();

pub struct Events {
    response: Response,
    decoder: SseDecoder,
    unread: Bytes,
    last_heard: Instant,
}

impl Events {
    /// Returns after the server's greeting, from when no event is missed.
    pub async fn open(request: Request) -> Result<Self, Error> {
        let response = request.send().await?;
        let media_type = response.headers().get(CONTENT_TYPE);
        if !media_type.is_some_and(|value| value.as_bytes().starts_with(b"text/event-stream")) {
            return Err(Error::Unusable(format!("{} is not an event stream", response.url().path())));
        }
        let decoder = SseDecoder::with_limit(MAX_FRAME_BYTES);
        let mut events = Self { response, decoder, unread: Bytes::new(), last_heard: Instant::now() };
        match events.next().await? {
            Event::Connected => Ok(events),
            _ => Err(Error::Unusable("the event stream has no greeting".into())),
        }
    }

    /// Loses nothing if it is dropped.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            if let Some(event) = self.buffered()? {
                return Ok(event);
            }
            let chunk = timeout_at(self.last_heard + SILENCE, self.response.chunk()).await;
            let chunk = chunk.map_err(|_| silent())?.map_err(transport)?;
            self.unread = chunk.ok_or_else(|| Error::Unreachable("it closed the event stream".into()))?;
            self.last_heard = Instant::now();
        }
    }

    /// The next event, if it has already been received.
    pub fn buffered(&mut self) -> Result<Option<Event>, Error> {
        while let Some(frame) = self.decoder.next(&mut self.unread) {
            let frame = frame.map_err(|_| Error::Unusable("an event is too large".into()))?;
            if let SseEvent::Message(message) = frame {
                return Event::parse(&message.data).map(Some);
            }
        }
        Ok(None)
    }
}
