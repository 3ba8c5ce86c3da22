//! A socket to a command that reconnects at its offset, and sends again the input that was not taken.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt, stream::SplitStream};
use holdfast_protocol::{
    EventId,
    command::{CommandClientFrame, CommandServerFrame, CommandState, INPUT_WINDOW, PING_EVERY, STDERR},
    to_json,
};
use tokio::{
    sync::{mpsc, watch},
    task::JoinHandle,
    time::timeout,
};
use tokio_tungstenite::tungstenite::Message;

use crate::{
    Attempt, Client, Error,
    api::SANDBOX_TIMEOUT,
    backoff::Backoff,
    link::dial::{Socket, open_socket},
};

/// Well below the default `gateway.max_message_size`.
const PIECE: usize = 16 << 10;
const SILENCE: Duration = PING_EVERY.saturating_mul(3);

#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum CommandUpdate {
    /// A terminal has only this.
    Stdout(Bytes),
    Stderr(Bytes),
    /// The bytes from and to these offsets have fallen out of the command's buffer.
    Gap(u64, u64),
    /// Input wakes the sandbox.
    Asleep,
    Reconnecting(Error),
    /// The last.
    Ended(CommandState),
}

/// Dropping it leaves the command running.
pub struct Attachment {
    updates: mpsc::Receiver<Result<CommandUpdate, Error>>,
    input: CommandInput,
    task: JoinHandle<()>,
}

#[derive(Clone)]
pub struct CommandInput(mpsc::Sender<Input>);

enum Input {
    Bytes(Bytes),
    Eof,
    Resize(u16, u16),
}

impl CommandInput {
    /// It waits while the command is not reading.
    pub async fn write(&self, bytes: impl Into<Bytes>) -> Result<(), Error> {
        let mut bytes = bytes.into();
        while !bytes.is_empty() {
            self.send(Input::Bytes(bytes.split_to(bytes.len().min(PIECE)))).await?;
        }
        Ok(())
    }

    /// Closes the input of a command. For a terminal, write Ctrl-D instead.
    pub async fn close(&self) -> Result<(), Error> {
        self.send(Input::Eof).await
    }

    pub async fn resize(&self, cols: u16, rows: u16) -> Result<(), Error> {
        self.send(Input::Resize(cols, rows)).await
    }

    async fn send(&self, input: Input) -> Result<(), Error> {
        self.0.send(input).await.map_err(|_| Error::Closed)
    }
}

impl Attachment {
    pub(super) fn start(client: Client, path: String, offset: Option<u64>) -> Self {
        let ((sender, updates), (input, inputs)) = (mpsc::channel(16), mpsc::channel(64));
        let reader = Reader { offset, updates: sender, taken: watch::Sender::new(0), is_connected: false };
        let writer =
            Writer { inputs, untaken: VecDeque::new(), from: 0, end: 0, is_closed: false, size: None };
        Self { updates, input: CommandInput(input), task: tokio::spawn(follow(client, path, reader, writer)) }
    }

    /// `None` after [`CommandUpdate::Ended`].
    pub async fn next(&mut self) -> Result<Option<CommandUpdate>, Error> {
        self.updates.recv().await.transpose()
    }

