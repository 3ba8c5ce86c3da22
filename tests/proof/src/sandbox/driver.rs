//! A driver, cut at each point where the real one waits for Postgres, Redis or the provider.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use holdfast_machines::{
    holds::{HoldsReading, PROXY},
    sandbox::{Call, Facts, Outcome, Request, Sandbox, Step, Transition, idle::Usage},
};

use super::{Site, User, Who};

/// A row, as one read gave it.
#[derive(Clone, Debug, Hash)]
pub struct Seen {
    sandbox: Sandbox,
    request: Option<Request>,
}

#[derive(Clone, Debug, Default, Hash)]
pub enum Driver {
    #[default]
    Idle,
    ReadingRow,
    ReadingHolds(Seen),
    Calling(Seen, Call),
    Storing {
        sandbox: Sandbox,
        answers: bool,
    },
}

impl Driver {
    fn storing(Transition { sandbox, answer, .. }: Transition) -> Self {
        Self::Storing { sandbox, answers: answer.is_some() }
    }
}

impl Site<'_> {
    fn facts(&self, who: Who, request: Option<Request>) -> Facts {
        let holds_reading = match self.user {
            _ if self.redis_is_empty => HoldsReading::Unsure,
            User::Away => {
                let quiet_for = (self.now - self.used_at).to_std().unwrap_or_default();
                HoldsReading::Seen { holds: BTreeSet::new(), quiet_for }
            }
            User::Holding | User::Working { .. } => HoldsReading::held(PROXY),
        };
        let usage = Usage { holds_reading, stored: Vec::new() };
        Facts { now: self.now, request, origin: None, usage, orphaned: who == Who::Sweeper }
    }

    /// As the real one, it takes the lock only if a look without it finds something to do.
    pub(super) fn has_work(&self, who: Who) -> bool {
        let facts = self.facts(who, self.requests.front().copied());
        !matches!(self.sandbox.next_step(&facts, &self.rules.policy), Step::Wait(_))
    }

    pub(super) fn lock(&mut self, who: Who) {
        (self.has_epoch, self.is_locked) = (Some(who), true);
        self.drivers[who as usize] = self.read_row(who);
    }

    pub(super) fn advance(&mut self, who: Who) -> Result<()> {
        let is_current = self.has_epoch == Some(who);
        self.drivers[who as usize] = match std::mem::take(&mut self.drivers[who as usize]) {
            Driver::Idle => Driver::Idle,
            Driver::ReadingRow if is_current => self.read_row(who),
            Driver::ReadingHolds(seen) => self.decide(who, seen),
            Driver::Calling(seen, call) => {
                let outcome = self.call(who, call)?;
                self.conclude(who, &seen, call, outcome)
            }
            Driver::Storing { sandbox, answers } if is_current || !self.rules.checks_epoch => {
                self.sandbox = sandbox;
                ensure!(!answers || self.requests.pop_front().is_some(), "an answer to no request");
                Driver::ReadingRow
            }
            Driver::ReadingRow | Driver::Storing { .. } => {
                self.ask(Request::Check);
                Driver::Idle
            }
        };
        Ok(())
    }

    fn read_row(&mut self, who: Who) -> Driver {
        let seen = Seen { sandbox: self.sandbox.clone(), request: self.requests.front().copied() };
        if seen.sandbox.needs_usage() { Driver::ReadingHolds(seen) } else { self.decide(who, seen) }
    }

    fn decide(&mut self, who: Who, seen: Seen) -> Driver {
        match seen.sandbox.next_step(&self.facts(who, seen.request), &self.rules.policy) {
            Step::Store(transition) => Driver::storing(*transition),
            Step::Call(call) => Driver::Calling(seen, call),
            Step::Wait(_) => {
                if self.has_epoch == Some(who) {
                    (self.has_epoch, self.is_locked) = (None, false);
                }
                Driver::Idle
            }
        }
    }

    pub(super) fn call(&mut self, who: Who, call: Call) -> Result<Outcome> {
        if self.has_epoch != Some(who) {
            self.had_late_call = true;
        } else if let Call::Checkpoint(_) | Call::Freeze(_) | Call::Snapshot { .. } = call {
            ensure!(
                !matches!(self.user, User::Working { may_be_cut: false, .. }),
                "put to sleep while in use"
            );
        }
        Ok(self.provider.perform(call))
    }

    pub(super) fn conclude(&self, who: Who, seen: &Seen, call: Call, outcome: Outcome) -> Driver {
        Driver::storing(seen.sandbox.after(call, outcome, &self.facts(who, seen.request), &self.rules.policy))
    }
}
