//! Decides from the gateway's record where a turn stands.

use std::{collections::HashSet, time::Duration};

use holdfast_agent::{Ending, ToolState, Verdict};
use holdfast_protocol::task::Usage;

use crate::{
    event::failure,
    history::{Outcome, Record},
    message::{Message, ToolCall, paragraphs},
};

/// How long a restarted gateway gets to notice what it was doing. It usually does within seconds.
pub const RESUME_GRACE: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq)]
pub enum TurnState {
    /// The gateway has no trace of the turn.
    Unknown,
    /// The gateway is working on it, or is about to.
    Working,
    /// The gateway died in mid-turn, and may yet resume it.
    Suspended,
    Ended(Ending),
}

impl Record {
    pub fn turn_state(&self, key: &str) -> TurnState {
        let ended = |verdict| TurnState::Ended(Ending { verdict, text: self.text() });
        if self.is_running(key) || self.outcome.status == "pending" && self.session.has_active_run {
            return TurnState::Working;
        }
        if self.rows.is_none() {
            return match self.custody.as_deref() {
                Some("queued") => TurnState::Working,
                Some("cancelled") => ended(Verdict::Aborted),
                _ => self.outcome.verdict().map_or(TurnState::Unknown, ended),
            };
        }
        let verdict = self.closing_verdict().or_else(|| self.outcome.verdict());
        match verdict {
            Some(Verdict::Completed) if !self.session.has_active_run => ended(Verdict::Completed),
            _ if self.superseded => ended(verdict.unwrap_or(Verdict::Interrupted)),
            // A run's prompt is stored after it starts. Until then a resumption looks like any other run.
            _ if self.session.has_active_run => TurnState::Working,
            _ if self.is_suspended() => TurnState::Suspended,
            _ => ended(self.session_verdict(key).or(verdict).unwrap_or(Verdict::Interrupted)),
        }
    }

    /// The conversation was in some turn when the gateway died.
    pub fn is_suspended(&self) -> bool {
        !self.session.has_active_run && self.session.status.as_deref() == Some("running")
    }

    /// The gateway means to resume that turn. It resumes one at a time, each after the one before has ended.
    pub fn is_due_to_resume(&self) -> bool {
        self.is_suspended() && self.session.aborted_last_run
    }

    /// The ids under which the turn has run, oldest first. The gateway makes one up when it resumes a turn,
    /// and when it had to queue it.
    pub fn runs<'a>(&'a self, key: &'a str) -> Vec<&'a str> {
        let stored = self.rows().filter_map(|row| row.started().or(row.stored.run_id.as_deref()));
        // A run speaks only after its prompt is stored, so it answers the latest prompt.
        let is_open = self.rows.is_some() && !self.superseded && self.closing_verdict().is_none();
        let speaking = self.in_flight.iter().filter(|run| is_open && !run.text.is_empty());
        let mut runs = vec![key];
        for run in stored.chain(speaking.map(|run| run.run_id.as_str())) {
            if !runs.contains(&run) {
                runs.push(run);
            }
        }
        runs
    }

    pub fn is_running(&self, key: &str) -> bool {
        let runs = self.runs(key);
        let active = self.session.active_run_ids.iter().flatten();
        active.chain(self.in_flight.iter().map(|run| &run.run_id)).any(|run| runs.contains(&run.as_str()))
    }

    pub fn closing_verdict(&self) -> Option<Verdict> {
        self.rows().rfind(|row| row.is_assistants() || row.is_resumption())?.verdict()
    }

    /// The session's status is that of its latest run.
    fn session_verdict(&self, key: &str) -> Option<Verdict> {
        self.session.last_run_id.as_deref().filter(|run| self.runs(key).contains(run))?;
        match self.session.status.as_deref()? {
            "done" => Some(Verdict::Completed),
            "failed" => Some(failure(self.session.last_run_error.clone())),
            "killed" => Some(Verdict::Aborted),
            "timeout" => Some(Verdict::TimedOut),
            _ => None,
        }
    }

    pub fn text(&self) -> String {
        paragraphs(self.said())
    }

    /// The answer, message by message.
    pub fn said(&self) -> impl Iterator<Item = String> {
        self.rows().map(Message::said).filter(|text| !text.is_empty())
    }

    /// Each with its result, if it has one yet.
    pub fn tool_calls(&self) -> impl Iterator<Item = (&ToolCall, ToolState, Option<&Message>)> {
        self.rows().flat_map(Message::tool_calls).map(|call| {
            let result = self.rows().find(|row| row.tool_call_id.as_ref() == Some(&call.id));
            let state = match result {
                Some(result) if result.is_error || result.exit_code().is_some_and(|code| code != 0) => {
                    ToolState::Failed
                }
                Some(_) => ToolState::Completed,
                None => ToolState::Running,
            };
            (call, state, result)
        })
    }

    /// The length of the answer up to a call.
    pub fn text_before(&self, call: &str) -> usize {
        let calling = self.rows().position(|row| row.tool_calls().any(|it| it.id == call));
        paragraphs(self.rows().take(calling.map_or(0, |index| index + 1)).map(Message::said)).len()
    }

    pub fn reasoning(&self) -> String {
        paragraphs(self.rows().flat_map(Message::thoughts))
    }

    pub fn usage(&self) -> Option<Usage> {
        let mut counted = HashSet::new();
        let records = self.rows().filter(|row| {
            row.usage().is_some() && row.stored.id.as_ref().is_none_or(|id| counted.insert(id))
        });
        records.filter_map(Message::usage).reduce(Usage::plus)
    }

    fn rows(&self) -> impl DoubleEndedIterator<Item = &Message> {
        self.rows.iter().flatten()
    }
}

impl Outcome {
    fn verdict(&self) -> Option<Verdict> {
        // Without an end, `timeout` is about the question: the run may be going, unknown or forgotten.
        self.ended_at?;
        match (self.status.as_str(), self.stop_reason.as_deref()) {
            (_, Some("restart")) => None,
            (_, Some("rpc" | "aborted")) => Some(Verdict::Aborted),
            ("ok", _) => Some(Verdict::Completed),
            ("timeout", _) => Some(Verdict::TimedOut),
            ("error", _) => Some(failure(self.error.clone())),
            _ => None,
        }
    }
}
