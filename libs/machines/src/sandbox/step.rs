//! What a driver is told to do next, and what it reports back.

use holdfast_protocol::{
    Change, ErrorCode, Refusal, SessionId, Timestamp,
    sandbox::{SandboxExit, SandboxStatus},
    task::{Answer, SettledBy},
};

use super::{Endpoints, Sandbox, Serial};
use crate::task;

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
    /// It has died.
    pub exit: Option<SandboxExit>,
}

impl Transition {
    /// What it means for a task that runs in the sandbox.
    pub fn task_inputs(&self, before: &Sandbox) -> Vec<task::Input> {
        let (after, withdrawn) = (&self.sandbox, Answer::none(SettledBy::Withdrawn));
        let has_come_to_rest = after.status() != before.status()
            && (after.running().is_some() || after.status() == SandboxStatus::Stopped);
        let inputs = [
            (after.is_paused_on_request() && !before.is_paused_on_request(), task::Input::Pause),
            (has_come_to_rest, task::Input::Resume),
            (self.ends_commands(before), task::Input::Answer(withdrawn)),
        ];
        inputs.into_iter().filter_map(|(applies, input)| applies.then_some(input)).collect()
    }

    /// Whether it sets a resting sandbox going, which its tenant's limits must allow.
    pub fn wakes(&self, before: &Sandbox) -> bool {
        use SandboxStatus::{Migrating, Starting, Waking};
        !before.may_run() && matches!(self.sandbox.status(), Starting | Waking | Migrating)
    }

    /// Answers the oldest request, and leaves the sandbox as it is.
    pub fn refusing(sandbox: &Sandbox, refusal: Refusal) -> Self {
        Self { sandbox: sandbox.clone(), answer: Some(Err(refusal)), exit: None }
    }

    /// Whether the commands that ran in `before` are gone.
    pub fn ends_commands(&self, before: &Sandbox) -> bool {
        self.exit.is_some() || self.sandbox.instance != before.instance || self.sandbox.has_no_processes()
    }

    /// What the session's log should say of it, coming from `before`.
    pub fn change(&self, before: &Sandbox, session: SessionId) -> Option<Change> {
        let (before, after) = (before.describe(session), self.sandbox.describe(session));
        match &self.answer {
            _ if (before.status, before.pause_reason) != (after.status, after.pause_reason) => {
                Some(after.into())
            }
            // A wake that a link asked for has no other way to be refused.
            Some(Err(refusal))
                if matches!(
                    refusal.code,
                    ErrorCode::ResumeRefused
                        | ErrorCode::Unavailable
                        | ErrorCode::QuotaExceeded
                        | ErrorCode::TenantSuspended
                ) =>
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
    /// Freezes it and leaves it so, if [`Policy::snapshot_freezes`](super::Policy::snapshot_freezes).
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
    Exited(SandboxExit),
    /// It has ended, and the provider has only older files of it to start it on.
    Reverted,
    Failed(FailureKind, String),
}

/// What a failed call says about the sandbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FailureKind {
    /// Final: the provider looked.
    NotFound,
    /// It says nothing about this sandbox, and the call may even have worked.
    Temporary,
    Permanent,
}
