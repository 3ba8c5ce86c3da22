//! The life of one app in one session: start, grace, resurrection and stop.
//!
//! The record outlives every failure, so an app that connects late is still let in. A link is known by
//! its id, so the close or the release of a replaced one changes nothing. One webhook is in flight at a
//! time: an app's server would take an overlapping stop for the instance that follows it.

mod deadlines;
mod handler;
mod inputs;
#[cfg(test)]
mod tests;

use std::time::Duration;

use holdfast_protocol::{
    Change, GatewayId, LinkId, Timestamp,
    app::{App, AppReason, AppStatus, PackageName},
};
use serde::{Deserialize, Serialize};

use self::handler::Handler;

#[derive(Clone, Debug)]
pub struct Policy {
    pub webhook_timeout: Duration,
    /// Counted from the sending of the webhook, since an app may connect before it answers.
    pub connection_timeout: Duration,
    pub grace: Duration,
    pub auto_restart: bool,
    pub restart_delay: Duration,
    /// The pause after each failed try of a resurrection. When they are used up, so are the tries.
    pub retry_after: Vec<Duration>,
    pub max_resurrections: usize,
    pub crash_loop_window: Duration,
    /// How long an app runs on without its user.
    pub user_grace: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct State {
    package_name: PackageName,
    phase: Phase,
    reason: AppReason,
    detail: Option<String>,
    revision: u64,
    subscriptions: Vec<String>,
    /// Set while the user is away: when a running app is sent to sleep.
    dormant_at: Option<Timestamp>,
    in_flight: Option<InFlight>,
    /// The number of the latest webhook.
    webhooks: u64,
    /// The latest start was answered with an error, so whatever connects for it is dead inside.
    refused: bool,
    /// Rises after each refused start. An app hands back that of the start that it came for.
    generation: u32,
    /// When each of the recent ones began.
    resurrections: Vec<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "name", rename_all = "snake_case")]
enum Phase {
    /// Not wanted: it was stopped, or never started.
    Stopped,
    Starting {
        purpose: Purpose,
        step: Step,
        failures: usize,
    },
    Running {
        attachment: Attachment,
        released: bool,
    },
    Grace {
        until: Timestamp,
    },
    /// Wanted, and given up on.
    Failed,
    Dormant,
    /// The link stays until the app has been told, so that it can end on its own terms.
    Stopping {
        attachment: Option<Attachment>,
        must_tell: bool,
        then_start: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Purpose {
    /// Someone is waiting for the answer, so it is tried once.
    Request,
    Return,
    Resurrection {
        since: Timestamp,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Step {
    Send { at: Timestamp },
    Await { until: Timestamp },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct InFlight {
    is_stop: bool,
    /// If no answer is reported by then, its sender has died.
    lost_at: Timestamp,
}

/// An app's link, and where to find it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Attachment {
    pub link: LinkId,
    pub gateway: GatewayId,
    pub generation: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Input {
    Start,
    Stop(AppReason),
    Connected(Attachment),
    Subscribed {
        link: LinkId,
        streams: Vec<String>,
    },
    Released(LinkId),
    LinkLost(LinkId),
    /// Whether the user has any link on record.
    User {
        present: bool,
    },
    /// A deadline may have passed. Link reports can lag, so `user_seen` says what the holds say.
    Due {
        user_seen: bool,
    },
    Answered {
        webhook: u64,
        answer: Answer,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Answer {
    Accepted,
    /// The app may yet act on it, and an answer to a start may still follow.
    TimedOut,
    Unreachable(String),
    Refused(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    Announce(Box<Change>),
    /// Send it once the state is stored, and report its [`Input::Answered`].
    Send(Webhook),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Webhook {
    pub number: u64,
    pub order: Order,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Order {
    Start { generation: u32 },
    Stop(AppReason),
}

impl State {
    pub fn new(package_name: PackageName) -> Self {
        Self {
            package_name,
            phase: Phase::Stopped,
            reason: AppReason::Stopped,
            detail: None,
            revision: 0,
            subscriptions: Vec::new(),
            dormant_at: None,
            in_flight: None,
            webhooks: 0,
            refused: false,
            generation: 0,
            resurrections: Vec::new(),
        }
    }

    pub fn handle(&mut self, input: Input, policy: &Policy, now: Timestamp) -> Vec<Effect> {
        self.with_handler(now, |handler| match input {
            Input::Start => handler.start(),
            Input::Stop(reason) => handler.stop(reason),
            Input::Connected(attachment) => handler.connected(attachment, policy),
            Input::Subscribed { link, streams } => handler.subscribed(link, streams),
            Input::Released(link) => handler.released(link),
            Input::LinkLost(link) => handler.link_lost(link, policy),
            Input::User { present } => handler.user(present, policy),
            Input::Due { user_seen } => handler.due(user_seen, policy),
            Input::Answered { webhook, answer } => handler.answered(webhook, answer, policy),
        })
    }

    /// [`Input::Stop`], which no setting affects.
    pub fn stop(&mut self, reason: AppReason, now: Timestamp) -> Vec<Effect> {
        self.with_handler(now, |handler| handler.stop(reason))
    }

    fn with_handler(&mut self, now: Timestamp, act: impl FnOnce(&mut Handler)) -> Vec<Effect> {
        let before = self.describe();
        let mut handler = Handler { app: self, now, effects: Vec::new() };
        act(&mut handler);
        let mut effects = handler.effects;
        if self.describe() != before {
            self.revision += 1;
            let after = self.describe();
            let only_streams = (after.status, after.link) == (AppStatus::Running, before.link);
            let change = if only_streams { Change::AppSubscribed(after) } else { after.into() };
            effects.insert(0, Effect::Announce(change.into()));
        }
        effects
    }

    pub fn package_name(&self) -> &PackageName {
        &self.package_name
    }

    pub fn attachment(&self) -> Option<Attachment> {
        match self.phase {
            Phase::Running { attachment, .. } => Some(attachment),
            Phase::Stopping { attachment, .. } => attachment,
            _ => None,
        }
    }

    pub fn is_user_away(&self) -> bool {
        self.dormant_at.is_some()
    }

    pub fn status(&self) -> AppStatus {
        match self.phase {
            Phase::Stopped | Phase::Failed => AppStatus::Disconnected,
            Phase::Starting { purpose: Purpose::Resurrection { .. }, .. } => AppStatus::Resurrecting,
            Phase::Starting { .. } => AppStatus::Connecting,
            Phase::Running { .. } => AppStatus::Running,
            Phase::Grace { .. } => AppStatus::GracePeriod,
            Phase::Dormant => AppStatus::Dormant,
            Phase::Stopping { .. } => AppStatus::Stopping,
        }
    }

    pub fn describe(&self) -> App {
        let status = self.status();
        App {
            package_name: self.package_name.clone(),
            status,
            reason: self.reason,
            detail: self.detail.clone(),
            reconnecting: matches!(status, AppStatus::GracePeriod | AppStatus::Resurrecting),
            retry_at: match self.phase {
                Phase::Starting { step: Step::Send { at }, failures: 1.., .. } => Some(at),
                _ => None,
            },
            link: self.attachment().map(|attachment| attachment.link),
            subscriptions: self.subscriptions.clone(),
            revision: self.revision,
        }
    }
}
