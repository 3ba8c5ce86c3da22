//! Merges what the events and the history tell of a turn into updates that never step back.

use std::collections::HashMap;

use holdfast_agent::{Error, MAX_TEXT_BYTES, ToolState, Update};
use holdfast_protocol::task::{ToolCall, ToolDetail};

use crate::{
    Report,
    event::is_whole,
    history::Record,
    message::{Message, paragraphs},
};

const MAX_REMEMBERED_TOOLS: usize = 10_000;

pub struct Progress<'a> {
    report: Report<'a>,
    /// The turn's latest run, which is the only one that can still have news.
    pub run: String,
    pub accepted: bool,
    pub text: String,
    reasoning: String,
    /// The messages of the answer that are in the history.
    stored: Vec<String>,
    tools: HashMap<String, ToolState>,
}

impl<'a> Progress<'a> {
    pub fn new(key: &str, report: Report<'a>) -> Self {
        let (text, reasoning, stored, tools) = Default::default();
        Self { report, run: key.into(), accepted: false, text, reasoning, stored, tools }
    }

    pub fn catch_up(&mut self, key: &str, record: &Record) -> Result<(), Error> {
        if record.rows.is_none() {
            return Ok(());
        }
        self.accept();
        self.run = record.runs(key).pop().unwrap_or(key).into();
        self.stored = record.said().collect();
        let reasoning = within_limit(record.reasoning())?;
        if !self.reasoning.starts_with(&reasoning) {
            self.reasoning.clone_from(&reasoning);
            (self.report)(Update::Reasoning(reasoning));
        }
        for (call, state, result) in record.tool_calls() {
            if self.tools.len() < MAX_REMEMBERED_TOOLS
                && self.tools.insert(call.id.clone(), state) != Some(state)
            {
                let detail = ToolDetail {
                    input: Some(call.arguments.clone()),
                    output: result.map(Message::text),
                    exit_code: result.and_then(Message::exit_code),
                    text_offset: record.text_before(&call.id),
                    ..ToolDetail::default()
                };
                (self.report)(
                    ToolCall { call: call.id.clone(), tool: call.name.clone(), state, detail }.into(),
                );
            }
        }
        if let Some(usage) = record.usage() {
            (self.report)(Update::Report(holdfast_agent::Report::Usage(usage)));
        }
        match &record.in_flight {
            Some(live) if live.run_id == self.run && is_whole(&live.text) => self.say_so_far(&live.text),
            _ => self.say(""),
        }
    }

    pub fn accept(&mut self) {
        if !std::mem::replace(&mut self.accepted, true) {
            (self.report)(Update::Accepted);
        }
    }

    /// A last U+FFFD waits for more: it may be the first half of a surrogate pair whose second is on its way.
    pub fn say_so_far(&mut self, live: &str) -> Result<(), Error> {
        self.say(live.strip_suffix(char::REPLACEMENT_CHARACTER).unwrap_or(live))
    }

    pub fn say(&mut self, live: &str) -> Result<(), Error> {
        let text = within_limit(merge(&self.stored, live))?;
        // An event that waited behind a look at the history is older than what that showed.
        if !self.text.starts_with(&text) {
            self.accept();
            self.text.clone_from(&text);
            (self.report)(Update::Text(text));
        }
        Ok(())
    }

    /// An event tells of a call sooner than the history does, but has neither its input nor its output.
    pub fn tool_began(&mut self, call: String, tool: String) {
        if !self.tools.contains_key(&call) {
            self.accept();
            let detail = ToolDetail { text_offset: self.text.len(), ..ToolDetail::default() };
            (self.report)(ToolCall { call, tool, state: ToolState::Running, detail }.into());
        }
    }
}

/// The stored messages, and then what `live` has beyond them. Live text leaves out what was said before a
/// restart, and has all, the start or none of each message that led to a tool call.
fn merge(stored: &[String], mut live: &str) -> String {
    for message in stored {
        let shared = message.bytes().zip(live.bytes()).take_while(|(stored, live)| stored == live).count();
        let mut rests = (1..=shared).rev().filter_map(|end| live.get(end..));
        live = rests.find(|rest| rest.is_empty() || rest.starts_with("\n\n")).unwrap_or(live).trim_start();
    }
    paragraphs(stored.iter().map(String::as_str).chain([live]))
}

pub fn within_limit(text: String) -> Result<String, Error> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(Error::Unusable(format!("the answer is longer than {MAX_TEXT_BYTES} bytes")));
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::merge;

    #[test]
    fn answer_is_the_same_whatever_the_live_text_left_out() {
        let stored = ["First, é.\n\nSecond.", "Third."].map(String::from);
        for live in [
            "First, é.\n\nSecond.\n\nThird.\n\nThe end",
            "First, é\n\nThi\n\nThe end",
            "Third.\n\nThe end",
            "The end",
        ] {
            assert_eq!(merge(&stored, live), "First, é.\n\nSecond.\n\nThird.\n\nThe end", "{live:?}");
        }
    }

    #[test]
    fn live_text_that_is_behind_the_history_adds_nothing() {
        assert_eq!(merge(&["All of it".into()], "All of"), "All of it");
    }
}
