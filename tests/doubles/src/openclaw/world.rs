//! The double's runs, and its answers to calls.

use std::collections::HashMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};
use tokio::sync::broadcast::{Receiver, Sender};

pub const METHODS: [&str; 5] =
    ["agent.wait", "agents.workspace.get", "chat.abort", "chat.history", "chat.send"];
/// A connection that falls further behind is dropped.
const BACKLOG: usize = 4096;

pub type Reply = Result<Value, Value>;

pub struct World {
    pub runs: Vec<Run>,
    pub files: HashMap<String, Vec<u8>>,
    pub connections: usize,
    pub silent: bool,
    /// Steps for prompts that are not running yet.
    waiting: HashMap<String, Vec<Step>>,
    /// `None` while it is not reachable, which ends every connection.
    events: Option<Sender<Value>>,
}

pub struct Run {
    pub prompt: String,
    id: String,
    conversation: String,
    device: String,
    text: String,
    garbled: bool,
    last_step: Option<Step>,
}

pub enum Step {
    Say(String),
    Garble,
    Finish,
    Fail(String),
    Abort,
}

impl World {
    pub fn new() -> Self {
        let (runs, files, waiting) = Default::default();
        Self { runs, files, connections: 0, silent: false, waiting, events: Some(Sender::new(BACKLOG)) }
    }

    pub fn admit(&mut self) -> Option<Receiver<Value>> {
        self.connections += 1;
        self.events.as_ref().map(Sender::subscribe)
    }

    pub fn set_reachable(&mut self, reachable: bool) {
        self.events = reachable.then(|| self.events.take().unwrap_or_else(|| Sender::new(BACKLOG)));
    }

    pub fn steer(&mut self, prompt: &str, step: Step) {
        match self.runs.iter_mut().find(|run| run.prompt == prompt && run.is_going()) {
            Some(run) => {
                let event = run.take(step);
                self.announce(event);
            }
            None => self.waiting.entry(prompt.into()).or_default().push(step),
        }
    }

    fn announce(&self, event: Value) {
        if let Some(events) = &self.events {
            let _ = events.send(event);
        }
    }

    pub fn answer(&mut self, device: &str, method: &str, params: &Value) -> Reply {
        let param = |name: &str| params[name].as_str().ok_or_else(|| refusal(&format!("{name} is required")));
        match method {
            "chat.send" if param("message")?.contains('\0') => {
                Err(refusal("message must not contain null bytes"))
            }
            "chat.send" => Ok(self.send(Run {
                prompt: param("message")?.into(),
                id: param("idempotencyKey")?.into(),
                conversation: param("sessionKey")?.into(),
                device: device.into(),
                text: String::new(),
                garbled: false,
                last_step: None,
            })),
            "chat.abort" => self.abort(device, param("runId")?),
            "chat.history" => Ok(self.history(param("sessionKey")?)),
            // As after a restart, no outcome is remembered.
            "agent.wait" => Ok(json!({ "runId": param("runId")?, "status": "timeout" })),
            "agents.workspace.get" => {
                let file =
                    self.files.get(param("path")?).ok_or_else(|| refusal("workspace file not found"))?;
                Ok(json!({ "file": { "encoding": "base64", "content": STANDARD.encode(file) } }))
            }
            _ => Err(refusal("unknown method")),
        }
    }

    fn send(&mut self, run: Run) -> Value {
        let (id, prompt) = (run.id.clone(), run.prompt.clone());
        if self.runs.iter().any(|other| other.id == id && other.is_going()) {
            return json!({ "runId": id, "status": "in_flight" });
        }
        self.runs.push(run);
        for step in self.waiting.remove(&prompt).unwrap_or_default() {
            self.steer(&prompt, step);
        }
        json!({ "runId": id, "status": "started" })
    }

    fn abort(&mut self, device: &str, id: &str) -> Reply {
        let Some(run) = self.runs.iter_mut().find(|run| run.id == id && run.is_going()) else {
            return Ok(json!({ "ok": true, "aborted": false, "runIds": [] }));
        };
        if run.device != device {
            return Err(refusal("unauthorized"));
        }
        let event = run.take(Step::Abort);
        self.announce(event);
        Ok(json!({ "ok": true, "aborted": true, "runIds": [id] }))
    }

    fn history(&self, conversation: &str) -> Value {
        let runs = || self.runs.iter().filter(|run| run.conversation == conversation);
        let going = runs().rfind(|run| run.is_going());
        // So that a client that connects later gets its share of the nonsense.
        if let Some(run) = going.filter(|run| run.garbled) {
            self.announce(run.event());
        }
        json!({
            "messages": runs().flat_map(Run::rows).collect::<Vec<_>>(),
            "sessionInfo": { "hasActiveRun": going.is_some() },
            "inFlightRun": going.map(|run| json!({ "runId": run.id, "text": run.text })),
        })
    }
}

impl Run {
    pub fn is_going(&self) -> bool {
        self.last_step.is_none()
    }

    fn take(&mut self, step: Step) -> Value {
        match step {
            Step::Say(text) => self.text.push_str(&text),
            Step::Garble => self.garbled = true,
            Step::Finish | Step::Fail(_) | Step::Abort => self.last_step = Some(step),
        }
        self.event()
    }

    fn event(&self) -> Value {
        let mut payload = match &self.last_step {
            _ if self.garbled => json!({ "state": [42], "message": false }),
            None => json!({ "state": "delta", "message": said(&self.text) }),
            Some(Step::Fail(message)) => json!({ "state": "error", "errorMessage": message }),
            Some(Step::Abort) => {
                json!({ "state": "aborted", "stopReason": "rpc", "message": said(&self.text) })
            }
            Some(_) => json!({ "state": "final", "stopReason": "stop", "message": said(&self.text) }),
        };
        payload["runId"] = self.id.as_str().into();
        payload["sessionKey"] = self.conversation.as_str().into();
        event("chat", payload)
    }

    fn rows(&self) -> impl Iterator<Item = Value> {
        let prompt =
            json!({ "role": "user", "content": self.prompt, "idempotencyKey": format!("{}:user", self.id) });
        let answer = self.last_step.as_ref().map(|step| {
            let (text, stop_reason) = match step {
                Step::Fail(message) => (message, "error"),
                _ => (&self.text, "stop"),
            };
            let mut row = said(text);
            row["stopReason"] = stop_reason.into();
            row["openclawAbort"] = json!({ "aborted": matches!(step, Step::Abort) });
            row["__openclaw"] = json!({ "runId": self.id });
            row
        });
        [prompt].into_iter().chain(answer)
    }
}

fn said(text: &str) -> Value {
    json!({ "role": "assistant", "content": [{ "type": "text", "text": text }] })
}

pub fn event(name: &str, payload: Value) -> Value {
    json!({ "type": "event", "event": name, "payload": payload })
}

pub fn refusal(message: &str) -> Value {
    json!({ "code": "INVALID_REQUEST", "message": message })
}
