//! The life of a sandbox: sleep, wake, expiry and recovery.
//!
//! A driver repeats two things: it asks [`Sandbox::next_step`], and if that names a [`Call`], it makes the
//! call and gives the outcome to [`Sandbox::after`]. Every new state is stored before the next step, and
//! every call is safe to repeat. So the stored phase is the intent, and recovery from a crash is nothing
//! but asking for the next step again.
//!
//! A call may still be made late, by a driver that was frozen. That is why an instance or snapshot is
//! removed only once a stored state has given it up for good, and why no name is used twice.

mod decide;
mod endpoint;
pub mod idle;
mod outcome;
#[cfg(test)]
mod tests;
mod turn;

use std::time::Duration;

use holdfast_protocol::{
    Change, ErrorCode, Refusal, SessionId, Timestamp,
    sandbox::{PauseReason, Restored, SandboxState, SandboxStatus, SleepMethod},
};
use serde::{Deserialize, Serialize};

pub use self::endpoint::{Edge, Endpoint, Endpoints, Pass};

/// Numbers a session's instances and snapshots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Serial(u32);

impl Serial {
    /// What the provider knows it by.
    pub fn name(self, session: SessionId) -> String {
        format!("{:032x}-{}", session.as_u128(), self.0)
    }

    pub fn parse_name(name: &str) -> Option<(SessionId, Self)> {
        let (session, serial) = name.split_once('-')?;
        let parsed =
            (SessionId::from_u128(u128::from_str_radix(session, 16).ok()?), Self(serial.parse().ok()?));
        (parsed.1.name(parsed.0) == name).then_some(parsed)
    }
}

#[derive(Clone, Debug)]
pub struct Policy {
    /// Those that both the template and the provider allow, best first.
    pub methods: Vec<SleepMethod>,
    pub idle: idle::Policy,
    /// How long a frozen sandbox may keep its memory. `None` if freezing frees it.
    pub free_after: Option<Duration>,
    /// The longest that it may run without a break.
    pub lifetime: Option<Duration>,
    pub expiry_lead: Duration,
    /// Whether a pause starts the provider's limit on a run again, so that expiry need not cost the memory.
    pub pause_renews: bool,
    /// Whether [`Call::Snapshot`] leaves the sandbox frozen.
    pub snapshot_freezes: bool,
    /// The longest that a migration or a completion waits for work in progress.
    pub drain: Duration,
    pub max_failures: u32,
    pub retry_after: Duration,
    /// Whether a resume needs the operator's consent.
    pub gated: bool,
}

/// All that a step depends on, beside the state. Read it after the state was written.
#[derive(Clone, Debug)]
pub struct Facts {
    pub now: Timestamp,
    /// The oldest that has no answer yet.
    pub request: Option<Request>,
    pub usage: idle::Usage,
    /// The driver is the sweeper, and has found that no controller owns the sandbox.
    pub orphaned: bool,
}

/// Requests are stored, and answered in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Somebody wants to use it. Unlike `Resume`, this does not start a stopped sandbox.
    Wake,
    Resume,
    Pause,
    Snapshot,
    /// New processes on the same files. The only way to a blank sandbox once one has run.
    Restart,
    /// It may not be as its row says.
    Check,
    Complete,
    Delete,
    /// Its session has ended.
    End,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Sandbox {
    phase: Phase,
    instance: Option<Serial>,
    /// The last good filesystem snapshot.
    snapshot: Option<Serial>,
    /// Given up, and not yet known to be gone.
    leftovers: Vec<Leftover>,
    last_serial: Serial,
    /// Where it was last reached, and since when. `None` until it has run.
    run: Option<Run>,
    /// Automatic sleeps and migrations that have failed in a row.
    failures: u32,
    sleep_not_before: Option<Timestamp>,
    tidy_not_before: Option<Timestamp>,
    /// When the provider drops the last memory snapshot.
    #[serde(default)]
    memory_until: Option<Timestamp>,
    /// The oldest request began what is under way, and is answered when that ends.
    serving: bool,
    /// The instance was lost after the snapshot was taken.
    snapshot_is_behind: bool,
    error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Run {
    pub endpoints: Endpoints,
    pub since: Timestamp,
    pub expires_at: Option<Timestamp>,
    restored: Restored,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "name")]
