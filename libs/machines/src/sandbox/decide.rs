//! What to do next, in each phase.

use std::time::Duration;

use holdfast_protocol::{
    ErrorCode, Refusal, Timestamp,
    sandbox::{ChangeCause, PauseReason, SleepMethod},
};

use super::{
    AfterDrain, Call, Capture, Facts, Goal, Phase, Policy, Request, Rest, Run, Sandbox, Serial, Step, Wake,
    WakeStep, builder::TransitionBuilder, idle::Cause,
};

const DRAIN_POLL: Duration = Duration::from_millis(500);

impl Sandbox {
    pub fn next_step(&self, facts: &Facts, policy: &Policy) -> Step {
        let view = View { sandbox: self, facts, policy };
        match (self.phase, self.instance, &self.run) {
            (Phase::Resting { rest }, ..) => view.resting(rest),
            (Phase::Waking(wake), Some(instance), _) => view.waking(wake, instance),
            (Phase::Running, Some(instance), Some(run)) => view.running(run, instance),
            (Phase::Confirming { cause }, Some(_), Some(run)) => view.confirming(cause, run),
            (Phase::Draining { then, until }, Some(_), _) => view.draining(then, until),
            (Phase::Capturing(Capture { method, serial, .. }), Some(instance), _) => {
                Step::Call(match method {
                    SleepMethod::Memory => Call::Checkpoint(instance),
                    SleepMethod::Pause => Call::Freeze(instance),
                    SleepMethod::Filesystem => Call::Snapshot { instance, snapshot: serial },
                })
            }
            (Phase::Releasing { keep_files: true, .. }, Some(instance), _) => {
                Step::Call(Call::Halt(instance))
            }
            (Phase::Releasing { .. }, Some(instance), _) => Step::Call(Call::Terminate(instance)),
            // No transition leads here; a row that was edited by hand could.
            _ => view.transition().step(|next| {
                let rest = next.lose_instance(PauseReason::Orphaned);
                next.rest(rest);
            }),
        }
    }
}

struct View<'a> {
    sandbox: &'a Sandbox,
    facts: &'a Facts,
    policy: &'a Policy,
}

