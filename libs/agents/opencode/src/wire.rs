//! The few fields that are read of OpenCode's JSON.

use holdfast_agent::{Error, ToolState, Verdict};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::http::{parse, unexpected};

#[derive(Deserialize)]
pub struct Session {
    pub id: String,
    pub title: String,
    pub directory: String,
    pub time: Times,
}

#[derive(Deserialize)]
pub struct Status {
    r#type: String,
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
}

#[derive(Deserialize)]
pub struct Times {
    pub created: u64,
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
    },
    Tool {
        name: String,
        state: ToolState,
        written: Vec<String>,
    },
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
    Status { session: String, busy: bool },
    Error { session: Option<String>, error: AgentError },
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
}

impl Info {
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
                Self::Status { session, busy: status.is_busy() }
            }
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
            Self::Connected | Self::Heartbeat | Self::Other => None,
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
    state: Option<Call>,
    #[serde(default)]
    auto: bool,
}

#[derive(Deserialize)]
struct Span {
    end: Option<u64>,
}

/// The model writes `input` and the tool writes `metadata`, so neither has a fixed shape.
#[derive(Deserialize)]
struct Call {
    status: String,
    input: Option<Box<RawValue>>,
    metadata: Option<Box<RawValue>>,
}

impl Call {
    fn written(&self, tool: &str) -> Option<Vec<String>> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct File {
            file_path: String,
            move_path: Option<String>,
            r#type: Option<String>,
        }
        #[derive(Deserialize)]
        struct Patch {
            files: Vec<File>,
        }
        let files = match tool {
            "write" | "edit" => vec![serde_json::from_str(self.input.as_ref()?.get()).ok()?],
            "apply_patch" => serde_json::from_str::<Patch>(self.metadata.as_ref()?.get()).ok()?.files,
            _ => return None,
        };
        let kept = files.into_iter().filter(|file| file.r#type.as_deref() != Some("delete"));
        Some(kept.map(|file| file.move_path.unwrap_or(file.file_path)).collect())
    }
}

impl From<RawPart> for Part {
    fn from(raw: RawPart) -> Self {
        let content = match (raw.r#type.as_str(), raw.state) {
            ("text", _) => {
                Content::Text { text: raw.text, ended: raw.time.is_none_or(|time| time.end.is_some()) }
            }
            ("tool", Some(call)) => {
                let (state, written) = match call.status.as_str() {
                    "completed" => (ToolState::Completed, call.written(&raw.tool)),
                    "error" => (ToolState::Failed, None),
                    _ => (ToolState::Running, None),
                };
                Content::Tool { name: raw.tool, state, written: written.unwrap_or_default() }
            }
            ("compaction", _) if raw.auto => Content::AutoCompaction,
            _ => Content::Other,
        };
        Self { id: raw.id, message: raw.message, session: raw.session, content }
    }
}
