//! One link's way from its cursor to the present.
//!
//! ```text
//!                  the cursor has reached the tail
//!    CatchingUp ──────────────────────────────────────────────▶ Live
//!     │  ▲   │      the cursor is older                           ▲
//!     │  │   └───────────────────────────▶ ReadingLog ────────────┘
//!     │  │ the reset is sent                   │        the reads have met the tail or the buffer
//!     │  └────────────── Resetting ◀───────────┘
//!     └─────────────────────▲  a gap is found
//! ```
//!
//! An [`Interruption`] sends a feed that is live or reading back to `CatchingUp`.

use std::{mem, sync::Arc};

use holdfast_protocol::Position;

use super::{Entry, Gap, Interruption, Tail, buffer::Buffer};
use crate::epochs::Epochs;

/// Call [`Feed::next_step`] and carry out the step, until it is [`Step::Live`]. Do so again whenever
/// [`Feed::handle_interruption`] says so. A step that fails is not reported; just ask for the next.
///
/// Hold one lock around `next_step` and around a change of the tail with its offers. A feed then goes live only
/// when it has had all up to the tail, which is why there is no hole between replay and live.
pub struct Feed<E> {
    /// The link has been given all that it should have, up to here. It stays put while the feed is live.
    cursor: Position,
    /// The log is known to reach as far as the cursor.
    verified: bool,
    phase: Phase<E>,
    /// From an interruption, and not yet acted on.
    gap: Option<Box<Gap>>,
}

/// Every link has one, and nearly all are live, so the rest is boxed.
enum Phase<E> {
    CatchingUp,
    ReadingLog(Box<Buffer<E>>),
    Resetting(Box<Gap>),
    Live,
}

#[derive(Clone, Copy, Debug)]
pub enum Start {
    /// A client's cursor, which may be from any time or any log.
    Claimed(Position),
    /// A place that has just been read from the log.
    Verified(Position),
}

impl Start {
    pub fn position(self) -> Position {
        let (Self::Claimed(position) | Self::Verified(position)) = self;
        position
    }
}

#[derive(Debug, PartialEq)]
#[must_use]
pub enum Step<E> {
    /// Send those of these that the reader wants.
    Send(Vec<Arc<E>>),
    /// Read some of the session's events in this stretch, send them, and call [`Feed::handle_read`].
    ReadLog { after: Position, through: Position },
    /// Judge this cursor by the log itself, and call [`Feed::handle_verdict`].
    Verify(Position),
    /// Tell the client, and call [`Feed::handle_reset_sent`].
    Reset(Gap),
    /// The log or its epoch is new, and the tail is about to notice. Ask again in a moment.
    Wait,
    /// From now on, send what [`Feed::offer`] accepts.
    Live,
}

impl<E: Entry> Feed<E> {
    pub fn new(start: Start) -> Self {
        let verified = matches!(start, Start::Verified(_));
        Self { cursor: start.position(), verified, phase: Phase::CatchingUp, gap: None }
    }

    pub fn is_live(&self) -> bool {
        matches!(self.phase, Phase::Live)
    }

    /// It is about to leave a cursor that the log has not vouched for.
    pub fn is_resuming(&self) -> bool {
        matches!(self.phase, Phase::CatchingUp) && !self.verified
    }

    pub fn buffered_bytes(&self) -> usize {
        if let Phase::ReadingLog(buffer) = &self.phase { buffer.bytes() } else { 0 }
    }

    /// Whether an offer of the entry at `sequence` would be accepted.
    pub fn accepts(&self, sequence: u64) -> bool {
        self.is_live() && sequence > self.cursor.sequence
    }

    pub fn next_step(&mut self, epochs: &Epochs, tail: &Tail) -> Step<E> {
        match &self.phase {
            Phase::Live => return Step::Live,
            Phase::Resetting(gap) => return Step::Reset(**gap),
            Phase::CatchingUp | Phase::ReadingLog(_) => {}
        }
        if let Some(gap) = self.gap.take() {
            self.phase = Phase::Resetting(gap);
            return self.next_step(epochs, tail);
        }
        let (cursor, reached) = (self.cursor, tail.position().sequence);
        if !epochs.contains(cursor) {
            // Either is out of date, and the log may change again while we wait.
            return if mem::take(&mut self.verified) { Step::Wait } else { Step::Verify(cursor) };
        }
        if cursor.sequence > reached && !self.verified {
            return Step::Verify(cursor);
        }

        let entries = match (cursor.sequence < reached).then(|| self.take_buffered(reached)) {
            Some(Err(through)) => return Step::ReadLog { after: cursor, through: epochs.at(through) },
            Some(Ok(entries)) => entries,
            None => Vec::new(),
        };
        let Some(last) = entries.last() else {
            (self.phase, self.verified) = (Phase::Live, false);
            return Step::Live;
        };
        self.cursor = last.position();
        Step::Send(entries)
    }

    /// See [`Buffer::take_after`]. The first call begins the buffer, where the tail has `reached`.
    fn take_buffered(&mut self, reached: u64) -> Result<Vec<Arc<E>>, u64> {
        if let Phase::ReadingLog(buffer) = &mut self.phase {
            return buffer.take_after(self.cursor.sequence);
        }
        self.phase = Phase::ReadingLog(Box::new(Buffer::after(reached)));
        Err(reached)
    }

    /// How far the read came, or the gap that lies before its first event.
    pub fn handle_read(&mut self, reached: Result<Position, Gap>) {
        match reached {
            Ok(position) => self.cursor = position,
            Err(gap) => self.phase = Phase::Resetting(Box::new(gap)),
        }
    }

    pub fn handle_verdict(&mut self, gap: Option<Gap>) {
        match gap {
            None => self.verified = true,
            Some(gap) => self.phase = Phase::Resetting(Box::new(gap)),
        }
    }

    pub fn handle_reset_sent(&mut self) {
        if let Phase::Resetting(gap) = &self.phase {
            (self.cursor, self.verified, self.phase) = (gap.continue_from, true, Phase::CatchingUp);
        }
    }

    /// Takes the tail's newest entry, which the reader wants. True if it is to be sent now.
    #[must_use]
    pub fn offer(&mut self, entry: &Arc<E>, max_buffered_bytes: usize) -> bool {
        if let Phase::ReadingLog(buffer) = &mut self.phase {
            buffer.push(entry.clone(), max_buffered_bytes);
        }
        self.accepts(entry.position().sequence)
    }

    /// True if the feed was live, and now has steps to take.
    #[must_use]
    pub fn handle_interruption(&mut self, Interruption { reached, gap }: Interruption) -> bool {
        if let Some(gap) = gap {
            self.gap = Some(Box::new(gap));
        }
        let was_live = self.is_live();
        if was_live && reached.sequence >= self.cursor.sequence {
            self.cursor = reached;
        }
        if !matches!(self.phase, Phase::Resetting(_)) {
            self.phase = Phase::CatchingUp;
        }
        was_live
    }
}
