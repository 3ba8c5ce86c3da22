//! Commands and terminals in a sandbox.

use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::{CommandId, EventId, Name, Refusal, Timestamp, named_enum};

/// How much input a client of a command's WebSocket should send ahead of the last `input_taken`.
pub const INPUT_WINDOW: usize = 256 << 10;
/// How often a gateway sends `ping` on that socket.
pub const PING_EVERY: Duration = Duration::from_secs(15);
/// The first byte of each binary frame from a gateway. A terminal has only the first.
pub const STDOUT: u8 = 1;
pub const STDERR: u8 = 2;

named_enum! {
    CommandStatus {
        Running = "running",
        Exited = "exited",
        /// The sandbox's processes were ended under it, or it never started.
        Lost = "lost",
    }
}

named_enum! {
    /// How `stdout` and `stderr` are written in JSON.
    Encoding {
        /// What is not UTF-8 becomes U+FFFD.
        Text = "text",
        Base64 = "base64",
    }
}

named_enum! {
    Signal {
        Hangup = "HUP",
        Interrupt = "INT",
        Quit = "QUIT",
        Kill = "KILL",
        User1 = "USR1",
        User2 = "USR2",
        Terminate = "TERM",
        Continue = "CONT",
        Stop = "STOP",
    }
}

impl Signal {
    /// On Linux.
    pub const fn number(self) -> i32 {
        match self {
            Self::Hangup => 1,
            Self::Interrupt => 2,
            Self::Quit => 3,
            Self::Kill => 9,
            Self::User1 => 10,
            Self::User2 => 12,
            Self::Terminate => 15,
            Self::Continue => 18,
            Self::Stop => 19,
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NewCommand {
    /// Text for `/bin/sh`. A terminal with neither this nor `args` runs a shell, in the background.
    pub run: Option<String>,
    /// In place of `run`: a program and its arguments, which need no shell.
    pub args: Vec<String>,
    /// By default the workspace, to which it may be relative.
    pub cwd: Option<String>,
    pub env: BTreeMap<String, String>,
    /// When to kill it: such as `"30s"`, or a number of seconds. By default an hour, or never in the background.
    #[serde(serialize_with = "humantime_serde::serialize", deserialize_with = "text_or_seconds")]
    #[schemars(with = "Option<Period>")]
    pub timeout: Option<Duration>,
    /// Answer at once, and not at its end.
    pub background: bool,
    /// Run it on a terminal.
    pub tty: bool,
    /// Of the terminal. By default 80 by 24.
    pub size: Option<TerminalSize>,
    /// All of its input. Without it, input is open in the background or on a terminal, and otherwise empty.
    pub stdin: Option<String>,
    /// Whether it keeps the sandbox awake. By default it does.
    pub hold: Option<bool>,
    /// Lose no output before the first WebSocket attaches, if that is within 30 s.
    pub wait_for_reader: bool,
    /// By default `text`.
    pub encoding: Option<Encoding>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = r#"expected a duration such as "30s", or a number of seconds"#)]
enum Period {
    Text(
        #[serde(with = "humantime_serde")]
        #[schemars(with = "String")]
        Duration,
    ),
    Seconds(f64),
}

fn text_or_seconds<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
    let duration = |period| match period {
        Period::Text(duration) => Ok(duration),
        Period::Seconds(seconds) => Duration::try_from_secs_f64(seconds).map_err(de::Error::custom),
    };
    Option::<Period>::deserialize(from)?.map(duration).transpose()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TerminalSize {
    pub cols: u16,
    pub rows: u16,
}

/// The `data` of every `command.*` event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CommandState {
    pub id: CommandId,
    pub status: CommandStatus,
    /// Once it has exited. A fatal signal gives 128 and its number.
    pub exit_code: Option<i32>,
    /// It was killed at its `timeout`.
    pub timed_out: bool,
    /// The first 1,024 bytes of its text, without the session's secrets.
    pub run: String,
    pub tty: bool,
    pub hold: bool,
    pub by: Name,
    pub started_at: Timestamp,
    pub ended_at: Option<Timestamp>,
    /// Of both streams together, once it has exited.
    pub output_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Command {
    #[serde(flatten)]
    pub state: CommandState,
    pub stdout: String,
    pub stderr: String,
    /// How many bytes between the offset that was asked for and this output have fallen out of its buffer.
    pub dropped_bytes: u64,
    /// Where the next read goes on.
    pub next_offset: u64,
    /// The sandbox has none of its output any more.
    pub output_lost: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct OutputQuery {
    /// Counts the bytes of both streams together. By default 0.
    pub offset: Option<u64>,
    /// By default `text`.
    pub encoding: Option<Encoding>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct CommandQuery {
    /// The `next` of the page before.
    pub after: Option<CommandId>,
    /// 1 to 1000; by default 100.
    pub limit: Option<u32>,
    pub status: Option<CommandStatus>,
}

/// Newest first.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct CommandPage {
    pub commands: Vec<CommandState>,
    pub next: Option<CommandId>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSignal {
    pub signal: Signal,
}

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct AttachQuery {
    /// The first byte of output to send. By default 0, and for a terminal its recent screen.
    pub offset: Option<u64>,
    /// A name of the client's choice. Input that it sends again under that name is not doubled.
    pub writer: Option<EventId>,
    /// How many bytes of that writer's input came before the first on this socket.
    pub input_offset: Option<u64>,
    /// Leave a sleeping sandbox asleep until there is input. For a client that reconnects by itself.
    #[serde(default)]
    pub passive: bool,
    /// In place of the `Authorization` header.
    pub ticket: Option<String>,
}

/// The text frames of a gateway. Output comes in binary frames, after a byte: 1 for stdout, 2 for stderr.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum CommandServerFrame {
    /// Output goes on from this byte. It comes first, and again after each wake.
    Attached {
        offset: u64,
    },
    /// These bytes have fallen out of the buffer. Output goes on from `to`.
    Gap {
        from: u64,
        to: u64,
    },
    /// Input up to this byte will reach the command, and need not be sent again.
    InputTaken {
        offset: u64,
    },
    /// The socket stays open, and input wakes the sandbox.
    Asleep,
    /// The last frame, after all output.
    Ended {
        command: CommandState,
    },
    Error(Refusal),
    Ping,
    /// Never sent: what a client reads for a frame that is newer than itself.
    #[serde(other)]
    Other,
}

/// The text frames of a client. A binary frame is input.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
pub enum CommandClientFrame {
    Input {
        data: String,
    },
    /// Closes the command's input. On a terminal it is Ctrl-D.
    Eof,
    Resize {
        cols: u16,
        rows: u16,
    },
    Signal {
        signal: Signal,
    },
}
