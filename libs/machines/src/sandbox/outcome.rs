//! What follows from the outcome of a call.

use std::time::Duration;

use holdfast_protocol::{
    ErrorCode, Refusal,
    sandbox::{ChangeCause, PauseReason, Restored, SandboxExit, SleepMethod},
};

use super::{
    Call, Capture, Facts, FailureKind, Goal, Leftover, Outcome, Phase, Policy, Rest, Sandbox, Transition,
    Wake, WakeStep, builder::TransitionBuilder,
};
use crate::backoff::exponential;

/// A wake gives up after this many, and leaves all as it found it.
const MAX_FAILED_CALLS: u32 = 3;
const WAKE_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RESTART_WAIT: Duration = Duration::from_secs(8);

impl Sandbox {
    /// `facts` are those that led to the call, with `now` brought up to date.
    pub fn after(&self, call: Call, outcome: Outcome, facts: &Facts, policy: &Policy) -> Transition {
        let mut next = TransitionBuilder::new(self, policy, facts);
        match (self.phase, call) {
            (Phase::Waking(wake), Call::Terminate(_)) => {
                if !next.after_tidying(call, &outcome) {
                    next.after_waking(wake, outcome);
                }
            }
            (Phase::Waking(wake), _) => next.after_waking(wake, outcome),
            (Phase::Capturing(capture), _) => next.after_capturing(capture, outcome),
            (Phase::Releasing { then, keep_files }, _) => next.after_releasing(then, keep_files, outcome),
            (Phase::Resting { rest }, Call::AskGate) => match (outcome, facts.request) {
                (Outcome::Done, Some(request)) => next.leave(rest, request),
                (Outcome::Failed(FailureKind::Permanent, why), _) => {
                    next.serve().answer(Err(Refusal::new(ErrorCode::ResumeRefused, why)))
                }
                // It fails closed.
                _ => next
                    .serve()
                    .answer(Err(Refusal::new(ErrorCode::Unavailable, "the resume gate gave no answer"))),
            },
            (Phase::Resting { rest }, Call::Inspect(_)) => next.after_checking(Some(rest), outcome),
            (_, Call::Inspect(_)) => next.after_checking(None, outcome),
            _ => drop(next.after_tidying(call, &outcome)),
        }
        next.finish()
    }
}

