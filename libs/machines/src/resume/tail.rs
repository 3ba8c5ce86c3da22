//! How far one gateway has followed one session.
//!
//! Events reach it at most once, and each names the session's one before. So any but the last that is lost on the
//! way shows at the next, and the gateway looks for a last one from time to time.

use holdfast_protocol::{Position, frame::ResetReason};

use super::{Extent, Gap};

#[derive(Clone, Copy, Debug)]
pub struct Tail {
    position: Position,
}

/// The tail has passed events that it did not offer. Give this to each of the session's feeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interruption {
    /// How far the tail had come.
    pub reached: Position,
    /// A loss that a feed could not find out from its cursor.
    pub gap: Option<Gap>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Arrival {
    /// Offer it to the session's feeds.
    Next,
    /// The tail is past it.
    Late,
    AfterAGap(Interruption),
}

impl Tail {
    /// Any place that the log has reached will do.
    pub fn new(position: Position) -> Self {
        Self { position }
    }

    /// A feed that has had all up to here may be live.
    pub fn position(&self) -> Position {
        self.position
    }

    /// Takes an event. The session has none between `previous` and it; `None` if nobody knows of such a place.
    pub fn append(&mut self, position: Position, previous: Option<u64>) -> Arrival {
        let follows_on = previous.unwrap_or(position.sequence.saturating_sub(1)) <= self.position.sequence;
        match self.skip_to(position) {
            None => Arrival::Late,
            Some(_) if follows_on => Arrival::Next,
            Some(interruption) => Arrival::AfterAGap(interruption),
        }
    }

    /// The session is known to have no event between the tail and `position`.
    pub fn pass_to(&mut self, position: Position) {
        let _ = self.skip_to(position);
    }

    /// Leaves it to the feeds to read what lies before `position`.
    #[must_use]
    pub fn skip_to(&mut self, position: Position) -> Option<Interruption> {
        (position.sequence > self.position.sequence)
            .then(|| Interruption { reached: std::mem::replace(&mut self.position, position), gap: None })
    }

    /// Comes into line with whatever happened to the log while the tail did not follow it.
    ///
    /// `was_rewound` says that the log has lost its last entries, although its epochs do not show that.
    #[must_use]
    pub fn align(&mut self, log: &Extent, was_rewound: bool) -> Interruption {
        let reached = self.position;
        if was_rewound || !log.epochs.contains(reached) || reached.sequence < log.last {
            self.position = log.end();
        }
        let gap = was_rewound.then(|| Gap { reason: ResetReason::LogRewound, continue_from: log.end() });
        Interruption { reached, gap }
    }
}
