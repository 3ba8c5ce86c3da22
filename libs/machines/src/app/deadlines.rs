//! What the passing of time causes. Webhooks are sent from here alone.

use std::time::Duration;

use holdfast_protocol::{Timestamp, app::AppReason};

use super::{Effect, Handler, InFlight, Order, Phase, Policy, Purpose, State, Step, Webhook};

/// For the sender of a webhook to store its answer.
const REPORT_WITHIN: Duration = Duration::from_secs(2);

impl State {
    /// When [`super::Input::Due`] next has something to do.
    pub fn due_at(&self) -> Option<Timestamp> {
        let lost_at = self.in_flight.map(|in_flight| in_flight.lost_at);
        let own = match self.phase {
            Phase::Running { .. } => self.dormant_at,
            Phase::Grace { until } => Some(until),
            Phase::Starting { .. } | Phase::Stopping { .. } if lost_at.is_some() => None,
            Phase::Starting { step: Step::Send { at } | Step::Await { until: at }, .. } => Some(at),
            Phase::Stopping { .. } => Some(Timestamp::UNIX_EPOCH),
            Phase::Stopped | Phase::Failed | Phase::Dormant => None,
        };
        own.into_iter().chain(lost_at).min()
    }
}

impl Handler<'_> {
    pub(super) fn due(&mut self, user_seen: bool, policy: &Policy) {
        let now = self.now;
        if self.app.in_flight.take_if(|in_flight| in_flight.lost_at <= now).is_some()
            && let Phase::Starting { step: step @ Step::Await { .. }, .. } = &mut self.app.phase
        {
            // Our own crash is not the app's failure.
            *step = Step::Send { at: now };
        }
        let (user_gone, may_send) = (self.app.is_user_away() && !user_seen, self.app.in_flight.is_none());
        match self.app.phase {
            Phase::Running { .. } if self.app.dormant_at.is_some_and(|at| at <= now) => {
                if user_gone {
                    self.enter(Phase::Dormant, AppReason::UserAway, None);
                } else {
                    self.app.dormant_at = Some(now + policy.user_grace);
                }
            }
            Phase::Grace { until } if until <= now => {
                if user_gone {
                    self.enter(Phase::Dormant, AppReason::UserAway, None);
                } else {
                    self.resurrect(AppReason::LinkLost, None, policy);
                }
            }
            Phase::Starting { purpose, step: Step::Send { at }, failures } if at <= now && may_send => {
                if user_gone && purpose != Purpose::Request {
                    return self.enter(Phase::Dormant, AppReason::UserAway, None);
                }
                if std::mem::take(&mut self.app.refused) {
                    self.app.generation = self.app.generation.saturating_add(1);
                }
                let step = Step::Await { until: now + policy.connection_timeout };
                self.app.phase = Phase::Starting { purpose, step, failures };
                self.send(Order::Start { generation: self.app.generation }, policy);
            }
            Phase::Starting { step: Step::Await { until }, .. } if until <= now && may_send => {
                let detail = format!("the app did not connect within {:?}", policy.connection_timeout);
                self.fail_try(AppReason::ConnectionTimeout, Some(detail), policy);
            }
            Phase::Stopping { must_tell: true, .. } if may_send => {
                self.send(Order::Stop(self.app.reason), policy)
            }
            Phase::Stopping { .. } if may_send => self.finish_stop(None),
            _ => {}
        }
    }

    fn send(&mut self, order: Order, policy: &Policy) {
        let lost_at = self.now + policy.webhook_timeout + REPORT_WITHIN;
        self.app.in_flight = Some(InFlight { is_stop: matches!(order, Order::Stop(_)), lost_at });
        self.app.webhooks += 1;
        self.effects.push(Effect::Send(Webhook { number: self.app.webhooks, order }));
    }
}
