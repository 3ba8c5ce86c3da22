//! The changes that a transition is built from.

use std::time::Duration;

use holdfast_protocol::{
    ErrorCode, Refusal, Timestamp,
    sandbox::{ChangeCause, PauseReason, Restored, SandboxExit, SandboxStatus, SleepMethod},
};

use super::{
    Capture, Endpoints, Facts, Goal, Leftover, Origin, Phase, Policy, Request, Rest, Run, Sandbox, Serial,
    Step, Transition, Wake, WakeStep,
};

/// A provider's deadline is on its own clock. One that seems to have passed must not make a busy loop.
const MIN_RUN: Duration = Duration::from_secs(1);

/// Deaths that are further apart than this are not in a row.
const HEALTHY_AFTER: Duration = Duration::from_mins(1);
/// With its other words, the error fits in a refusal.
const QUOTED_BYTES: usize = 280;

/// A transition in the making.
pub(super) struct TransitionBuilder<'a> {
    pub sandbox: Sandbox,
    pub policy: &'a Policy,
    pub now: Timestamp,
    answer: Option<Result<(), Refusal>>,
    exit: Option<SandboxExit>,
    status_before: SandboxStatus,
    asked_by: Option<Origin>,
}

impl<'a> TransitionBuilder<'a> {
    pub fn new(sandbox: &Sandbox, policy: &'a Policy, facts: &Facts) -> Self {
        let (status_before, asked_by) = (sandbox.status(), facts.origin.clone());
        Self {
            sandbox: sandbox.clone(),
            policy,
            now: facts.now,
            answer: None,
            exit: None,
            status_before,
            asked_by,
        }
    }

    pub fn finish(mut self) -> Transition {
        use SandboxStatus::{Paused, Running, Stopped};
        let sets_out = matches!(self.status_before, Running | Paused | Stopped)
            && self.sandbox.status() != self.status_before;
        if sets_out && self.exit.is_none() && (self.sandbox.serving || self.answer.is_some()) {
            self.sandbox.origin = self.asked_by;
        }
        Transition { sandbox: self.sandbox, answer: self.answer, exit: self.exit }
    }

    /// For a change that no request has asked for.
    pub fn because(&mut self, cause: ChangeCause) -> &mut Self {
        self.sandbox.origin = Some(cause.into());
        self
    }

    pub fn note_exit(&mut self, exit: SandboxExit) {
        self.note(&exit.cut_to(QUOTED_BYTES).to_string());
        self.exit = Some(exit);
    }

    /// Returns how many there have now been in a row.
    pub fn count_death(&mut self) -> u32 {
        let deaths = self.recent_deaths() + 1;
        self.sandbox.deaths = Some((deaths, self.now));
        deaths
    }

    fn recent_deaths(&self) -> u32 {
        self.sandbox.deaths.filter(|(_, last)| self.now < *last + HEALTHY_AFTER).map_or(0, |(count, _)| count)
    }

    pub fn step(mut self, build: impl FnOnce(&mut Self)) -> Step {
        build(&mut self);
        Step::Store(Box::new(self.finish()))
    }

    /// Takes on the oldest request. It is answered by [`Self::succeed`] or [`Self::fail`].
    pub fn serve(&mut self) -> &mut Self {
        self.sandbox.serving = true;
        self
    }

    pub fn answer(&mut self, answer: Result<(), Refusal>) {
        if std::mem::take(&mut self.sandbox.serving) {
            self.answer = Some(answer);
        }
    }

    pub fn succeed(&mut self) {
        self.answer(Ok(()));
    }

    pub fn fail(&mut self) {
        let cause = self.sandbox.error.clone().unwrap_or_default();
        self.answer(Err(Refusal::new(ErrorCode::SandboxFailed, cause)));
    }

    pub fn note(&mut self, error: &str) {
        self.sandbox.error =
            Some(Refusal::new(ErrorCode::SandboxFailed, error.replace(char::is_control, " ")).message);
    }

    fn fresh_serial(&mut self) -> Serial {
        self.sandbox.last_serial.0 += 1;
        self.sandbox.last_serial
    }

    pub fn give_up(&mut self, leftover: Option<Leftover>) {
        self.sandbox.leftovers.extend(leftover);
    }

    pub fn rest(&mut self, rest: Rest) {
        self.sandbox.phase = Phase::Resting { rest };
    }

    pub fn paused(&self, reason: PauseReason, method: SleepMethod) -> Rest {
        Rest::Paused { reason, method, since: self.now }
    }

    /// The provider has said that the instance does not exist. Returns the state that is left.
    pub fn lose_instance(&mut self, reason: PauseReason) -> Rest {
        // Whatever a half-finished removal left of it goes too.
        let lost = self.sandbox.instance.take();
        self.sandbox.leftovers.retain(|leftover| Some(leftover.serial()) != lost);
        self.give_up(lost.map(|serial| Leftover::Instance { serial, frozen: true }));
        self.sandbox.snapshot_is_behind = true;
        match self.sandbox.snapshot {
            Some(_) => self.paused(reason, SleepMethod::Filesystem),
            None => Rest::Stopped { reason: PauseReason::Lost },
        }
    }

