//! The life of a sandbox: sleep, wake, expiry and recovery.
//!
//! A driver repeats two things: it asks [`Sandbox::next_step`], and if that names a [`Call`], it makes the
//! call and gives the outcome to [`Sandbox::after`]. Every new state is stored before the next step, and
//! every call is safe to repeat. So the stored phase is the intent, and recovery from a crash is nothing
//! but asking for the next step again.
//!
//! A call may still be made late, by a driver that was frozen. That is why an instance or snapshot is
//! removed only once a stored state has given it up for good, and why no name is used twice.

mod builder;
mod decide;
mod endpoint;
pub mod idle;
mod outcome;
mod phase;
mod step;
#[cfg(test)]
mod tests;

use std::time::Duration;

use holdfast_protocol::{
    Name, SessionId, Timestamp,
    sandbox::{ChangeCause, PauseReason, Restored, SandboxState, SandboxStatus, SleepMethod},
};
use serde::{Deserialize, Serialize};

use self::phase::{AfterDrain, Capture, Goal, Leftover, Phase, Rest, Wake, WakeStep};
pub use self::{
    endpoint::{Edge, EdgeToken, Endpoint, Endpoints},
    step::{Call, FailureKind, Outcome, Step, Transition},
};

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
    /// How often in a row it is started again after dying.
    pub max_restarts: u32,
    pub retry_after: Duration,
    /// Whether a resume needs the operator's consent.
    pub gated: bool,
    /// Whether a first start that is tried again does too.
    pub gates_first_start: bool,
}

impl Policy {
    /// For a sandbox with these stored holds. One whose task waits does not sleep by `filesystem`, if it has another way.
    #[must_use]
    pub fn for_holds(mut self, stored: &[(String, Timestamp)], now: Timestamp) -> Self {
        let keeps_memory = |method: &SleepMethod| *method != SleepMethod::Filesystem;
        self.idle.sleep_keeps_memory = self.methods.iter().any(keeps_memory);
        if self.idle.sleep_keeps_memory && crate::holds::keeps_memory(stored, now).is_some() {
            self.methods.retain(keeps_memory);
        }
        self
    }
}

/// All that a step depends on, beside the state. Read it after the state was written.
#[derive(Clone, Debug)]
pub struct Facts {
    pub now: Timestamp,
    /// The oldest that has no answer yet.
    pub request: Option<Request>,
    /// Of that request. One from an earlier release has none.
    pub origin: Option<Origin>,
    pub usage: idle::Usage,
    /// The driver is the sweeper, and has found that no controller owns the sandbox.
    pub orphaned: bool,
}

/// What set off a change, and who.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Origin {
    pub cause: ChangeCause,
    pub by: Option<Name>,
}

impl Origin {
    pub fn by(cause: ChangeCause, user: &Name) -> Self {
        Self { cause, by: Some(user.clone()) }
    }
}

impl From<ChangeCause> for Origin {
    fn from(cause: ChangeCause) -> Self {
        Self { cause, by: None }
    }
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
    /// Of the change that is under way, or of the last.
    #[serde(default)]
    origin: Option<Origin>,
    /// How often it has died in a row, and when it last did.
    #[serde(default)]
    deaths: Option<(u32, Timestamp)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Run {
    pub endpoints: Endpoints,
    pub since: Timestamp,
    pub expires_at: Option<Timestamp>,
    restored: Restored,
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
            origin: None,
            deaths: None,
        }
    }

    pub fn created_by(user: &Name) -> Self {
        Self { origin: Some(Origin::by(ChangeCause::Created, user)), ..Self::new() }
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

    /// Where it was last reached, even if it is falling asleep or has.
    pub fn last_endpoints(&self) -> Option<&Endpoints> {
        self.run.as_ref().map(|run| &run.endpoints)
    }

    /// Whether connections to the run that began at `since` may still work. A sleep may yet be called off.
    pub fn may_be_in_run(&self, since: Timestamp) -> bool {
        self.may_run() && self.run.as_ref().is_some_and(|run| run.since == since)
    }

    /// Whether its processes may be at work, as they also are while it starts or falls asleep.
    pub fn may_run(&self) -> bool {
        !matches!(self.phase, Phase::Resting { .. })
    }

    pub fn has_run(&self) -> bool {
        self.run.is_some()
    }

    /// From the moment that a `pause` is taken on, and not only once it is asleep.
    pub fn is_paused_on_request(&self) -> bool {
        matches!(
            self.phase,
            Phase::Capturing(Capture { goal: Goal::Sleep(PauseReason::Requested), .. })
                | Phase::Releasing { then: Some(Rest::Paused { reason: PauseReason::Requested, .. }), .. }
                | Phase::Resting { rest: Rest::Paused { reason: PauseReason::Requested, .. } }
        )
    }

    /// Its session is over, and so is it.
    pub fn has_ended(&self) -> bool {
        self.phase == Phase::Resting { rest: Rest::Stopped { reason: PauseReason::SessionEnded } }
    }

    /// Whether no process of it is left, not even asleep.
    pub fn has_no_processes(&self) -> bool {
        self.instance.is_none() || self.status() == SandboxStatus::Stopped
    }

    pub fn instance(&self) -> Option<Serial> {
        self.instance
    }

    /// Whether the next step depends on [`Facts::usage`], which costs a call to Redis.
    pub fn needs_usage(&self) -> bool {
        matches!(self.phase, Phase::Running | Phase::Confirming { .. } | Phase::Draining { .. })
    }

    /// Whether an instance or snapshot is still this sandbox's to use or to remove.
    pub fn accounts_for(&self, serial: Serial) -> bool {
        [self.instance, self.snapshot].contains(&Some(serial))
            || matches!(self.phase, Phase::Capturing(capture) if capture.serial == serial)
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
            cause: self.origin.as_ref().map(|origin| origin.cause),
            by: self.origin.as_ref().and_then(|origin| origin.by.clone()),
        }
    }
}

impl Default for Sandbox {
    fn default() -> Self {
        Self::new()
    }
}
