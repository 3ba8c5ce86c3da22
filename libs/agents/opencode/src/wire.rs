//! The few fields that are read of OpenCode's JSON.

use holdfast_agent::{Error, Verdict};
use holdfast_protocol::{
    Timestamp,
    task::{Notice, Usage},
};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::http::{parse, unexpected};
use crate::tool::{Call, Tool};

#[derive(Deserialize)]
pub struct Session {
    pub id: String,
    pub title: String,
    pub directory: String,
    /// Of a subagent's session.
    #[serde(rename = "parentID")]
    pub parent: Option<String>,
    pub time: Times,
}

#[derive(Deserialize)]
pub struct Status {
    r#type: String,
    message: Option<String>,
    /// When the model is tried again, in Unix milliseconds.
    next: Option<f64>,
}

#[derive(Deserialize)]
pub struct Message {
    pub info: Info,
    pub parts: Vec<Part>,
}

/// A prompt, or a step: one request to the model and the tool calls that it led to.
#[derive(Deserialize)]
pub struct Info {
    pub id: String,
    #[serde(rename = "sessionID")]
    pub session: String,
    /// The prompt that a step answers. A prompt has none.
    #[serde(rename = "parentID")]
    pub parent: Option<String>,
    pub time: Times,
    /// `compaction` for a step that summarises the history.
    pub mode: Option<String>,
    pub path: Option<Place>,
    pub finish: Option<String>,
    pub error: Option<AgentError>,
    tokens: Option<Tokens>,
    cost: Option<f64>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Tokens {
    input: f64,
    output: f64,
    reasoning: f64,
    cache: Cache,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Cache {
    read: f64,
    write: f64,
}

#[derive(Deserialize)]
pub struct Times {
    pub created: u64,
    pub updated: Option<u64>,
    pub completed: Option<u64>,
}

#[derive(Deserialize)]
pub struct Place {
    pub cwd: String,
}

#[derive(Deserialize)]
pub struct AgentError {
    name: String,
    data: Option<AgentErrorData>,
}

#[derive(Deserialize)]
struct AgentErrorData {
    message: Option<String>,
}

#[derive(Deserialize)]
#[serde(from = "RawPart")]
pub struct Part {
    pub id: String,
    pub message: String,
    pub session: String,
    pub content: Content,
}

pub enum Content {
    /// Until it has ended, the stored text is empty and only deltas carry it.
    Text {
        text: String,
        ended: bool,
        is_reasoning: bool,
    },
    Tool(Box<Tool>),
    /// Marks a prompt with which the agent, of its own accord, asks for a summary of the history.
    AutoCompaction,
    Other,
}

#[derive(Deserialize)]
pub struct Delta {
    #[serde(rename = "sessionID")]
    pub session: String,
    #[serde(rename = "messageID")]
    pub message: String,
    #[serde(rename = "partID")]
    pub part: String,
    pub field: String,
    /// Not yet decoded, since it may begin or end with half a surrogate pair.
    pub delta: Box<RawValue>,
}

pub enum Event {
    Connected,
    Heartbeat,
    Status {
        session: String,
        busy: bool,
        notice: Option<Notice>,
    },
    /// A permission or a question, in any session.
    Asked,
    Error {
        session: Option<String>,
        error: AgentError,
    },
    Message(Info),
    Part(Part),
    Delta(Delta),
    Other,
}

impl Status {
    /// Waiting to retry a model is work too.
    pub fn is_busy(&self) -> bool {
        self.r#type != "idle"
    }

    fn notice(self) -> Option<Notice> {
        let message = format!(
            "the model failed, and will be tried again: {}",
            self.message.filter(|_| self.r#type == "retry")?
        );
        Some(Notice {
            message,
            retry_at: self.next.and_then(|next| Timestamp::from_timestamp_millis(next as i64)),
        })
    }
}

impl Info {
    pub fn usage(&self) -> Option<Usage> {
        let Tokens { input, output, reasoning, cache } =
            self.tokens.as_ref().filter(|_| self.finish.is_some())?;
        Some(Usage {
            input_tokens: *input as u64,
            output_tokens: *output as u64,
            reasoning_tokens: *reasoning as u64,
            cache_read_tokens: cache.read as u64,
            cache_write_tokens: cache.write as u64,
            cost: self.cost,
        })
    }

    pub fn is_summary(&self) -> bool {
        self.mode.as_deref() == Some("compaction")
    }
}

impl AgentError {
    pub fn verdict(&self) -> Verdict {
        if self.name == "MessageAbortedError" {
            return Verdict::Aborted;
        }
        Verdict::Failed(
            self.data.as_ref().and_then(|data| data.message.as_ref()).unwrap_or(&self.name).clone(),
        )
    }
}

impl Event {
    /// Takes a frame of either stream: that of a directory, or the global one, which wraps its events.
    pub fn parse(frame: &str) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Envelope<'a> {
            r#type: Option<String>,
            #[serde(borrow)]
            properties: Option<&'a RawValue>,
            #[serde(borrow)]
            payload: Option<&'a RawValue>,
        }
        #[derive(Deserialize)]
        struct StatusChanged {
            #[serde(rename = "sessionID")]
            session: String,
            status: Status,
        }
        #[derive(Deserialize)]
        struct Failed {
            #[serde(rename = "sessionID")]
            session: Option<String>,
            error: Option<AgentError>,
        }
        #[derive(Deserialize)]
        struct MessageUpdated {
            info: Info,
        }
        #[derive(Deserialize)]
        struct PartUpdated {
            part: Part,
        }

        let mut envelope: Envelope = parse_exact(frame, "an event")?;
        if let Some(payload) = envelope.payload {
            envelope = parse_exact(payload.get(), "an event")?;
        }
        let kind = envelope.r#type.ok_or_else(|| Error::Unusable("an event has no type".into()))?;
        let text = envelope.properties.map_or("{}", RawValue::get);
        let properties = text.as_bytes();
        Ok(match kind.as_str() {
            "server.connected" => Self::Connected,
            "server.heartbeat" => Self::Heartbeat,
            "session.status" => {
                let StatusChanged { session, status } = parse(properties, &kind)?;
                Self::Status { session, busy: status.is_busy(), notice: status.notice() }
            }
            "permission.asked" | "question.asked" => Self::Asked,
            "session.error" => {
                let Failed { session, error } = parse(properties, &kind)?;
                error.map_or(Self::Other, |error| Self::Error { session, error })
            }
            "message.updated" => Self::Message(parse::<MessageUpdated>(properties, &kind)?.info),
            "message.part.updated" => Self::Part(parse::<PartUpdated>(properties, &kind)?.part),
            "message.part.delta" => Self::Delta(parse_exact(text, &kind)?),
            _ => Self::Other,
        })
    }

    pub fn session(&self) -> Option<&str> {
        match self {
            Self::Status { session, .. }
            | Self::Message(Info { session, .. })
            | Self::Part(Part { session, .. })
            | Self::Delta(Delta { session, .. }) => Some(session),
            Self::Error { session, .. } => session.as_deref(),
            Self::Connected | Self::Heartbeat | Self::Asked | Self::Other => None,
        }
    }
}

/// For what has its text in a [`RawValue`], which must not be repaired yet.
fn parse_exact<'a, T: Deserialize<'a>>(json: &'a str, what: &str) -> Result<T, Error> {
    serde_json::from_str(json).map_err(|error| unexpected(what, &error))
}

#[derive(Deserialize)]
struct RawPart {
    id: String,
    #[serde(rename = "messageID")]
    message: String,
    #[serde(rename = "sessionID")]
    session: String,
    r#type: String,
    #[serde(default)]
    text: String,
    time: Option<Span>,
    #[serde(default)]
    tool: String,
    #[serde(default, rename = "callID")]
    call: String,
    state: Option<Call>,
    #[serde(default)]
    auto: bool,
}

#[derive(Deserialize)]
struct Span {
    end: Option<u64>,
}

impl From<RawPart> for Part {
    fn from(raw: RawPart) -> Self {
        let content = match (raw.r#type.as_str(), raw.state) {
            (kind @ ("text" | "reasoning"), _) => Content::Text {
                text: raw.text,
                ended: raw.time.is_none_or(|time| time.end.is_some()),
                is_reasoning: kind == "reasoning",
            },
            ("tool", Some(call)) => Content::Tool(Tool::new(raw.id.clone(), raw.call, raw.tool, call).into()),
            ("compaction", _) if raw.auto => Content::AutoCompaction,
            _ => Content::Other,
        };
        Self { id: raw.id, message: raw.message, session: raw.session, content }
    }
}