enum Phase {
    Waking(Wake),
    Running,
    /// `pausing` is stored, and the holds are read once more. Ingress takes its hold and then reads the
    /// state, so one of the two must see the other.
    Confirming {
        cause: idle::Cause,
    },
    Draining {
        then: AfterDrain,
        until: Timestamp,
    },
    Capturing(Capture),
    /// Ending the instance. With no `then`, a new one follows.
    Releasing {
        then: Option<Rest>,
        keep_files: bool,
    },
    Resting {
        rest: Rest,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Rest {
    Paused { reason: PauseReason, method: SleepMethod, since: Timestamp },
    Stopped { reason: PauseReason },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Wake {
    step: WakeStep,
    failed_calls: u32,
    not_before: Option<Timestamp>,
    restored: Restored,
    /// Where a failure leads. `None` while it is thought to be running anyway.
    back: Option<Rest>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum WakeStep {
    Create,
    Resume,
    Inspect,
    Restart,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Capture {
    goal: Goal,
    method: SleepMethod,
    /// The name of the snapshot, if the method makes one.
    draft: Serial,
    /// What it was before; `None` for running.
    back: Option<Rest>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Goal {
    Sleep(PauseReason),
    Migrate,
    /// Take a snapshot, and carry on as before.
    Save,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum AfterDrain {
    Migrate,
    Complete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Leftover {
    /// While one that may be running is left, no other is made.
    Instance {
        serial: Serial,
        frozen: bool,
    },
    /// The processes of the current instance, whose files are kept.
    Processes(Serial),
    Snapshot(Serial),
}

#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub enum Step {
    /// Nothing to do until then, or until a request comes.
    Wait(Option<Timestamp>),
    Store(Box<Transition>),
    Call(Call),
}

/// A new state, and the answer to the oldest request if that is now settled. Store both or neither.
#[derive(Clone, Debug, PartialEq)]
pub struct Transition {
    pub sandbox: Sandbox,
    pub answer: Option<Result<(), Refusal>>,
}

impl Transition {
    /// What the session's log should say of it, coming from `before`.
    pub fn change(&self, before: &Sandbox, session: SessionId) -> Option<Change> {
        let (before, after) = (before.describe(session), self.sandbox.describe(session));
        match &self.answer {
            _ if (before.status, before.pause_reason) != (after.status, after.pause_reason) => {
                Some(after.into())
            }
            // A wake that a link asked for has no other way to be refused.
            Some(Err(refusal))
                if matches!(refusal.code, ErrorCode::ResumeRefused | ErrorCode::Unavailable) =>
            {
                Some(Change::SandboxResumeRefused(refusal.clone()))
            }
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Call {
    AskGate,
    Create {
        instance: Serial,
        from: Option<Serial>,
    },
    Inspect(Serial),
    Resume(Serial),
    Restart(Serial),
    Checkpoint(Serial),
    Freeze(Serial),
    /// Freezes it and leaves it so, if [`Policy::snapshot_freezes`].
    Snapshot {
        instance: Serial,
        snapshot: Serial,
    },
    Halt(Serial),
    Terminate(Serial),
    DeleteSnapshot(Serial),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    Done,
    /// A checkpoint is done, and the provider will drop it then.
    KeptUntil(Timestamp),
    /// With the moment at which the provider will end this run, if it has a limit.
    Running(Endpoints, Option<Timestamp>),
    /// Frozen or checkpointed.
    Asleep,
    Exited,
    /// It has ended, and the provider has only older files of it to start it on.
    Reverted,
    Failed(Fault, String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fault {
    /// Final: the provider looked.
    NotFound,
    /// It says nothing about this sandbox, and the call may even have worked.
    Passing,
    Lasting,
}

impl Sandbox {
    /// About to start for the first time.
    pub fn new() -> Self {
        let back = Some(Rest::Stopped { reason: PauseReason::StartFailed });
        Self {
            phase: Phase::Waking(Wake::new(WakeStep::Create, Restored::Nothing, back)),
            instance: Some(Serial(1)),
            snapshot: None,
            leftovers: Vec::new(),
            last_serial: Serial(1),
            run: None,
            failures: 0,
            sleep_not_before: None,
            tidy_not_before: None,
            memory_until: None,
            serving: false,
            snapshot_is_behind: false,
            error: None,
        }
    }

    pub fn status(&self) -> SandboxStatus {
        use SandboxStatus::*;
        match self.phase {
            Phase::Waking(_) if self.run.is_none() => Starting,
            Phase::Waking(_) => Waking,
            Phase::Running => Running,
            Phase::Confirming { .. }
            | Phase::Capturing(Capture { goal: Goal::Sleep(_), .. })
            | Phase::Releasing { then: Some(Rest::Paused { .. }), .. } => Pausing,
            Phase::Draining { then: AfterDrain::Migrate, .. }
            | Phase::Capturing(Capture { goal: Goal::Migrate, .. })
            | Phase::Releasing { then: None, .. } => Migrating,
            Phase::Capturing(Capture { goal: Goal::Save, .. }) => Snapshotting,
            Phase::Draining { then: AfterDrain::Complete, .. }
            | Phase::Releasing { then: Some(Rest::Stopped { .. }), .. } => Stopping,
            Phase::Resting { rest: Rest::Paused { .. } } => Paused,
            Phase::Resting { rest: Rest::Stopped { .. } } => Stopped,
        }
    }

    /// `None` unless it is running.
    pub fn running(&self) -> Option<&Run> {
        self.run.as_ref().filter(|_| self.phase == Phase::Running)
    }

    /// Its session is over, and so is it.
    pub fn has_ended(&self) -> bool {
        self.phase == Phase::Resting { rest: Rest::Stopped { reason: PauseReason::SessionEnded } }
    }

    pub fn instance(&self) -> Option<Serial> {
        self.instance
    }

    /// Whether the next step depends on [`Facts::usage`], which costs a call to Redis.
    pub fn heeds_usage(&self) -> bool {
        matches!(self.phase, Phase::Running | Phase::Confirming { .. } | Phase::Draining { .. })
    }

    /// Whether an instance or snapshot is still this sandbox's to use or to remove.
    pub fn accounts_for(&self, serial: Serial) -> bool {
        [self.instance, self.snapshot].contains(&Some(serial))
            || matches!(self.phase, Phase::Capturing(capture) if capture.draft == serial)
            || self.leftovers.iter().any(|leftover| leftover.serial() == serial)
    }

    pub fn describe(&self, session: SessionId) -> SandboxState {
        let (pause_reason, method) = match self.phase {
            Phase::Resting { rest: Rest::Paused { reason, method, .. } } => (Some(reason), Some(method)),
            Phase::Resting { rest: Rest::Stopped { reason } } => (Some(reason), None),
            _ => (None, None),
        };
        let unterminated =
            self.leftovers.iter().find(|leftover| matches!(leftover, Leftover::Instance { .. }));
        SandboxState {
            status: self.status(),
            pause_reason,
            method,
            restored: self.running().map(|run| run.restored),
            sandbox_id: self
                .instance
                .or(unterminated.map(|it| it.serial()))
                .map(|serial| serial.name(session)),
            snapshot_id: self.snapshot.map(|serial| serial.name(session)),
            error: self.error.clone(),
        }
    }
}

impl Default for Sandbox {
    fn default() -> Self {
        Self::new()
    }
}

impl Wake {
    fn new(step: WakeStep, restored: Restored, back: Option<Rest>) -> Self {
        Self { step, failed_calls: 0, not_before: None, restored, back }
    }
}

impl Leftover {
    fn serial(self) -> Serial {
        let (Self::Instance { serial, .. } | Self::Processes(serial) | Self::Snapshot(serial)) = self;
        serial
    }

    fn may_be_running(self) -> bool {
        matches!(self, Self::Instance { frozen: false, .. })
    }

    fn removal(self) -> Call {
        match self {
            Self::Instance { serial, .. } => Call::Terminate(serial),
            Self::Processes(serial) => Call::Halt(serial),
            Self::Snapshot(serial) => Call::DeleteSnapshot(serial),
        }
    }
}
