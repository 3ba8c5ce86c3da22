//! The changes of phase that inputs and deadlines share.

use std::time::Duration;

use holdfast_protocol::{
    Change, Timestamp,
    app::{AppReason, Milestone},
};

use super::{Effect, Phase, Policy, Purpose, State, Step};

/// The handling of one input.
pub(super) struct Handler<'a> {
    pub app: &'a mut State,
    pub now: Timestamp,
    pub effects: Vec<Effect>,
}

impl Handler<'_> {
    /// Subscriptions belong to an instance, and last only while it may.
    pub fn enter(&mut self, phase: Phase, reason: AppReason, detail: Option<String>) {
        if !matches!(phase, Phase::Running { .. } | Phase::Grace { .. }) {
            self.app.subscriptions.clear();
        }
        (self.app.phase, self.app.reason, self.app.detail) = (phase, reason, detail);
    }

    pub fn begin(&mut self, purpose: Purpose, delay: Duration, reason: AppReason, detail: Option<String>) {
        let step = Step::Send { at: self.now + delay };
        self.enter(Phase::Starting { purpose, step, failures: 0 }, reason, detail);
    }

    pub fn mark(&mut self, change: fn(Milestone) -> Change, since: Option<Timestamp>) {
        let duration_ms = since.map(|since| (self.now - since).num_milliseconds().max(0).cast_unsigned());
        let State { package_name, reason, .. } = &*self.app;
        let milestone = Milestone { package_name: package_name.clone(), reason: *reason, duration_ms };
        self.effects.push(Effect::Announce(change(milestone).into()));
    }

    /// The instance is gone, or is known to be dead inside.
    pub fn resurrect(&mut self, reason: AppReason, detail: Option<String>, policy: &Policy) {
        let now = self.now;
        self.app.resurrections.retain(|&began| began + policy.crash_loop_window > now);
        if !policy.auto_restart {
            self.enter(Phase::Failed, reason, detail);
        } else if self.app.resurrections.len() >= policy.max_resurrections {
            self.enter(Phase::Failed, AppReason::CrashLoop, detail);
            self.mark(Change::AppResurrectionFailed, None);
        } else {
            self.app.resurrections.push(now);
            self.begin(Purpose::Resurrection { since: now }, policy.restart_delay, reason, detail);
        }
    }

    /// If a webhook is out and its app has not connected, that try is over.
    pub fn fail_try(&mut self, reason: AppReason, detail: Option<String>, policy: &Policy) {
        let Phase::Starting { purpose, step: Step::Await { .. }, failures } = self.app.phase else { return };
        let next = match policy.retry_after.get(failures) {
            Some(&pause) if purpose != Purpose::Request => {
                Phase::Starting { purpose, step: Step::Send { at: self.now + pause }, failures: failures + 1 }
            }
            _ => Phase::Failed,
        };
        self.enter(next, reason, detail);
        if let Purpose::Resurrection { since } = purpose {
            self.mark(Change::AppResurrectionFailed, Some(since));
        }
    }

    pub fn finish_stop(&mut self, detail: Option<String>) {
        let Phase::Stopping { then_start, .. } = self.app.phase else { return };
        self.enter(Phase::Stopped, self.app.reason, detail);
        self.mark(Change::AppStop, None);
        if then_start {
            self.start();
        }
    }
}