impl TransitionBuilder<'_> {
    fn after_waking(&mut self, mut wake: Wake, outcome: Outcome) {
        // For when it turns out not to be running after all.
        let back = wake.back.unwrap_or(self.paused(PauseReason::Interrupted, SleepMethod::Pause));
        match (wake.step, outcome) {
            (_, Outcome::Running(endpoints, ends_at)) => return self.run(endpoints, ends_at, wake),
            (_, Outcome::Asleep) => (wake.step, wake.back) = (WakeStep::Resume, Some(back)),
            (WakeStep::Create, Outcome::Exited(exit)) => {
                self.note_exit(exit);
                wake.failed_calls = MAX_FAILED_CALLS;
            }
            // Otherwise it was at rest, and has no processes for some reason that is known already.
            (step, Outcome::Exited(exit)) if step == WakeStep::Restart || wake.back.is_none() => {
                return self.after_death(Wake { back: Some(back), ..wake }, exit);
            }
            // Part of a restart on older files has happened.
            (_, Outcome::Exited(_)) if wake.restored == Restored::OlderSnapshot => {
                wake.step = WakeStep::Restart
            }
            (_, Outcome::Exited(_)) => {
                (wake.step, wake.back, wake.restored) = (WakeStep::Restart, Some(back), Restored::Files)
            }
            (_, Outcome::Reverted) => {
                (wake.step, wake.back, wake.restored) =
                    (WakeStep::Restart, Some(back), Restored::OlderSnapshot)
            }
            (_, Outcome::Done | Outcome::KeptUntil(_)) => {}
            (WakeStep::Create, Outcome::Failed(kind, error)) => {
                self.note(&error);
                wake.failed_calls =
                    if kind == FailureKind::Temporary { wake.failed_calls + 1 } else { MAX_FAILED_CALLS };
                if kind == FailureKind::NotFound && self.sandbox.snapshot.is_some() {
                    let lost = self.sandbox.snapshot.take();
                    self.give_up(lost.map(Leftover::Snapshot));
                    wake.back = Some(Rest::Stopped { reason: PauseReason::Lost });
                }
            }
            (_, Outcome::Failed(FailureKind::NotFound, error)) => {
                self.note(&error);
                return match self.lose_instance(PauseReason::Interrupted) {
                    rest @ Rest::Paused { .. } => self.create(rest),
                    lost => {
                        self.rest(lost);
                        self.fail();
                    }
                };
            }
            (step, Outcome::Failed(_, error)) => {
                self.note(&error);
                wake.failed_calls += 1;
                // Look before the next try, since the call may have worked. Only a failed look ends the wake here.
                if step != WakeStep::Inspect {
                    wake.step = WakeStep::Inspect;
                    self.sandbox.phase = Phase::Waking(wake);
                    return;
                }
            }
        }
        if wake.failed_calls >= MAX_FAILED_CALLS {
            return self.abandon(wake);
        }
        wake.not_before = (wake.failed_calls > 1).then(|| self.now + WAKE_RETRY);
        self.sandbox.phase = Phase::Waking(wake);
    }

    /// The first restart is at once, later ones wait longer and longer, and then it is stopped on its files.
    fn after_death(&mut self, wake: Wake, exit: SandboxExit) {
        self.because(ChangeCause::Exit).note_exit(exit);
        let deaths = self.count_death();
        if deaths > self.policy.max_restarts {
            self.fail();
            let then = Some(Rest::Stopped { reason: PauseReason::Interrupted });
            self.sandbox.phase = Phase::Releasing { then, keep_files: true };
            return;
        }
        let wait =
            deaths.checked_sub(2).map(|doublings| exponential(WAKE_RETRY, doublings, LONGEST_RESTART_WAIT));
        let restored = if wake.restored == Restored::OlderSnapshot { wake.restored } else { Restored::Files };
        let not_before = wait.map(|wait| self.now + wait);
        self.sandbox.phase = Phase::Waking(Wake { step: WakeStep::Restart, not_before, restored, ..wake });
    }

    fn abandon(&mut self, wake: Wake) {
        if wake.step == WakeStep::Create {
            let unfinished = self.sandbox.instance.take();
            self.give_up(unfinished.map(|serial| Leftover::Instance { serial, frozen: false }));
        }
        // With the provider out of reach, one that was running most likely still is.
        self.sandbox.phase = wake.back.map_or(Phase::Running, |rest| Phase::Resting { rest });
        self.fail();
    }

    fn after_checking(&mut self, back: Option<Rest>, outcome: Outcome) {
        let wake = Wake::new(WakeStep::Inspect, Restored::Memory, back);
        self.serve();
        match (outcome, &mut self.sandbox.run) {
            (Outcome::Running(endpoints, _), Some(run)) if back.is_none() => {
                run.endpoints = endpoints;
                self.succeed();
            }
            // A late call has woken it.
            (Outcome::Running(endpoints, ends_at), _) => self.run(endpoints, ends_at, wake),
            (Outcome::Failed(FailureKind::Temporary | FailureKind::Permanent, error), _) => {
                self.answer(Err(Refusal::new(ErrorCode::SandboxFailed, error)));
            }
            _ if back.is_some() => self.succeed(),
            (outcome, _) => self.after_waking(wake, outcome),
        }
    }

    fn after_capturing(&mut self, Capture { goal, method, serial, back }: Capture, outcome: Outcome) {
        if let Outcome::Failed(kind, error) = outcome {
            self.note(&error);
            self.give_up((method == SleepMethod::Filesystem).then_some(Leftover::Snapshot(serial)));
            return match kind {
                FailureKind::NotFound => {
                    let rest = self.lose_instance(if let Goal::Sleep(reason) = goal {
                        reason
                    } else {
                        PauseReason::Interrupted
                    });
                    self.rest(rest);
                    self.fail();
                }
                // The next method would keep less, and this one may work in a moment.
                FailureKind::Temporary => self.capture_failed(back, false),
                FailureKind::Permanent => self.capture(goal, back, Some(method)),
            };
        }

        (self.sandbox.failures, self.sandbox.error, self.sandbox.sleep_not_before) = (0, None, None);
        if method == SleepMethod::Memory {
            self.sandbox.memory_until =
                if let Outcome::KeptUntil(until) = outcome { Some(until) } else { None };
        }
        if method == SleepMethod::Filesystem {
            let older = self.sandbox.snapshot.replace(serial);
            self.give_up(older.map(Leftover::Snapshot));
            self.sandbox.snapshot_is_behind = false;
        }
        match (goal, back) {
            (Goal::Sleep(reason), _) if method == SleepMethod::Filesystem => {
                self.sandbox.phase =
                    Phase::Releasing { then: Some(self.paused(reason, method)), keep_files: false };
            }
            (Goal::Sleep(reason), _) => {
                self.rest(self.paused(reason, method));
                self.succeed();
            }
            (Goal::Migrate, _) if method == SleepMethod::Pause => {
                self.resume(Some(self.paused(PauseReason::Interrupted, method)));
            }
            (Goal::Migrate, _) => self.sandbox.phase = Phase::Releasing { then: None, keep_files: false },
            (Goal::Save, None) => self.resume(None),
            (Goal::Save, Some(rest)) => {
                self.rest(rest);
                self.succeed();
            }
        }
    }

    /// A failure here does not hold things up: the instance stays on record, and is tried again.
    fn after_releasing(&mut self, then: Option<Rest>, keep_files: bool, outcome: Outcome) {
        let instance = if keep_files { self.sandbox.instance } else { self.sandbox.instance.take() };
        if let Outcome::Failed(FailureKind::Temporary | FailureKind::Permanent, error) = outcome {
            self.note(&error);
            let frozen = self.policy.snapshot_freezes && !matches!(then, Some(Rest::Stopped { .. }));
            self.give_up(instance.map(|serial| {
                if keep_files { Leftover::Processes(serial) } else { Leftover::Instance { serial, frozen } }
            }));
            self.sandbox.tidy_not_before = Some(self.now + self.policy.retry_after);
        }
        match then {
            Some(rest) => {
                self.rest(rest);
                self.succeed();
            }
            None => self.create(self.paused(PauseReason::Interrupted, SleepMethod::Filesystem)),
        }
    }

    /// True if the leftover is gone.
    fn after_tidying(&mut self, call: Call, outcome: &Outcome) -> bool {
        let Some(index) = self.sandbox.leftovers.iter().position(|leftover| leftover.removal() == call)
        else {
            return true;
        };
        let leftover = self.sandbox.leftovers.remove(index);
        let failed = matches!(outcome, Outcome::Failed(FailureKind::Temporary | FailureKind::Permanent, _));
        if failed {
            // To the back, so that one that is stuck does not keep the others.
            self.sandbox.leftovers.push(leftover);
            self.sandbox.tidy_not_before = Some(self.now + self.policy.retry_after);
        }
        !failed
    }
}
