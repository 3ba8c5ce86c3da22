//! Where a turn stands, judged from the session's status and transcript. No I/O and no clock.

use holdfast_agent::{Error, Verdict};

use crate::transcript::Transcript;
use crate::wire::Event;

pub struct Progress {
    pub transcript: Transcript,
    busy: bool,
    /// The session has been busy since the prompt was stored, and the server has lived from then until now.
    seen_working: bool,
    /// An error that no work has followed. One that comes before the first step is stored nowhere.
    error: Option<Verdict>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum TurnState {
    /// The agent does not have the prompt.
    Absent {
        busy: bool,
    },
    Working,
    /// Idle, with no ending in the transcript. That is what a kill leaves. But it is also seen for a moment
    /// before the work begins, and after an error or an abort, when idle is announced ahead of the last writes.
    Stalled,
    Ended(Verdict),
}

impl Progress {
    pub fn new(transcript: Transcript) -> Self {
        Self { transcript, busy: false, seen_working: false, error: None }
    }

    pub fn set_busy(&mut self, busy: bool) {
        self.busy = busy;
        if busy && self.transcript.has_prompt() {
            (self.seen_working, self.error) = (true, None);
        }
    }

    /// Takes an event of the turn's session.
    pub fn apply(&mut self, event: Event) -> Result<(), Error> {
        match event {
            Event::Status { busy, .. } => self.set_busy(busy),
            Event::Error { error, .. } => {
                self.error.get_or_insert_with(|| error.verdict());
            }
            Event::Message(info) => self.transcript.add_message(info)?,
            Event::Part(part) => {
                if part.message == self.transcript.prompt() {
                    // Any error so far was an earlier turn's.
                    self.error = None;
                }
                self.transcript.add_part(part)?;
            }
            Event::Delta(delta) => self.transcript.add_delta(&delta)?,
            Event::Connected | Event::Heartbeat | Event::Asked | Event::Other => {}
        }
        Ok(())
    }

    pub fn turn_state(&self) -> TurnState {
        if !self.transcript.has_prompt() {
            return TurnState::Absent { busy: self.busy };
        }
        let work = self.transcript.work();
        match work.verdict() {
            verdict if work.is_overtaken => TurnState::Ended(verdict.unwrap_or(Verdict::Interrupted)),
            Some(verdict) if !self.busy || work.has_successor => TurnState::Ended(verdict),
            _ if self.busy => TurnState::Working,
            _ if work.is_in_mid_step() => TurnState::Stalled,
            _ => self.error.clone().map_or(TurnState::Stalled, TurnState::Ended),
        }
    }

    pub fn take_error(&mut self) -> Option<Verdict> {
        self.error.take()
    }

    /// Whether the agent has the prompt and shows no sign of having looked at it.
    pub fn is_prompt_ignored(&self) -> bool {
        !self.seen_working && self.error.is_none() && !self.transcript.work().has_begun()
    }

    /// For a turn that stays [`TurnState::Stalled`]. A live server stops without a word if it is aborted
    /// between steps or retries, or if a person refuses a tool call.
    pub fn verdict_on_stall(&mut self) -> Verdict {
        self.take_error().unwrap_or(if self.seen_working { Verdict::Aborted } else { Verdict::Interrupted })
    }
}

#[cfg(test)]
mod tests;
