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
    fault: Option<Verdict>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Standing {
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
        Self { transcript, busy: false, seen_working: false, fault: None }
    }

    pub fn set_busy(&mut self, busy: bool) {
        self.busy = busy;
        if busy && self.transcript.has_prompt() {
            (self.seen_working, self.fault) = (true, None);
        }
    }

    /// Takes an event of the turn's session.
    pub fn apply(&mut self, event: Event) -> Result<(), Error> {
        match event {
            Event::Status { busy, .. } => self.set_busy(busy),
            Event::Fault { fault, .. } => {
                self.fault.get_or_insert_with(|| fault.verdict());
            }
            Event::Message(info) => self.transcript.add_message(info)?,
            Event::Part(part) => {
                if part.message == self.transcript.prompt() {
                    // Any error so far was an earlier turn's.
                    self.fault = None;
                }
                self.transcript.add_part(part)?;
            }
            Event::Delta(delta) => self.transcript.add_delta(&delta)?,
            Event::Connected | Event::Heartbeat | Event::Other => {}
        }
        Ok(())
    }

    pub fn standing(&self) -> Standing {
        if !self.transcript.has_prompt() {
            return Standing::Absent { busy: self.busy };
        }
        let work = self.transcript.work();
        match work.verdict() {
            verdict if work.is_overtaken => Standing::Ended(verdict.unwrap_or(Verdict::Interrupted)),
            Some(verdict) if !self.busy || work.has_successor => Standing::Ended(verdict),
            _ if self.busy => Standing::Working,
            _ if work.is_in_mid_step() => Standing::Stalled,
            _ => self.fault.clone().map_or(Standing::Stalled, Standing::Ended),
        }
    }

    pub fn take_fault(&mut self) -> Option<Verdict> {
        self.fault.take()
    }

    /// Whether the agent has the prompt and shows no sign of having looked at it.
    pub fn is_overlooked(&self) -> bool {
        !self.seen_working && self.fault.is_none() && !self.transcript.work().has_begun()
    }

    /// For a turn that stays [`Standing::Stalled`]. A live server stops without a word if it is aborted
    /// between steps or retries, or if a person refuses a tool call.
    pub fn verdict_on_stall(&mut self) -> Verdict {
        self.take_fault().unwrap_or(if self.seen_working { Verdict::Aborted } else { Verdict::Interrupted })
    }
}

#[cfg(test)]
mod tests;