impl View<'_> {
    fn transition(&self) -> TransitionBuilder<'_> {
        TransitionBuilder::new(self.sandbox, self.policy, self.facts)
    }

    fn serve(&self, build: impl FnOnce(&mut TransitionBuilder)) -> Step {
        self.transition().step(|next| build(next.serve()))
    }

    fn is_past(&self, moment: Option<Timestamp>) -> bool {
        moment.is_none_or(|moment| moment <= self.facts.now)
    }

    fn waking(&self, wake: Wake, instance: Serial) -> Step {
        if !self.is_past(wake.not_before) {
            return Step::Wait(wake.not_before);
        }
        Step::Call(match wake.step {
            WakeStep::Create => {
                match self.sandbox.leftovers.iter().find(|leftover| leftover.may_be_running()) {
                    Some(rival) => rival.removal(),
                    None => Call::Create { instance, from: self.sandbox.snapshot },
                }
            }
            WakeStep::Resume => Call::Resume(instance),
            WakeStep::Inspect => Call::Inspect(instance),
            WakeStep::Restart => Call::Restart(instance),
        })
    }

    fn running(&self, run: &Run, instance: Serial) -> Step {
        let Facts { now, request, usage, orphaned, .. } = self.facts;
        let drain = |next: &mut TransitionBuilder, then| {
            next.sandbox.phase = Phase::Draining { then, until: *now + self.policy.drain }
        };
        match request {
            Some(Request::Wake | Request::Resume) => return self.serve(|next| next.succeed()),
            Some(Request::Pause) => {
                return self.serve(|next| next.capture(Goal::Sleep(PauseReason::Requested), None, None));
            }
            Some(Request::Snapshot) => return self.serve(|next| next.capture(Goal::Save, None, None)),
            Some(Request::Restart) => return self.serve(|next| next.capture(Goal::Migrate, None, None)),
            Some(Request::Check) => return Step::Call(Call::Inspect(instance)),
            Some(Request::Complete) => return self.serve(|next| drain(next, AfterDrain::Complete)),
            Some(Request::Delete) => return self.serve(|next| next.stop(PauseReason::Deleted)),
            Some(Request::End) => return self.serve(|next| next.stop(PauseReason::SessionEnded)),
            None => {}
        }
        if !self.is_past(self.sandbox.sleep_not_before) {
            return self.tidy_or_wait(self.sandbox.sleep_not_before);
        }

        let moves_at = run.expires_at.map(|expires_at| self.ahead_of(expires_at, run.since));
        let expiring = moves_at.is_some_and(|moment| moment <= *now);
        let cause = match (expiring, orphaned) {
            (true, _) => Cause::Expiry,
            (false, true) => Cause::Orphan,
            (false, false) => Cause::Idle,
        };
        if self.is_idle(cause, run) {
            self.transition()
                .step(|next| next.because(cause.into()).sandbox.phase = Phase::Confirming { cause })
        } else if expiring {
            self.transition().step(|next| drain(next.because(ChangeCause::Expiry), AfterDrain::Migrate))
        } else {
            let look_again = usage.look_again_at(self.policy.idle, run.since, *now);
            self.tidy_or_wait(Some(moves_at.map_or(look_again, |moment| moment.min(look_again))))
        }
    }

    /// When to act on a deadline: one lead before it, but not in the first half of the time that there was.
    fn ahead_of(&self, deadline: Timestamp, since: Timestamp) -> Timestamp {
        deadline - self.policy.expiry_lead.min((deadline - since).to_std().unwrap_or_default() / 2)
    }

    fn is_idle(&self, cause: Cause, run: &Run) -> bool {
        self.facts.usage.awake_because(self.policy.idle, cause, run.since, self.facts.now).is_empty()
    }

    fn confirming(&self, cause: Cause, run: &Run) -> Step {
        if self.facts.request.is_some() || !self.is_idle(cause, run) {
            return self
                .transition()
                .step(|next| next.because(ChangeCause::InUse).sandbox.phase = Phase::Running);
        }
        let reason = if cause == Cause::Orphan { PauseReason::Orphaned } else { PauseReason::Inactivity };
        self.transition().step(|next| next.capture(Goal::Sleep(reason), None, None))
    }

    fn draining(&self, then: AfterDrain, until: Timestamp) -> Step {
        let now = self.facts.now;
        if now < until && self.facts.usage.has_work_in_progress(now) {
            return Step::Wait(Some(until.min(now + DRAIN_POLL)));
        }
        self.transition().step(|next| match then {
            AfterDrain::Migrate => next.renew(),
            AfterDrain::Complete => next.stop(PauseReason::AutomationCompleted),
        })
    }

    fn resting(&self, rest: Rest) -> Step {
        let Some(request) = self.facts.request else { return self.resting_alone(rest) };
        if let Some(refusal) = self.refusal(rest, request) {
            return self.serve(|next| next.answer(Err(refusal)));
        }
        match (request, self.sandbox.instance) {
            (Request::Wake | Request::Resume | Request::Restart, _)
                if self.policy.gated && (self.sandbox.has_run() || self.policy.gates_first_start) =>
            {
                Step::Call(Call::AskGate)
            }
            (Request::Wake | Request::Resume | Request::Restart, _) => {
                self.transition().step(|next| next.leave(rest, request))
            }
            (Request::Snapshot, Some(_)) => self.serve(|next| next.capture(Goal::Save, Some(rest), None)),
            (Request::Check, Some(instance)) if matches!(rest, Rest::Paused { .. }) => {
                Step::Call(Call::Inspect(instance))
            }
            (Request::Snapshot | Request::Check | Request::Pause, _) => self.serve(|next| next.succeed()),
            (Request::Complete, _) => self.serve(|next| next.stop(PauseReason::AutomationCompleted)),
            (Request::Delete, _) => self.serve(|next| next.stop(PauseReason::Deleted)),
            (Request::End, _) => self.serve(|next| next.stop(PauseReason::SessionEnded)),
        }
    }

    /// A stopped sandbox is never started by mere use, and never replaced by a blank one unasked.
    fn refusal(&self, rest: Rest, request: Request) -> Option<Refusal> {
        let Rest::Stopped { reason } = rest else { return None };
        let has_files = self.sandbox.instance.or(self.sandbox.snapshot).is_some();
        let remedy = match request {
            _ if reason == PauseReason::SessionEnded => "its session has ended",
            Request::Wake | Request::Resume if reason == PauseReason::StartFailed => return None,
            Request::Wake if has_files => "`resume` starts it on the files that were kept",
            Request::Wake | Request::Resume | Request::Snapshot if !has_files => {
                "none of it is left; `restart` makes a blank one"
            }
            _ => return None,
        };
        let message = match self.sandbox.error.as_ref().filter(|_| reason == PauseReason::Interrupted) {
            Some(error) => format!("the sandbox is stopped, since it kept dying; {remedy}. Last, {error}"),
            None => format!("the sandbox is stopped ({reason}): {remedy}"),
        };
        Some(Refusal::new(ErrorCode::SandboxStopped, message))
    }

    fn resting_alone(&self, rest: Rest) -> Step {
        let Rest::Paused { reason, method, since } = rest else { return self.tidy_or_wait(None) };
        let methods = &self.policy.methods;
        // When it must change to another method, and the last of those that would not do.
        let (due, after) = match method {
            SleepMethod::Pause if methods.iter().any(|&other| other != method) => {
                (self.policy.free_after.map(|free_after| since + free_after), None)
            }
            SleepMethod::Memory if methods.contains(&SleepMethod::Filesystem) => {
                (self.sandbox.memory_until.map(|until| self.ahead_of(until, since)), Some(SleepMethod::Pause))
            }
            _ => (None, None),
        };
        let changes_at = due.and(due.max(self.sandbox.sleep_not_before));
        if changes_at.is_some() && self.is_past(changes_at) {
            self.transition()
                .step(|next| next.because(ChangeCause::Idle).capture(Goal::Sleep(reason), Some(rest), after))
        } else {
            self.tidy_or_wait(changes_at)
        }
    }

    fn tidy_or_wait(&self, until: Option<Timestamp>) -> Step {
        match self.sandbox.leftovers.first() {
            Some(leftover) if self.is_past(self.sandbox.tidy_not_before) => Step::Call(leftover.removal()),
            Some(_) => Step::Wait(until.into_iter().chain(self.sandbox.tidy_not_before).min()),
            None => Step::Wait(until),
        }
    }
}
