//! Where a sandbox is in its life, and what it has left to remove. All of this is stored.

use holdfast_protocol::{
    Timestamp,
    sandbox::{PauseReason, Restored, SleepMethod},
};
use serde::{Deserialize, Serialize};

use super::{Call, Serial, idle};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "name")]
pub(super) enum Phase {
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
pub(super) enum Rest {
    Paused { reason: PauseReason, method: SleepMethod, since: Timestamp },
    Stopped { reason: PauseReason },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Wake {
    pub step: WakeStep,
    pub failed_calls: u32,
    pub not_before: Option<Timestamp>,
    pub restored: Restored,
    /// Where a failure leads. `None` while it is thought to be running anyway.
    pub back: Option<Rest>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum WakeStep {
    Create,
    Resume,
    Inspect,
    Restart,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Capture {
    pub goal: Goal,
    pub method: SleepMethod,
    /// The name of the snapshot, if the method makes one.
    #[serde(rename = "draft")]
    pub serial: Serial,
    /// What it was before; `None` for running.
    pub back: Option<Rest>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Goal {
    Sleep(PauseReason),
    Migrate,
    /// Take a snapshot, and carry on as before.
    Save,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum AfterDrain {
    Migrate,
    Complete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Leftover {
    /// While one that may be running is left, no other is made.
    Instance {
        serial: Serial,
        frozen: bool,
    },
    /// The processes of the current instance, whose files are kept.
    Processes(Serial),
    Snapshot(Serial),
}

impl Wake {
    pub fn new(step: WakeStep, restored: Restored, back: Option<Rest>) -> Self {
        Self { step, failed_calls: 0, not_before: None, restored, back }
    }
}

impl Leftover {
    pub fn serial(self) -> Serial {
        let (Self::Instance { serial, .. } | Self::Processes(serial) | Self::Snapshot(serial)) = self;
        serial
    }

    pub fn may_be_running(self) -> bool {
        matches!(self, Self::Instance { frozen: false, .. })
    }

    pub fn removal(self) -> Call {
        match self {
            Self::Instance { serial, .. } => Call::Terminate(serial),
            Self::Processes(serial) => Call::Halt(serial),
            Self::Snapshot(serial) => Call::DeleteSnapshot(serial),
        }
    }
}
