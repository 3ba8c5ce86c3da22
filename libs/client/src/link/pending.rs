//! Publishes that are not yet known to be stored. The gateway answers them in order.

use std::collections::VecDeque;

use holdfast_protocol::{
    Cursor, Data, ErrorCode, EventId, Refusal,
    api::Published,
    frame::{ClientFrame, Publish},
    to_json,
};
use tokio::sync::oneshot;

use crate::Error;

const WINDOW: usize = 128;

pub struct Unacked {
    pub id: EventId,
    pub data: Data,
    pub done: oneshot::Sender<Result<Published, Error>>,
}

#[derive(Default)]
pub struct Pending {
    queue: VecDeque<Unacked>,
    /// How many from the front are on the wire.
    sent: usize,
}

impl Pending {
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.queue.len() < WINDOW
    }

    pub fn push(&mut self, unacked: Unacked) {
        self.queue.push_back(unacked);
    }

    pub fn is_oldest(&self, id: &str) -> bool {
        self.queue.front().is_some_and(|oldest| oldest.id.as_str() == id)
    }

    /// Anything but the oldest is an echo of an answer that we have had.
    pub fn settle(&mut self, id: &str, outcome: Result<Published, Error>) {
        if let Some(oldest) = self.queue.pop_front_if(|oldest| oldest.id.as_str() == id) {
            self.sent = self.sent.saturating_sub(1);
            let _ = oldest.done.send(outcome);
        }
    }

    /// An event with the id of a publish settles it too. If that has yet to be sent, it was stored before.
    pub fn settle_by_event(&mut self, id: &str, cursor: Cursor) {
        self.settle(id, Ok(Published { cursor, repeat: self.sent == 0 }));
    }

    pub fn fail_all(self, error: &Error) {
        for unacked in self.queue {
            let _ = unacked.done.send(Err(error.clone()));
        }
    }

    pub fn send_all_again(&mut self) {
        self.sent = 0;
    }

    pub fn next_frame(&mut self, max_bytes: usize) -> Option<String> {
        loop {
            let Unacked { id, data, .. } = self.queue.get(self.sent)?;
            let after =
                self.sent.checked_sub(1).and_then(|before| self.queue.get(before)).map(|it| it.id.clone());
            let frame = to_json(&ClientFrame::Publish(Publish { id: id.clone(), after, data: data.clone() }));
            if frame.len() <= max_bytes {
                self.sent += 1;
                return Some(frame);
            }
            // The gateway would close the link over it, at every resend.
            let refusal =
                Refusal::new(ErrorCode::TooLarge, format!("a message may be at most {max_bytes} bytes"));
            let _ = self.queue.remove(self.sent)?.done.send(Err(refusal.into()));
        }
    }
}
