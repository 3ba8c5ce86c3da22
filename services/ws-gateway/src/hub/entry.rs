//! An event, serialised once for all the links that get it.

use holdfast_machines::resume;
use holdfast_protocol::{
    Cursor, Event, Position, SessionId,
    frame::{EventFrame, ServerFrame},
    to_json,
};
use tokio_tungstenite::tungstenite::Utf8Bytes;

pub struct Entry {
    pub position: Position,
    pub cursor: Cursor,
    pub frame: Utf8Bytes,
    pub about_a_link: bool,
    pub ends_session: bool,
}

impl Entry {
    pub fn new(session: SessionId, position: Position, event: Event) -> Self {
        let (about_a_link, ends_session) = (event.is_about_a_link(), event.kind == Event::SESSION_ENDED);
        let cursor = Cursor::new(session, position);
        let mut frame = to_json(&ServerFrame::Event(EventFrame::new(cursor, event)));
        frame.shrink_to_fit();
        Self { position, cursor, frame: frame.into(), about_a_link, ends_session }
    }
}

impl resume::Entry for Entry {
    fn position(&self) -> Position {
        self.position
    }

    fn bytes(&self) -> usize {
        self.frame.len()
    }
}
