//! A message of a conversation, as the history and the events give it.

use holdfast_agent::Verdict;
use holdfast_machines::task::text::cut_middle;
use holdfast_protocol::task::Usage;
use serde::Deserialize;
use serde_json::Value;

/// Of a tool's result. It is more than an event has.
const KEPT_RESULT_BYTES: usize = 32 << 10;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Message {
    role: String,
    content: Content,
    idempotency_key: Option<String>,
    provenance: Value,
    stop_reason: Option<String>,
    error_message: Option<String>,
    openclaw_abort: Value,
    pub tool_call_id: Option<String>,
    pub is_error: bool,
    tool_name: Option<String>,
    usage: Value,
    #[serde(rename = "__openclaw")]
    pub stored: Stored,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Stored {
    /// One stored record may be shown as several messages, which share `id` and `seq`.
    pub id: Option<String>,
    pub seq: Option<u64>,
    pub run_id: Option<String>,
    pub truncated: bool,
    idempotency_key: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(untagged)]
enum Content {
    #[default]
    Empty,
    Plain(String),
    Blocks(Vec<Block>),
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "camelCase")]
enum Block {
    Text {
        text: String,
    },
    Thinking {
        #[serde(default)]
        thinking: String,
    },
    ToolCall(ToolCall),
    #[serde(other)]
    Other,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct ToolCall {
    pub id: String,
    pub name: String,
    pub arguments: Value,
}

impl Message {
    pub fn is_assistants(&self) -> bool {
        self.role == "assistant"
    }

    /// The run that this prompt started.
    pub fn started(&self) -> Option<&str> {
        self.idempotency_key.as_ref().or(self.stored.idempotency_key.as_ref())?.strip_suffix(":user")
    }

    /// The prompt with which a restarted gateway takes up the turn before it.
    pub fn is_resumption(&self) -> bool {
        self.provenance["sourceTool"] == "main_session_restart_recovery"
    }

    pub fn begins_turn(&self) -> bool {
        self.role == "user" && !self.is_resumption()
    }

    /// How the run ended, if this is the kind of message that ends one.
    pub fn verdict(&self) -> Option<Verdict> {
        let error = self.error_message.as_deref();
        match self.stop_reason.as_deref()? {
            _ if self.openclaw_abort["aborted"] == true => Some(Verdict::Aborted),
            "stop" | "length" => Some(Verdict::Completed),
            "error" => Some(Verdict::Failed(error.map_or_else(|| self.text(), str::to_owned))),
            "aborted" if error.is_some_and(|error| error.contains("timed out")) => Some(Verdict::TimedOut),
            "aborted" if error.is_some_and(|error| error.contains("restart")) => Some(Verdict::Interrupted),
            "aborted" => Some(Verdict::Aborted),
            _ => None,
        }
    }

    /// Its part of the answer. The text of a failure is the gateway's notice, not the model's.
    pub fn said(&self) -> String {
        let is_answer = self.is_assistants() && self.stop_reason.as_deref() != Some("error");
        if is_answer { self.text() } else { String::new() }
    }

    pub fn text(&self) -> String {
        match &self.content {
            Content::Empty => String::new(),
            Content::Plain(text) => text.trim().into(),
            Content::Blocks(blocks) => paragraphs(blocks.iter().filter_map(|block| match block {
                Block::Text { text } => Some(text),
                _ => None,
            })),
        }
    }

    pub fn thoughts(&self) -> impl Iterator<Item = &String> {
        self.blocks()
            .filter_map(|block| if let Block::Thinking { thinking } = block { Some(thinking) } else { None })
    }

    pub fn usage(&self) -> Option<Usage> {
        let count = |name: &str| self.usage[name].as_u64().unwrap_or(0);
        self.usage.is_object().then(|| Usage {
            input_tokens: count("input"),
            output_tokens: count("output"),
            reasoning_tokens: 0,
            cache_read_tokens: count("cacheRead"),
            cache_write_tokens: count("cacheWrite"),
            cost: self.usage["cost"]["total"].as_f64(),
        })
    }

    /// Of a command's result. The history has it only in the last line.
    pub fn exit_code(&self) -> Option<i32> {
        let text = (self.tool_name.as_deref() == Some("exec")).then(|| self.text())?;
        text.lines().next_back()?.strip_prefix("(Command exited with code ")?.strip_suffix(')')?.parse().ok()
    }

    fn blocks(&self) -> impl Iterator<Item = &Block> {
        if let Content::Blocks(blocks) = &self.content { blocks.iter() } else { [].iter() }
    }

    pub fn tool_calls(&self) -> impl Iterator<Item = &ToolCall> {
        self.blocks().filter_map(|block| if let Block::ToolCall(call) = block { Some(call) } else { None })
    }

    /// For a message that is not the assistant's, of which a turn may have thousands.
    pub fn shrink(&mut self) {
        self.content = Content::Plain(cut_middle(&self.text(), KEPT_RESULT_BYTES));
    }
}

/// Joins texts as the gateway's events do, so that an answer is the same live and from the history.
pub fn paragraphs(texts: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let mut joined = String::new();
    for text in texts {
        let text = text.as_ref().trim();
        if !joined.is_empty() && !text.is_empty() {
            joined.push_str("\n\n");
        }
        joined.push_str(text);
    }
    joined
}
