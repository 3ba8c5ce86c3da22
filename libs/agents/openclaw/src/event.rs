//! What the gateway tells of a run as it goes.

use holdfast_agent::{ToolState, Verdict};
use serde::Deserialize;
use serde_json::Value;

use crate::message::Message;

/// The gateway keeps only the last 500,000 UTF-16 units of a run's live text, and then strips markup from
/// that. So a text near that length may have lost its beginning.
const MAX_WHOLE_LIVE_TEXT: usize = 450_000;

pub struct Event {
    pub run: String,
    pub news: News,
}

pub enum News {
    /// The run's live text, from its beginning.
    Text(String),
    Tool {
        id: String,
        name: String,
        state: ToolState,
    },
    /// `text` is `None` if the event has none.
    Ended {
        verdict: Verdict,
        text: Option<String>,
    },
    /// It may have ended, but only the history can tell how.
    Unclear,
    Garbled,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Chat {
    state: String,
    message: Option<Message>,
    stop_reason: Option<String>,
    error_kind: Option<String>,
    error_message: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Tool {
    tool_call_id: String,
    name: String,
    status: String,
}

impl Event {
    pub fn parse(name: &str, mut payload: Value) -> Option<Self> {
        let run = payload["runId"].as_str()?.to_owned();
        let news = match name {
            "chat" => serde_json::from_value(payload).map_or(Some(News::Garbled), Chat::news)?,
            // The stream `tool` would reach only the connection that sent the prompt.
            "agent" if payload["stream"] == "item" && payload["data"]["kind"] == "tool" => {
                serde_json::from_value(payload.get_mut("data")?.take()).map(Tool::news).ok()?
            }
            _ => return None,
        };
        Some(Self { run, news })
    }

    pub fn supersedes(&self, earlier: &Self) -> bool {
        self.run == earlier.run && matches!((&self.news, &earlier.news), (News::Text(_), News::Text(_)))
    }
}

impl Chat {
    fn news(self) -> Option<News> {
        let text = self.message.as_ref().map(Message::text);
        let is_whole = text.as_deref().is_none_or(is_whole);
        let verdict = match (self.state.as_str(), self.error_kind.or(self.stop_reason).as_deref()) {
            ("delta", _) => return text.filter(|_| is_whole).map(News::Text),
            ("aborted" | "error", Some("restart")) => None,
            ("aborted" | "error", Some("timeout")) => Some(Verdict::TimedOut),
            ("aborted", _) => Some(Verdict::Aborted),
            // An error's message is not the answer.
            ("error", _) => return Some(News::Ended { verdict: failure(self.error_message), text: None }),
            // Without a message it may mean no more than that the prompt was queued.
            ("final", _) => text.is_some().then_some(Verdict::Completed),
            _ => return None,
        };
        Some(verdict.filter(|_| is_whole).map_or(News::Unclear, |verdict| News::Ended { verdict, text }))
    }
}

impl Tool {
    fn news(self) -> News {
        let state = match self.status.as_str() {
            "running" => ToolState::Running,
            "completed" => ToolState::Completed,
            _ => ToolState::Failed,
        };
        News::Tool { id: self.tool_call_id, name: self.name, state }
    }
}

pub fn is_whole(live_text: &str) -> bool {
    live_text.len() < MAX_WHOLE_LIVE_TEXT || live_text.encode_utf16().count() < MAX_WHOLE_LIVE_TEXT
}

pub fn failure(reason: Option<String>) -> Verdict {
    Verdict::Failed(reason.unwrap_or_else(|| "the gateway gave no reason".into()))
}
