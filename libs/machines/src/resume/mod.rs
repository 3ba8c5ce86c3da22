//! Brings a reader from its cursor to the present, with each event once, or a reset that says why not.
//!
//! A gateway has a [`Tail`] for each session that it serves, and a [`Feed`] for each link. The feed is the state
//! machine: it says where the link's next events come from, and the gateway does the I/O and reports back. Whatever
//! is read from the log itself is [`judge`]d afterwards, since the log may have lost entries or archived them.

mod archived;
mod buffer;
mod feed;
mod gaps;
mod scan;
mod tail;
#[cfg(test)]
mod tests;

use holdfast_protocol::{Position, SessionId};

pub use self::{
    archived::{Piece, until_a_loss},
    feed::{Feed, Start, Step},
    gaps::{Extent, Gap, Trimmed, Verdict, judge, judge_holes, judge_trimmed},
    scan::{SEARCHES_AT_ONCE, worth_a_scan},
    tail::{Arrival, Interruption, Tail},
};

/// An event that is ready to be sent.
pub trait Entry {
    fn position(&self) -> Position;
    fn bytes(&self) -> usize;
}

/// Whose events, and which of them.
#[derive(Clone, Copy, Debug)]
pub struct Reader {
    pub session: SessionId,
    pub with_links: bool,
}

impl Reader {
    pub fn wants(self, about_a_link: bool) -> bool {
        self.with_links || !about_a_link
    }
}
