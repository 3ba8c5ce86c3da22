//! What the services and a sandbox's guest say to each other, over HTTP/1.1.
//!
//! A guest lives as long as its sandbox's memory, so it may be older than the service that calls it. Fields may be
//! added, with a default, and none may change. A guest is not trusted: callers bound and check all that it sends.

pub mod agent;
pub mod files;
pub mod firewall;
mod frame;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::frame::{Codec, Frame, MAX_CHUNK, Stream};

/// The guest's port among a sandbox's, and its number where the sandbox has a network of its own.
pub const PORT_NAME: &str = "holdfast-guest";
pub const PORT: u16 = 49982;
/// Where a provider puts the guest in a sandbox that has a root folder of its own.
pub const PATH: &str = "/.holdfast/guest";
/// The `Upgrade` header of an attachment or a tunnel.
pub const UPGRADE: &str = "holdfast-guest";
/// The id under which the template's own command's output is read.
pub const MAIN: &str = "main";
/// How much of each command's output is kept.
pub const OUTPUT_BYTES: usize = 1 << 20;
/// What the guest writes to its own output as it starts. An engine's log has the output of all its starts.
pub const STARTED_LINE: &str = "holdfast: the sandbox starts\n";
/// What it writes last if the kernel killed the template's command, which Podman does not always notice.
pub const OUT_OF_MEMORY_LINE: &str = "holdfast: the sandbox ran out of memory\n";
/// The longest that a [`Question`] waits.
pub const LONGEST_WAIT_SECONDS: u64 = 20;

/// The guest's settings. It passes none of them on, and takes an empty one as not set.
pub mod variables {
    pub const PORT: &str = "PORT_HOLDFAST_GUEST";
    /// What callers send as `Authorization`.
    pub const KEY: &str = "HOLDFAST_GUEST_KEY";
    /// The template's command waits for a [`Setup`](super::Setup).
    pub const AWAITS_SETUP: &str = "HOLDFAST_GUEST_AWAITS_SETUP";
    /// The sandbox shares its machine. The guest writes a [`Failure`](super::Failure) to this file as it ends.
    pub const EXIT_FILE: &str = "HOLDFAST_GUEST_EXIT_FILE";

    pub const ALL: [&str; 4] = [PORT, KEY, AWAITS_SETUP, EXIT_FILE];
}

/// The command line that runs `command`, which may be empty, under the guest at `path`.
pub fn command_line(path: &str, command: &[String]) -> Vec<String> {
    [path, "run"].map(String::from).into_iter().chain(command.iter().cloned()).collect()
}

/// `PUT /commands/{id}`. A repeat of an id starts nothing.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Start {
    /// It is refused by a guest that has started since, and so may have forgotten the id.
    pub boot: String,
    /// Empty for the user's shell.
    pub args: Vec<String>,
    pub cwd: Option<String>,
    pub env: BTreeMap<String, String>,
    pub terminal: Option<Size>,
    /// All of its input. `None` leaves the input open.
    pub stdin: Option<String>,
    pub timeout_ms: Option<u64>,
    /// Keep all output for a reader that is about to attach.
    pub wait_for_reader: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Size {
    pub cols: u16,
    pub rows: u16,
}

/// `POST /status`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Question {
    pub commands: Vec<String>,
    /// Those of `commands` that must not start any more, if they have not yet.
    pub overdue: Vec<String>,
    /// Wait until one of `commands` has ended, or the version is another than this.
    pub wait_after: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// Drawn anew each time that the guest starts.
    pub boot: String,
    /// Rises whenever a command starts or ends.
    pub version: u64,
    pub awaits_setup: bool,
    /// Of the commands that were asked about.
    pub ended: BTreeMap<String, End>,
    /// For how many milliseconds each of those that is a terminal has been idle.
    pub idle_ms: BTreeMap<String, u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct End {
    /// As a shell gives it, so 128 and the number of a fatal signal. `None` if it never started.
    pub code: Option<i32>,
    pub timed_out: bool,
    pub output_bytes: u64,
}

/// The query of `GET /commands/{id}/attach`, which upgrades to [`Frame`]s, and of `…/output`, which gives those so far.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Attach {
    pub offset: Option<u64>,
    /// Whose count of bytes [`Frame::Input`] continues.
    pub writer: String,
}

/// `POST /commands/{id}/signal`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Signal {
    pub number: i32,
}

/// `POST /setup`. It answers with an `Option<Failure>` once it is over, and a repeat joins the first.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Setup {
    pub env: BTreeMap<String, String>,
    pub repo: Option<Repo>,
    pub setup: Option<String>,
    pub on_start: Option<String>,
    /// For each step.
    pub timeout_ms: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Repo {
    pub url: String,
    pub reference: Option<String>,
    pub credential: Option<Credential>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Credential {
    /// The only scheme, host and port that git may send it to.
    pub origin: String,
    pub username: String,
    pub password: String,
}

/// How a step of the set-up, or the template's command, ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub step: Step,
    pub code: i32,
    /// The end of it.
    pub output: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Repo,
    Setup,
    OnStart,
    Command,
}

/// The body of every answer that is not a success.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Refusal {
    pub kind: RefusalKind,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RefusalKind {
    NotFound,
    Invalid,
    /// A path leads out of the workspace, or the sandbox's user lacks the right.
    Forbidden,
    /// A file is in the way, or is of another type.
    Conflict,
    DiskFull,
    /// The guest has started again since the caller looked.
    Rebooted,
    #[serde(other)]
    Failed,
}

impl RefusalKind {
    pub fn because(self, message: impl Into<String>) -> Refusal {
        Refusal { kind: self, message: message.into() }
    }
}
