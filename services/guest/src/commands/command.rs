//! One command, from its start to its end. It runs the same whether anyone is attached or not.

use std::{
    collections::HashMap,
    future,
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use holdfast_guest_wire::{End, MAX_CHUNK, OUTPUT_BYTES, Start, Stream};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::{
    io::AsyncWriteExt,
    sync::{mpsc, watch},
    time::{Instant, sleep, timeout},
};

use super::{
    output::Output,
    spawn::{Spawned, spawn},
    terminal,
};
use crate::{
    children::Children,
    io::{Reader, Writer},
};

/// How long a command with a full buffer waits for a reader that takes nothing. That reader then gets a gap.
const READER_PATIENCE: Duration = Duration::from_secs(30);
/// How long after its exit a command waits for children that still have its output open.
const LATE_OUTPUT: Duration = Duration::from_millis(200);
const QUEUED_INPUTS: usize = 16;
const LAST_OUTPUT_BYTES: u64 = 64 << 10;
/// Stands for the reader that has yet to attach.
pub const EXPECTED_READER: u64 = 0;
const END_OF_TRANSMISSION: &[u8] = b"\x04";

pub struct Command {
    pub(super) state: watch::Sender<State>,
    /// `None` ends the input.
    pub(super) input: mpsc::Sender<Option<Bytes>>,
    pub(super) terminal: Option<Weak<Reader>>,
    /// The template's, whose output is also the guest's.
    is_own: bool,
}

pub(super) struct State {
    pub output: Output,
    /// The first byte that each still needs.
    pub readers: HashMap<u64, u64>,
    /// How much input each has given, and when it last did.
    pub writers: HashMap<String, (u64, Instant)>,
    pub active_at: Instant,
    pub end: Option<End>,
    /// Until it is reaped, after which the id may be another's.
    pid: Option<Pid>,
}

impl State {
    pub fn trim(&mut self) {
        self.output.trim(self.readers.values().copied().min().unwrap_or(u64::MAX));
    }
}

impl Command {
    /// One that cannot be started has ended at once, as in a shell.
    pub(super) fn start(children: &Children, start: Start, is_own: bool) -> Arc<Self> {
        let (spawned, (input, inputs)) = (spawn(children, &start), mpsc::channel(QUEUED_INPUTS));
        let command = Arc::new(Self {
            state: watch::Sender::new(State {
                output: Output::default(),
                readers: start.wait_for_reader.then_some((EXPECTED_READER, 0)).into_iter().collect(),
                writers: HashMap::new(),
                active_at: Instant::now(),
                end: None,
                pid: spawned.as_ref().ok().map(|spawned| spawned.pid),
            }),
            input,
            terminal: start.terminal.and(spawned.as_ref().ok()).map(|it| Arc::downgrade(&it.stdout)),
            is_own,
        });
        if let Some(text) = start.stdin {
            let _ = (command.input.try_send(Some(text.into())), command.input.try_send(None));
        }
        let (running, limit) = (command.clone(), start.timeout_ms.map(Duration::from_millis));
        tokio::spawn(async move {
            match spawned {
                Ok(spawned) => running.run(spawned, inputs, limit).await,
                Err((code, message)) => {
                    running.keep(Stream::Stderr, &message.as_bytes()[..message.len().min(MAX_CHUNK)]).await;
                    running.finish(code, false);
                }
            }
        });
        command
    }

    pub fn end(&self) -> Option<End> {
        self.state.borrow().end
    }

    pub fn has_process(&self) -> bool {
        self.state.borrow().pid.is_some()
    }

    pub async fn ended(&self) -> End {
        let _ = self.state.subscribe().wait_for(|state| state.end.is_some()).await;
        self.end().unwrap_or_default()
    }

    pub async fn exit_code(&self) -> i32 {
        self.ended().await.code.unwrap_or(1)
    }

    pub fn last_output(&self) -> String {
        String::from_utf8_lossy(&self.state.borrow().output.last(LAST_OUTPUT_BYTES)).into_owned()
    }

    pub fn output_end(&self) -> u64 {
        self.state.borrow().output.end()
    }

    pub fn drop_output(&self) {
        self.state.send_modify(|state| state.output.clear());
    }

    /// False if too much is waiting to be read already. A command that has ended takes anything.
    pub fn offer_input(&self, bytes: Bytes) -> bool {
        !matches!(self.input.try_send(Some(bytes)), Err(mpsc::error::TrySendError::Full(_)))
    }

    /// To its whole process group.
    pub fn signal(&self, signal: Signal) {
        if let Some(pid) = self.state.borrow().pid {
            // A terminal's command has no group until it has entered the terminal.
            let _ = kill_process_group(pid, signal).or_else(|_| kill_process(pid, signal));
        }
    }

    pub(super) fn terminal(&self) -> Option<Arc<Reader>> {
        self.terminal.as_ref()?.upgrade()
    }

    /// `None` unless it is an open terminal.
    pub fn idle_for(&self) -> Option<Duration> {
        let is_busy = terminal::is_busy(self.terminal()?.raw());
        Some(if is_busy { Duration::ZERO } else { self.state.borrow().active_at.elapsed() })
    }

    async fn run(&self, spawned: Spawned, inputs: mpsc::Receiver<Option<Bytes>>, limit: Option<Duration>) {
        let Spawned { mut exit_code, stdin, stdout, stderr, .. } = spawned;
        let mut sources = Sources { stdout: Some(&stdout), stderr: stderr.as_ref() };
        let exited = watch::Sender::new(false);
        let exit = async {
            let in_time = timeout(limit.unwrap_or(Duration::MAX), &mut exit_code).await;
            let timed_out = in_time.is_err();
            if timed_out {
                self.terminal().inspect(|it| terminal::signal_foreground(it.raw(), Signal::KILL));
                self.signal(Signal::KILL);
            }
            let code = if let Ok(code) = in_time { code } else { exit_code.await };
            self.state.send_modify(|state| state.pid = None);
            exited.send_replace(true);
            (code.unwrap_or(1), timed_out)
        };
        let ((code, timed_out), ()) = tokio::select! {
            ended = async { tokio::join!(exit, self.collect(&mut sources, exited.subscribe())) } => ended,
            never = self.feed(stdin, inputs) => never,
        };
        self.finish(code, timed_out);
        // A server that it left in the background would die of a closed pipe. A terminal hangs up instead.
        while self.terminal.is_none() && sources.next().await.is_some() {}
    }

    /// Until both streams end. After the exit, only for a moment and for what the kernel already has.
    async fn collect(&self, sources: &mut Sources<'_>, mut exited: watch::Receiver<bool>) {
        let is_late = exited.clone();
        let mut too_late = pin!(async {
            let _ = exited.wait_for(|exited| *exited).await;
            sleep(LATE_OUTPUT).await;
        });
        let mut late_bytes = 0;
        while late_bytes <= 2 * OUTPUT_BYTES {
            let next = tokio::select! {
                biased;
                next = sources.next() => next,
                () = &mut too_late => None,
            };
            let Some((stream, bytes)) = next else { return };
            late_bytes += if *is_late.borrow() { bytes.len() } else { 0 };
            self.keep(stream, &bytes).await;
        }
    }

    async fn keep(&self, stream: Stream, bytes: &[u8]) {
        self.state.send_modify(|state| {
            state.output.push(stream, bytes);
            state.active_at = Instant::now();
            state.trim();
        });
        if self.is_own {
            let _ = match stream {
                Stream::Stdout => echo(tokio::io::stdout(), bytes).await,
                Stream::Stderr => echo(tokio::io::stderr(), bytes).await,
            };
        }
        let mut changes = self.state.subscribe();
        while timeout(READER_PATIENCE, changes.wait_for(|state| !state.output.is_overfull())).await.is_err() {
            self.state.send_modify(|state| {
                let slowest = state.readers.values().copied().min();
                state.readers.retain(|_, needed| Some(*needed) != slowest);
                state.trim();
            });
        }
    }

    async fn feed<T>(&self, stdin: Option<Writer>, mut inputs: mpsc::Receiver<Option<Bytes>>) -> T {
        while let (Some(stdin), Some(input)) = (&stdin, inputs.recv().await) {
            let written = match input {
                Some(bytes) => stdin.write_all(&bytes).await,
                None if self.terminal.is_some() => stdin.write_all(END_OF_TRANSMISSION).await,
                None => break,
            };
            if written.is_err() {
                break;
            }
        }
        drop((stdin, inputs));
        future::pending().await
    }

    fn finish(&self, code: i32, timed_out: bool) {
        self.state.send_modify(|state| {
            state.end = Some(End { code: Some(code), timed_out, output_bytes: state.output.end() });
        });
    }
}

async fn echo(mut ours: impl AsyncWriteExt + Unpin, bytes: &[u8]) -> std::io::Result<()> {
    ours.write_all(bytes).await?;
    ours.flush().await
}

/// Those of a command's streams that have not ended.
struct Sources<'a> {
    stdout: Option<&'a Reader>,
    stderr: Option<&'a Reader>,
}

impl Sources<'_> {
    async fn next(&mut self) -> Option<(Stream, Vec<u8>)> {
        let read = async |source: Option<&Reader>| source?.read(MAX_CHUNK).await;
        loop {
            let (stream, source, bytes) = tokio::select! {
                bytes = read(self.stdout), if self.stdout.is_some() => (Stream::Stdout, &mut self.stdout, bytes),
                bytes = read(self.stderr), if self.stderr.is_some() => (Stream::Stderr, &mut self.stderr, bytes),
                else => return None,
            };
            match bytes {
                Some(bytes) => return Some((stream, bytes)),
                None => *source = None,
            }
        }
    }
}
