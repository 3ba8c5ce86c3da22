//! Joins this program's standard streams to a command in a sandbox.

use std::io::{self, IsTerminal, Write};

use anyhow::Context;
use holdfast_client::{Attachment, CommandInput, CommandUpdate};
use holdfast_protocol::command::{CommandState, TerminalSize};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};
use tokio::{
    io::AsyncReadExt,
    signal::unix::{SignalKind, signal},
};

/// Ctrl-P and Ctrl-Q.
const DETACH: [u8; 2] = [0x10, 0x11];
const END_OF_TRANSMISSION: &[u8] = b"\x04";

/// Every key goes to the sandbox, Ctrl-C included, until this is dropped.
pub struct RawMode(Termios);

impl RawMode {
    /// `None` if standard input is not a terminal.
    pub fn enter() -> Option<Self> {
        let before = tcgetattr(io::stdin()).ok()?;
        let mut raw = before.clone();
        raw.make_raw();
        tcsetattr(io::stdin(), OptionalActions::Now, &raw).ok().map(|()| Self(before))
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        let _ = tcsetattr(io::stdin(), OptionalActions::Now, &self.0);
    }
}

pub fn size() -> Option<TerminalSize> {
    let size = tcgetwinsize(io::stdout()).or_else(|_| tcgetwinsize(io::stdin())).ok()?;
    (size.ws_col > 0).then_some(TerminalSize { cols: size.ws_col, rows: size.ws_row })
}

pub async fn pass_sizes(input: CommandInput) -> anyhow::Result<()> {
    let mut changes = signal(SignalKind::window_change())?;
    loop {
        if let Some(TerminalSize { cols, rows }) = size() {
            let _ = input.resize(cols, rows).await;
        }
        changes.recv().await;
    }
}

/// True if it ended with the keys that detach.
pub async fn pass_input(input: CommandInput, is_terminal: bool) -> anyhow::Result<bool> {
    let (mut stdin, mut buffer, mut held_back) = (tokio::io::stdin(), vec![0; 64 << 10], None);
    let can_detach = is_terminal && io::stdin().is_terminal();
    loop {
        let count = stdin.read(&mut buffer).await.context("cannot read standard input")?;
        let mut bytes = Vec::from_iter(held_back.take().into_iter().chain(buffer[..count].iter().copied()));
        if can_detach && bytes.ends_with(&DETACH) {
            return Ok(true);
        }
        if can_detach && count > 0 {
            held_back = bytes.pop_if(|last| *last == DETACH[0]);
        }
        // If the command has ended, its output says so.
        if input.write(bytes).await.is_err() {
            return Ok(false);
        }
        if count == 0 {
            let _ = if is_terminal { input.write(END_OF_TRANSMISSION).await } else { input.close().await };
            return Ok(false);
        }
    }
}

/// Prints a command's output until its end. Also returns whether all of it was there.
pub async fn follow(mut attachment: Attachment) -> anyhow::Result<(CommandState, bool)> {
    let (mut is_whole, mut is_away) = (true, false);
    loop {
        let update = attachment.next().await?.context("the command's output broke off")?;
        let was_away = std::mem::replace(&mut is_away, matches!(update, CommandUpdate::Reconnecting(_)));
        match update {
            CommandUpdate::Stdout(bytes) => write(io::stdout(), &bytes)?,
            CommandUpdate::Stderr(bytes) => write(io::stderr(), &bytes)?,
            CommandUpdate::Gap(from, to) => {
                is_whole = false;
                say_dropped(to.saturating_sub(from));
            }
            CommandUpdate::Reconnecting(cause) if !was_away && io::stderr().is_terminal() => {
                eprint!("\r\nholdfast: reconnecting: {cause}\r\n");
            }
            CommandUpdate::Ended(command) => return Ok((command, is_whole)),
            _ => {}
        }
    }
}

pub fn say_dropped(bytes: u64) {
    if bytes > 0 {
        eprint!("holdfast: {bytes} bytes of output are no longer kept\r\n");
    }
}

pub fn write(mut to: impl Write, bytes: &[u8]) -> io::Result<()> {
    to.write_all(bytes).and_then(|()| to.flush())
}
