//! `[tasks]` and `[agents]`.

use std::{net::SocketAddr, num::NonZeroU32, time::Duration};

pub use holdfast_machines::task::admission::is_sandbox_lane;
use holdfast_machines::task::{DEFAULT_USER_WAIT, Limits, Rule, admission::SANDBOX_LANE};
use holdfast_protocol::{Name, task::Budget};
use serde::Deserialize;
use url::Url;

use super::{Error, Secret, Settings, Template, count, loopback, section, values::period};

section!(Tasks {
    listen: SocketAddr = loopback(7793),
    default_agent: Option<String> = None,
    max_active: NonZeroU32 = count(5),
    max_waiting: u32 = 20,
    #[serde(deserialize_with = "period")]
    queue_wait: Duration = Duration::from_mins(10),
    #[serde(deserialize_with = "period")]
    short_budget: Duration = Duration::from_mins(10),
    #[serde(deserialize_with = "period")]
    medium_budget: Duration = Duration::from_mins(30),
    #[serde(deserialize_with = "period")]
    long_budget: Duration = Duration::from_mins(60),
    #[serde(deserialize_with = "period")]
    silence: Duration = Duration::from_mins(10),
    #[serde(deserialize_with = "period")]
    input_timeout: Duration = DEFAULT_USER_WAIT,
    #[serde(deserialize_with = "period")]
    reconnect_after: Duration = Duration::from_secs(2),
    #[serde(deserialize_with = "period")]
    poll_interval: Duration = Duration::from_secs(2),
    #[serde(deserialize_with = "super::values::optional_period")]
    keep: Option<Duration> = None,
});

section!(Agent {
    kind: AgentKind = AgentKind::Openclaw,
    url: Option<Url> = None,
    token: Option<Secret> = None,
    agent_id: String = "main".into(),
    max_active: Option<NonZeroU32> = None,
    max_waiting: Option<u32> = None,
});

/// Agents that run on their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AgentKind {
    Openclaw,
}

super::show::show_variants!(AgentKind, Rule);

#[derive(Clone, Copy, Debug)]
pub struct LaneSize {
    pub max_active: u32,
    pub max_waiting: u32,
}

pub fn sandbox_lane(template: &Name) -> String {
    format!("{SANDBOX_LANE}{template}")
}

impl Tasks {
    pub fn limits(&self, budget: Budget) -> Limits {
        let budget = match budget {
            Budget::Short => self.short_budget,
            Budget::Medium => self.medium_budget,
            Budget::Long => self.long_budget,
        };
        Limits { queue_wait: self.queue_wait, budget, silence: self.silence, user_wait: self.input_timeout }
    }
}

impl Settings {
    pub fn template_of_lane(&self, lane: &str) -> Option<&Template> {
        self.sandboxes.templates.get(lane.strip_prefix(SANDBOX_LANE)?)
    }

    pub fn lane_size(&self, lane: &str) -> LaneSize {
        let (max_active, max_waiting) = match lane.strip_prefix(SANDBOX_LANE) {
            Some(template) => {
                self.sandboxes.templates.get(template).map(|it| (it.max_active, it.max_waiting))
            }
            None => self.agents.get(lane).map(|it| (it.max_active, it.max_waiting)),
        }
        .unwrap_or_default();
        LaneSize {
            max_active: max_active.unwrap_or(self.tasks.max_active).get(),
            max_waiting: max_waiting.unwrap_or(self.tasks.max_waiting),
        }
    }

    /// For a task that names none, in a session that has none of its own.
    pub fn default_agent(&self) -> Option<&String> {
        self.tasks.default_agent.as_ref().or(self.agents.keys().next().filter(|_| self.agents.len() == 1))
    }

    pub(super) fn check_agents(&self) -> Result<(), Error> {
        for (name, agent) in &self.agents {
            if is_sandbox_lane(name) {
                return Err(Error::new(
                    format!("agents.{name}"),
                    format!("a name cannot begin with {SANDBOX_LANE}"),
                ));
            }
            if !agent.url.as_ref().is_some_and(|url| matches!(url.scheme(), "ws" | "wss")) {
                return Err(Error::new(format!("agents.{name}.url"), "must be a ws or wss URL"));
            }
        }
        match &self.tasks.default_agent {
            Some(name) if !self.agents.contains_key(name) => {
                Err(Error::new("tasks.default_agent", format!("there is no [agents.{name}]")))
            }
            _ => Ok(()),
        }
    }
}
