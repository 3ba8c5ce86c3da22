//! JSON-RPC with one process of an agent, through the guest's journal.

use std::time::Duration;

use agent_client_protocol_schema::v1::Error as RpcError;
use futures_util::{StreamExt, stream::BoxStream};
use holdfast_agent::Error;
use holdfast_guest_wire::{
    Frame, Stream,
    agent::{Call, Entry, JOURNAL_BYTES, Journal},
};
use holdfast_protocol::{json::parse_lossy, to_json};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json, value::RawValue};

use crate::{Guest, note::Note};

/// An agent says nothing during a long tool call, so its guest is asked whether it is still there.
const ASK_WHEN_QUIET: Duration = Duration::from_secs(5);
const LAST_WORDS_BYTES: usize = 400;
const MAX_ID_BYTES: usize = 128;
pub const FIRST_KEY: &str = "initialize";

pub struct Connection<'a> {
    guest: &'a dyn Guest,
    pub journal: Journal,
}

/// A request, a notification or a response.
#[derive(Deserialize)]
pub struct Message {
    pub id: Option<Value>,
    pub method: Option<String>,
    pub params: Option<Box<RawValue>>,
    result: Option<Box<RawValue>>,
    error: Option<Box<RawValue>>,
}

pub struct Reader {
    frames: BoxStream<'static, Frame>,
    pub position: u64,
    unfinished_line: Vec<u8>,
    stderr: Vec<u8>,
    pub has_ended: bool,
}

impl<'a> Connection<'a> {
    pub async fn existing(guest: &'a dyn Guest) -> Result<Option<Self>, Error> {
        Ok(guest.call(Call::Look).await?.map(|journal| Self { guest, journal }))
    }

    pub async fn start(guest: &'a dyn Guest, command: &[String]) -> Result<Self, Error> {
        Ok(Self { guest, journal: guest.call(Call::Start(command.into())).await?.ok_or_else(replaced)? })
    }

    pub fn note(&self) -> Option<Note> {
        serde_json::from_str(self.journal.note.as_ref()?).ok()
    }

    pub async fn kill(&mut self) -> Result<(), Error> {
        self.call(Call::Kill(self.journal.process.clone())).await
    }

    pub async fn write(&mut self, entry: Entry) -> Result<(), Error> {
        if self.journal.written.contains_key(&entry.key) {
            return Ok(());
        }
        self.call(Call::Write(Entry { process: self.journal.process.clone(), ..entry })).await
    }

    /// The inner error is the agent's own.
    pub async fn request<T: DeserializeOwned>(
        &mut self,
        key: &str,
        method: &str,
        params: impl Serialize,
    ) -> Result<Result<T, String>, Error> {
        self.write(request(key, method, params)).await?;
        let mut reader = self.read_from(key).await?.ok_or_else(replaced)?;
        while !reader.has_ended {
            for message in self.next(&mut reader).await? {
                match &message {
                    Message { id: Some(id), method: None, .. } if id == key => return message.outcome(),
                    Message { id: Some(id), method: Some(_), .. } => self.refuse(id).await?,
                    _ => {}
                }
            }
        }
        Err(Error::Unavailable(reader.last_words().unwrap_or_else(|| "it ended without a word".into())))
    }

    pub async fn reply(&mut self, id: &Value, result: impl Serialize) -> Result<(), Error> {
        self.write(line(&reply_key(id)?, &json!({ "jsonrpc": "2.0", "id": id, "result": result }))).await
    }

    /// Holdfast offers none of a client's optional methods.
    pub async fn refuse(&mut self, id: &Value) -> Result<(), Error> {
        self.write(line(
            &reply_key(id)?,
            &json!({ "jsonrpc": "2.0", "id": id, "error": RpcError::method_not_found() }),
        ))
        .await
    }

    /// All that the agent has written since `key`. `None` if it has not had that key in its latest turn.
    pub async fn read_from(&self, key: &str) -> Result<Option<Reader>, Error> {
        let Some(&position) = self.journal.written.get(key) else { return Ok(None) };
        // One that cannot start has said why before it was asked anything.
        let position = if key == FIRST_KEY { 0 } else { position };
        let frames = self.guest.output(position).await?;
        Ok(Some(Reader {
            frames,
            position,
            unfinished_line: Vec::new(),
            stderr: Vec::new(),
            has_ended: false,
        }))
    }