    pub fn input(&self) -> CommandInput {
        self.input.clone()
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn follow(client: Client, path: String, mut reader: Reader, mut writer: Writer) {
    let (name, mut backoff, mut has_connected) = (EventId::generate(), Backoff::new(), false);
    loop {
        let mut attempt = client.attempt(&path);
        let offsets = [("offset", reader.offset), ("input_offset", Some(writer.from))];
        (attempt.url.query_pairs_mut())
            .extend_pairs(offsets.into_iter().filter_map(|(name, offset)| Some((name, offset?.to_string()))))
            .append_pair("writer", name.as_str())
            // A client that comes back by itself must not wake a sandbox that nobody uses.
            .append_pair("passive", &has_connected.to_string());
        let Err(error) = connect(&client, &attempt, &mut reader, &mut writer).await else { return };
        if std::mem::take(&mut reader.is_connected) {
            (backoff, has_connected) = (Backoff::new(), true);
        }
        if let Err(error) = client.recover(&attempt, &error).await {
            return drop(reader.updates.send(Err(error)).await);
        }
        let _ = reader.updates.send(Ok(CommandUpdate::Reconnecting(error))).await;
        tokio::time::sleep(backoff.next()).await;
    }
}

/// Succeeds at the command's end.
async fn connect(
    client: &Client,
    Attempt { url, .. }: &Attempt,
    reader: &mut Reader,
    writer: &mut Writer,
) -> Result<(), Error> {
    let opened = timeout(SANDBOX_TIMEOUT, open_socket(client, url)).await;
    let (mut sink, stream) = opened.map_err(|late| Error::unreachable(url, &late))??.split();
    let mut taken = reader.taken.subscribe();
    let write = async {
        let mut messages = writer.again();
        while sink.send_all(&mut futures_util::stream::iter(messages).map(Ok)).await.is_ok() {
            messages = writer.next(&mut taken).await;
        }
        // What has arrived says more than the failure to write.
        std::future::pending().await
    };
    tokio::select! {
        outcome = reader.read(stream) => outcome,
        never = write => never,
    }
}

struct Reader {
    offset: Option<u64>,
    updates: mpsc::Sender<Result<CommandUpdate, Error>>,
    taken: watch::Sender<u64>,
    is_connected: bool,
}

impl Reader {
    async fn read(&mut self, mut stream: SplitStream<Socket>) -> Result<(), Error> {
        while let Ok(Some(Ok(message))) = timeout(SILENCE, stream.next()).await {
            self.is_connected = true;
            let update = match message {
                Message::Binary(mut bytes) if !bytes.is_empty() => {
                    let is_stderr = bytes.split_to(1)[0] == STDERR;
                    self.offset = Some(self.offset.unwrap_or(0) + bytes.len() as u64);
                    Some(if is_stderr { CommandUpdate::Stderr(bytes) } else { CommandUpdate::Stdout(bytes) })
                }
                Message::Text(text) => {
                    self.interpret(serde_json::from_str(&text).unwrap_or(CommandServerFrame::Other))?
                }
                _ => None,
            };
            let Some(update) = update else { continue };
            let is_last = matches!(update, CommandUpdate::Ended(_));
            if self.updates.send(Ok(update)).await.is_err() || is_last {
                return Ok(());
            }
        }
        Err(Error::Unreachable("the connection to the gateway was lost".into()))
    }

    fn interpret(&mut self, frame: CommandServerFrame) -> Result<Option<CommandUpdate>, Error> {
        match frame {
            CommandServerFrame::Attached { offset } => self.offset = Some(offset),
            CommandServerFrame::InputTaken { offset } => drop(self.taken.send_replace(offset)),
            CommandServerFrame::Gap { from, to } => {
                self.offset = Some(to);
                return Ok(Some(CommandUpdate::Gap(from, to)));
            }
            CommandServerFrame::Asleep => return Ok(Some(CommandUpdate::Asleep)),
            CommandServerFrame::Ended { command } => return Ok(Some(CommandUpdate::Ended(command))),
            CommandServerFrame::Error(refusal) => return Err(refusal.into()),
            CommandServerFrame::Ping | CommandServerFrame::Other => {}
        }
        Ok(None)
    }
}

struct Writer {
    inputs: mpsc::Receiver<Input>,
    untaken: VecDeque<Bytes>,
    /// The offsets of the start and the end of that.
    from: u64,
    end: u64,
    is_closed: bool,
    size: Option<(u16, u16)>,
}

impl Writer {
    /// What a new connection begins with.
    fn again(&self) -> Vec<Message> {
        let size = self.size.map(|(cols, rows)| text(&CommandClientFrame::Resize { cols, rows }));
        let eof = self.is_closed.then(|| text(&CommandClientFrame::Eof));
        size.into_iter().chain(self.untaken.iter().cloned().map(Message::Binary)).chain(eof).collect()
    }

    async fn next(&mut self, taken: &mut watch::Receiver<u64>) -> Vec<Message> {
        loop {
            let taken_up_to = *taken.borrow_and_update();
            while let Some(piece) =
                self.untaken.pop_front_if(|piece| self.from + piece.len() as u64 <= taken_up_to)
            {
                self.from += piece.len() as u64;
            }
            tokio::select! {
                Some(input) = self.inputs.recv(), if self.end - self.from < INPUT_WINDOW as u64 => {
                    return vec![self.note(input)];
                }
                _ = taken.changed() => {}
            }
        }
    }

    fn note(&mut self, input: Input) -> Message {
        match input {
            Input::Bytes(bytes) => {
                self.end += bytes.len() as u64;
                self.untaken.push_back(bytes.clone());
                Message::Binary(bytes)
            }
            Input::Eof => {
                self.is_closed = true;
                text(&CommandClientFrame::Eof)
            }
            Input::Resize(cols, rows) => {
                self.size = Some((cols, rows));
                text(&CommandClientFrame::Resize { cols, rows })
            }
        }
    }
}

fn text(frame: &CommandClientFrame) -> Message {
    Message::text(to_json(frame))
}
