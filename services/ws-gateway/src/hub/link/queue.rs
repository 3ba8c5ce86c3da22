//! What a link has yet to send. It is bounded twice: by its own size, and by its owner's share of the gateway's memory.

use std::{collections::VecDeque, sync::Arc};

use holdfast_bus::Traffic;
use holdfast_protocol::frame::ServerFrame;
use holdfast_shares::{Charge, Owner};

use crate::{hub::entry::Entry, shares::chargeable};

pub enum Outgoing {
    Event(Arc<Entry>),
    Frame(Box<ServerFrame>),
    Live(Traffic),
    /// Already in the link's dialect.
    Text(Box<str>),
    Ping,
}

impl Outgoing {
    /// What it counts for against the bounds. Nothing is free, or a flood of it would be unbounded.
    pub(super) fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Event(entry) => entry.frame.len(),
                Self::Live(traffic) => traffic.payload.len(),
                Self::Text(text) => text.len(),
                Self::Frame(_) => 256,
                Self::Ping => 0,
            }
    }
}

impl From<ServerFrame> for Outgoing {
    fn from(frame: ServerFrame) -> Self {
        Self::Frame(Box::new(frame))
    }
}

pub struct Queue {
    items: VecDeque<Outgoing>,
    bytes: usize,
    max_bytes: usize,
    /// The weights of the last two that left, which the socket may still have.
    sending: [usize; 2],
    /// Events that the link's task has read from the log, and has yet to queue.
    pub(super) replaying: usize,
    /// Events that its feed has put by meanwhile.
    pub(super) buffered: usize,
    charge: Charge,
}

impl Queue {
    pub fn new(max_bytes: usize, charge: Charge) -> Self {
        Self {
            items: VecDeque::new(),
            bytes: 0,
            max_bytes,
            sending: [0; 2],
            replaying: 0,
            buffered: 0,
            charge,
        }
    }

    pub(super) fn owner(&self) -> Owner {
        self.charge.owner()
    }

    /// Replay fills only so much, which leaves the rest for replies and live frames.
    pub(super) fn replay_bytes(&self) -> usize {
        self.max_bytes / 4
    }

    pub(super) fn has_room_for_replay(&self) -> bool {
        self.bytes < self.replay_bytes()
    }

    fn held(&self) -> usize {
        self.bytes + self.sending[0] + self.sending[1] + self.replaying + self.buffered
    }

    /// Charges for all that is held, and `more`. False if the owner may not have that.
    pub(super) fn try_charge(&mut self, more: usize) -> bool {
        self.charge.try_resize(chargeable(self.held() + more))
    }

    /// Charges for all that is held, after some has gone or has only changed its place.
    pub(super) fn settle(&mut self) {
        self.charge.force_resize(chargeable(self.held()));
    }

    /// False if it passes a bound. All that was queued is then dropped.
    #[must_use]
    pub(super) fn push(&mut self, item: Outgoing) -> bool {
        let is_small_reply =
            matches!(item, Outgoing::Ping | Outgoing::Frame(_)) && chargeable(self.bytes) == 0;
        self.bytes += item.weight();
        if self.bytes > self.max_bytes || !(self.try_charge(0) || is_small_reply) {
            (self.items, self.bytes) = (VecDeque::new(), 0);
            self.settle();
            return false;
        }
        match item {
            Outgoing::Ping => self.items.push_front(item),
            _ => self.items.push_back(item),
        }
        true
    }

    pub(super) fn push_front(&mut self, item: Outgoing) {
        self.bytes += item.weight();
        self.items.push_front(item);
    }

    pub(super) fn pop(&mut self) -> Option<Outgoing> {
        let Some(item) = self.items.pop_front() else {
            self.items = VecDeque::new();
            return None;
        };
        (self.bytes, self.sending) = (self.bytes - item.weight(), [self.sending[1], item.weight()]);
        self.settle();
        Some(item)
    }

    pub(super) fn note_all_sent(&mut self) {
        self.sending = [0; 2];
        self.settle();
    }
}
