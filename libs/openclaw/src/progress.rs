//! Merges what the events and the history tell of a turn into updates that never step back.

use std::collections::HashMap;

use holdfast_agent::{Error, MAX_TEXT_BYTES, ToolState, Update};

use crate::{Report, event::is_whole, history::Record, message::paragraphs};

const MAX_REMEMBERED_TOOLS: usize = 10_000;

pub struct Progress<'a> {
    report: Report<'a>,
    /// The turn's latest run, which is the only one that can still have news.
    pub run: String,
    pub accepted: bool,
    pub text: String,
    /// A run's live text leaves out that of the runs before it.
    earlier_text: String,
    tools: HashMap<String, ToolState>,
}

impl<'a> Progress<'a> {
    pub fn new(key: &str, report: Report<'a>) -> Self {
        let (text, earlier_text, tools) = Default::default();
        Self { report, run: key.into(), accepted: false, text, earlier_text, tools }
    }

    pub fn catch_up(&mut self, key: &str, record: &Record) -> Result<(), Error> {
        if record.rows.is_none() {
            return Ok(());
        }
        self.accept();
        self.run = record.runs(key).pop().unwrap_or(key).into();
        self.earlier_text = record.text_before_resumption();
        for (call, state) in record.tool_calls() {
            self.tool(call.id.clone(), call.name.clone(), state);
        }
        match &record.in_flight {
            Some(live) if live.run_id == self.run && is_whole(&live.text) => self.say(&live.text),
            _ => Ok(()),
        }
    }

    pub fn accept(&mut self) {
        if !std::mem::replace(&mut self.accepted, true) {
            (self.report)(Update::Accepted);
        }
    }

    /// `live` is all that the latest run has said.
    pub fn say(&mut self, live: &str) -> Result<(), Error> {
        let text = self.answer(live)?;
        // An event that waited behind a look at the history is older than what that showed.
        if !self.text.starts_with(&text) {
            self.accept();
            self.text.clone_from(&text);
            (self.report)(Update::Text(text));
        }
        Ok(())
    }

    pub fn answer(&self, live: &str) -> Result<String, Error> {
        within_limit(paragraphs([self.earlier_text.as_str(), live]))
    }

    pub fn tool(&mut self, id: String, name: String, state: ToolState) {
        if self.tools.get(&id).is_some_and(|&known| known == state || state == ToolState::Running) {
            return;
        }
        if self.tools.len() < MAX_REMEMBERED_TOOLS {
            self.tools.insert(id.clone(), state);
        }
        self.accept();
        (self.report)(Update::Tool { id, name, state });
    }
}

pub fn within_limit(text: String) -> Result<String, Error> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(Error::Unusable(format!("the answer is longer than {MAX_TEXT_BYTES} bytes")));
    }
    Ok(text)
}
