//! All that can happen to a sandbox.

use holdfast_machines::sandbox::{FailureKind, Request, Serial};

/// How many more of each may happen.
#[derive(Clone, Copy, Debug, Default, Hash)]
pub struct Budget {
    pub uses: u8,
    pub requests: u8,
    pub faults: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub enum Who {
    Controller,
    Sweeper,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    TakeHold,
    ReadState,
    WorkAndLeave,
    Ask(Request),
    Lock(Who),
    Advance(Who),
    /// The owner finds that it does not run.
    Probe,
    /// The sweeper has listed this and found it in no row.
    MarkLeak(Serial),
    RemoveLeak,
    RedisSettles,
    /// Its holder is frozen, and will go on from where it was, however much later.
    LockRunsOut,
    Crash(Who),
    CallFails {
        who: Who,
        kind: FailureKind,
        took_effect: bool,
    },
    RedisEmptied,
    ProcessesDie,
}

impl Action {
    pub fn is_fault(self) -> bool {
        use Action::*;
        matches!(self, LockRunsOut | Crash(_) | CallFails { .. } | RedisEmptied | ProcessesDie)
    }
}