    /// Returns at every sign of life, perhaps with no message.
    pub async fn next(&mut self, reader: &mut Reader) -> Result<Vec<Message>, Error> {
        match tokio::time::timeout(ASK_WHEN_QUIET, reader.frames.next()).await {
            Ok(Some(frame)) => reader.take(frame),
            Ok(None) => Err(Error::Unreachable("its sandbox broke off".into())),
            Err(_) => {
                let was_behind = reader.position < self.journal.end;
                self.call(Call::Look).await?;
                // The sandbox slept and woke, and this connection did not.
                if was_behind {
                    Err(Error::Unreachable("its output has stalled".into()))
                } else {
                    Ok(Vec::new())
                }
            }
        }
    }

    async fn call(&mut self, call: Call) -> Result<(), Error> {
        self.journal = self
            .guest
            .call(call)
            .await?
            .filter(|it| it.process == self.journal.process)
            .ok_or_else(replaced)?;
        Ok(())
    }
}

impl Reader {
    /// The end of what it wrote to standard error.
    pub fn last_words(&self) -> Option<String> {
        Some(String::from_utf8_lossy(&self.stderr).trim().to_owned()).filter(|words| !words.is_empty())
    }

    fn take(&mut self, frame: Frame) -> Result<Vec<Message>, Error> {
        let Frame::Output { offset, stream, bytes } = frame else {
            self.has_ended |= frame == Frame::Ended;
            return Ok(Vec::new());
        };
        if offset != self.position || self.unfinished_line.len() > JOURNAL_BYTES {
            return Err(Error::Unusable(format!("it wrote more than {JOURNAL_BYTES} bytes in one turn")));
        }
        self.position += bytes.len() as u64;
        if stream == Stream::Stderr {
            self.stderr.extend(bytes);
            self.stderr.drain(..self.stderr.len().saturating_sub(LAST_WORDS_BYTES));
            return Ok(Vec::new());
        }
        let mut messages = Vec::new();
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.unfinished_line.extend(piece);
            if piece.ends_with(b"\n") {
                // Agents print other things too, and a turn may begin in the middle of a line.
                messages.extend(
                    serde_json::from_str(&String::from_utf8_lossy(&std::mem::take(
                        &mut self.unfinished_line,
                    )))
                    .ok(),
                );
            }
        }
        Ok(messages)
    }
}

impl Message {
    pub fn params<T: DeserializeOwned>(&self) -> Option<T> {
        parse_lossy(self.params.as_ref()?.get().as_bytes()).ok()
    }

    pub fn outcome<T: DeserializeOwned>(&self) -> Result<Result<T, String>, Error> {
        let garbled = |_| Error::Unusable("a response is not what the protocol says".into());
        let Some(error) = &self.error else {
            return parse_lossy(self.result.as_ref().map_or("{}", |it| it.get()).as_bytes())
                .map(Ok)
                .map_err(garbled);
        };
        let RpcError { message, data, .. } = parse_lossy(error.get().as_bytes()).map_err(garbled)?;
        // The message is often only "Internal error".
        let cause = data
            .as_ref()
            .and_then(|data| data.as_str().or(data["details"].as_str()).or(data["message"].as_str()));
        Ok(Err(cause.map_or(message.clone(), |cause| format!("{message}: {cause}"))))
    }
}

pub fn request(key: &str, method: &str, params: impl Serialize) -> Entry {
    line(key, &json!({ "jsonrpc": "2.0", "id": key, "method": method, "params": params }))
}

pub fn notification(key: &str, method: &str, params: impl Serialize) -> Entry {
    line(key, &json!({ "jsonrpc": "2.0", "method": method, "params": params }))
}

pub fn reply_key(id: &Value) -> Result<String, Error> {
    let key = Some(format!("reply-{id}"))
        .filter(|key| key.len() <= MAX_ID_BYTES && !key.contains(char::is_control));
    key.ok_or_else(|| Error::Unusable("the id of a request is too long, or not text".into()))
}

fn line(key: &str, message: &Value) -> Entry {
    Entry { key: key.into(), line: Some(to_json(message)), ..Entry::default() }
}

fn replaced() -> Error {
    Error::Unreachable("it was started again meanwhile".into())
}
