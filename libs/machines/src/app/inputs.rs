//! What the user, the app's link and the app's server can cause.

use std::time::Duration;

use holdfast_protocol::{Change, LinkId, app::AppReason};

use super::{Answer, Attachment, Handler, Phase, Policy, Purpose, Step};

impl Handler<'_> {
    pub(super) fn start(&mut self) {
        // Whoever asks is here, with or without a link.
        self.app.dormant_at = None;
        match &mut self.app.phase {
            Phase::Stopped | Phase::Failed | Phase::Dormant => {
                self.app.resurrections.clear();
                self.begin(Purpose::Request, Duration::ZERO, AppReason::Requested, None);
            }
            Phase::Starting { step: Step::Send { at }, failures: 1.., .. } => *at = self.now.min(*at),
            Phase::Stopping { then_start, .. } => *then_start = true,
            Phase::Starting { .. } | Phase::Running { .. } | Phase::Grace { .. } => {}
        }
    }

    pub(super) fn stop(&mut self, reason: AppReason) {
        let (attachment, must_tell) = match self.app.phase {
            Phase::Stopped => return,
            Phase::Stopping { attachment, must_tell, .. } => (attachment, must_tell),
            // After a release, the instance that a stop would end is another cloud's.
            Phase::Dormant => (None, false),
            _ => (self.app.attachment(), true),
        };
        self.enter(Phase::Stopping { attachment, must_tell, then_start: false }, reason, None);
    }

    /// The link is let in if it is the app's [`super::State::attachment`] afterwards.
    pub(super) fn connected(&mut self, attachment: Attachment, policy: &Policy) {
        let before = self.app.phase;
        let reason = match before {
            Phase::Stopped | Phase::Stopping { .. } => return,
            _ if self.app.refused => return self.start_over(policy),
            // What is left of a refused start must not displace the instance that followed it.
            Phase::Running { attachment: current, .. }
                if current.link == attachment.link || current.generation > attachment.generation =>
            {
                return;
            }
            Phase::Running { .. } | Phase::Grace { .. } => AppReason::Reconnected,
            Phase::Starting { purpose: Purpose::Resurrection { .. }, .. } => AppReason::Resurrected,
            Phase::Starting { .. } | Phase::Failed | Phase::Dormant => AppReason::Connected,
        };
        if matches!(before, Phase::Running { released: true, .. }) {
            self.app.subscriptions.clear();
        }
        self.enter(Phase::Running { attachment, released: false }, reason, None);
        match before {
            Phase::Starting { purpose: Purpose::Resurrection { since }, .. } => {
                self.mark(Change::AppResurrectionSuccess, Some(since));
            }
            Phase::Starting { .. } | Phase::Failed | Phase::Dormant => self.mark(Change::AppStart, None),
            _ => {}
        }
        if matches!(before, Phase::Failed | Phase::Starting { step: Step::Send { .. }, failures: 1.., .. }) {
            self.mark(Change::AppLateConnection, None);
        }
    }

    /// An instance that is dead inside has connected, which at least shows that a new one could.
    fn start_over(&mut self, policy: &Policy) {
        match &mut self.app.phase {
            Phase::Starting { step: Step::Send { at }, .. } => *at = self.now.min(*at),
            Phase::Failed if self.app.reason != AppReason::CrashLoop => {
                self.resurrect(self.app.reason, self.app.detail.clone(), policy);
            }
            _ => {}
        }
    }

    pub(super) fn subscribed(&mut self, link: LinkId, streams: Vec<String>) {
        if matches!(self.app.phase, Phase::Running { attachment, .. } if attachment.link == link) {
            self.app.subscriptions = streams;
        }
    }

    pub(super) fn released(&mut self, link: LinkId) {
        if let Phase::Running { attachment, released } = &mut self.app.phase {
            *released |= attachment.link == link;
        }
    }

    pub(super) fn link_lost(&mut self, link: LinkId, policy: &Policy) {
        match self.app.phase {
            Phase::Running { attachment, released } if attachment.link == link => {
                if released {
                    self.enter(Phase::Dormant, AppReason::OwnershipReleased, None);
                } else {
                    self.enter(Phase::Grace { until: self.now + policy.grace }, AppReason::LinkLost, None);
                }
            }
            // A stop is about to drop its link in any case.
            _ => {}
        }
    }

    pub(super) fn user(&mut self, present: bool, policy: &Policy) {
        if !present {
            self.app.dormant_at.get_or_insert(self.now + policy.user_grace);
        } else if self.app.dormant_at.take().is_some() && self.app.phase == Phase::Dormant {
            self.begin(Purpose::Return, Duration::ZERO, AppReason::UserReturned, None);
        }
    }

    pub(super) fn answered(&mut self, webhook: u64, answer: Answer, policy: &Policy) {
        if webhook != self.app.webhooks {
            return;
        }
        if self.app.in_flight.take().is_some_and(|in_flight| in_flight.is_stop) {
            return self.finish_stop(match answer {
                Answer::Accepted => None,
                Answer::TimedOut => Some("the app did not answer the stop in time".into()),
                Answer::Unreachable(cause) | Answer::Refused(cause) => Some(cause),
            });
        }
        match answer {
            Answer::Accepted | Answer::TimedOut => {}
            Answer::Unreachable(cause) => self.fail_try(AppReason::WebhookUnreachable, Some(cause), policy),
            Answer::Refused(cause) => {
                self.app.refused = true;
                match self.app.phase {
                    Phase::Running { .. } | Phase::Grace { .. } => {
                        self.resurrect(AppReason::WebhookRefused, Some(cause), policy);
                    }
                    _ => self.fail_try(AppReason::WebhookRefused, Some(cause), policy),
                }
            }
        }
    }
}