    /// Leaves a resting state for `request`, which the gate has allowed.
    pub fn leave(&mut self, back: Rest, request: Request) {
        self.serve().sandbox.leftovers.retain(|leftover| !matches!(leftover, Leftover::Processes(_)));
        if matches!(back, Rest::Stopped { .. }) {
            (self.sandbox.failures, self.sandbox.deaths) = (0, None);
        }
        match self.sandbox.instance {
            Some(_) if request == Request::Restart => self.capture(Goal::Migrate, Some(back), None),
            Some(_) => self.resume(Some(back)),
            None => self.create(back),
        }
    }

    pub fn resume(&mut self, back: Option<Rest>) {
        self.sandbox.phase = Phase::Waking(Wake::new(WakeStep::Resume, Restored::Memory, back));
    }

    pub fn create(&mut self, back: Rest) {
        let restored = match self.sandbox.snapshot {
            Some(_) if self.sandbox.snapshot_is_behind => Restored::OlderSnapshot,
            Some(_) => Restored::Files,
            None => Restored::Nothing,
        };
        self.sandbox.instance = Some(self.fresh_serial());
        self.sandbox.phase = Phase::Waking(Wake::new(WakeStep::Create, restored, Some(back)));
    }

    pub fn run(
        &mut self,
        endpoints: Endpoints,
        ends_at: Option<Timestamp>,
        Wake { restored, back, .. }: Wake,
    ) {
        self.sandbox.run = match self.sandbox.run.take() {
            // It never slept, so neither its idle time nor its lifetime starts again.
            Some(run) if back.is_none() => Some(Run { endpoints, restored, ..run }),
            _ => {
                // One that has just died does not look well for having been started again.
                if self.recent_deaths() == 0 {
                    (self.sandbox.error, self.sandbox.deaths) = (None, None);
                }
                self.sandbox.sleep_not_before = None;
                let ours = self.policy.lifetime.map(|lifetime| self.now + lifetime);
                let expires_at = ours.into_iter().chain(ends_at.map(|at| at.max(self.now + MIN_RUN))).min();
                Some(Run { endpoints, since: self.now, expires_at, restored })
            }
        };
        self.sandbox.phase = Phase::Running;
        self.succeed();
    }

    /// Tries the best method that suits `goal` and comes `after` the one that failed.
    pub fn capture(&mut self, goal: Goal, back: Option<Rest>, after: Option<SleepMethod>) {
        let methods = if matches!(goal, Goal::Sleep(_)) {
            &self.policy.methods[..]
        } else {
            &[SleepMethod::Filesystem]
        };
        // One that is frozen already is here to free its memory.
        let suits = |&&method: &&SleepMethod| {
            Some(method) > after && !(back.is_some() && method == SleepMethod::Pause)
        };
        match methods.iter().find(suits) {
            Some(&method) => {
                let serial = self.fresh_serial();
                self.sandbox.phase = Phase::Capturing(Capture { goal, method, serial, back });
            }
            None if after.is_some() => self.capture_failed(back, true),
            None => {
                self.note("the provider offers none of the methods that the template allows");
                self.capture_failed(back, true);
            }
        }
    }

    /// Gives a sandbox that is in use a new lifetime.
    pub fn renew(&mut self) {
        if self.policy.pause_renews && self.policy.methods.contains(&SleepMethod::Pause) {
            let (goal, method, serial) = (Goal::Migrate, SleepMethod::Pause, self.fresh_serial());
            self.sandbox.phase = Phase::Capturing(Capture { goal, method, serial, back: None });
        } else {
            self.capture(Goal::Migrate, None, None);
        }
    }

    /// `counts` is false for a temporary failure, such as an engine that is down: it says nothing about this sandbox.
    pub fn capture_failed(&mut self, back: Option<Rest>, counts: bool) {
        let counts = counts && back.is_none() && !self.sandbox.serving;
        self.fail();
        self.sandbox.failures += u32::from(counts);
        self.sandbox.sleep_not_before = Some(self.now + self.policy.retry_after);
        match back {
            Some(rest) => self.rest(rest),
            None if counts && self.sandbox.failures >= self.policy.max_failures => {
                let then = Some(Rest::Stopped { reason: PauseReason::SnapshotFailed });
                self.sandbox.phase = Phase::Releasing { then, keep_files: true };
            }
            // It may have been left frozen.
            None => self.resume(None),
        }
    }

    /// Ends the instance with no snapshot.
    pub fn stop(&mut self, reason: PauseReason) {
        self.sandbox.leftovers.retain(|leftover| !matches!(leftover, Leftover::Processes(_)));
        self.sandbox.snapshot_is_behind |= self.sandbox.instance.is_some();
        if reason != PauseReason::AutomationCompleted {
            let snapshot = self.sandbox.snapshot.take();
            self.give_up(snapshot.map(Leftover::Snapshot));
        }
        let rest = Rest::Stopped { reason };
        if self.sandbox.instance.is_some() {
            self.sandbox.phase = Phase::Releasing { then: Some(rest), keep_files: false };
        } else {
            self.rest(rest);
            self.succeed();
        }
    }
}
