//! `[wolf]`: the hosts, and how wolf-health watches them.

use std::{collections::BTreeMap, net::SocketAddr, num::NonZeroU32, path::PathBuf, time::Duration};

use holdfast_machines::wolf_health::Policy;
use serde::Deserialize;

use super::{Error, count, loopback, section, values::period};

/// In Wolf's own image, supervisord gives Wolf 30 s to stop its runners.
const STOP_TIMEOUT: Duration = Duration::from_secs(35);
/// What a restart may take beyond the time that Wolf gets to stop.
const RESTART_MARGIN: Duration = Duration::from_secs(50);

const FATAL_PATTERNS: &[&str] = &[
    "Unhandled exception: ",
    "malloc(): unaligned tcache chunk detected",
    "Segmentation fault in video producer",
];
/// Wolf has been seen to run on after each of these.
const WARNING_PATTERNS: &[&str] = &[
    "Failed to map input buffer",
    "Failed to copy SYSTEM -> CUDA",
    "Failed to copy CUDA -> CUDA",
    "CUDA buffer error",
    "CUDA_ERROR_NOT_PERMITTED",
    "NV_ENC_ERR_RESOURCE_REGISTER_FAILED",
    "[GSTREAMER] Pipeline error",
    "gst_mini_object_unref: assertion",
];

section!(Wolf {
    listen: SocketAddr = loopback(7796),
    hosts: BTreeMap<String, WolfHost> = BTreeMap::new(),
    #[serde(deserialize_with = "period")]
    probe_interval: Duration = Duration::from_secs(5),
    #[serde(deserialize_with = "period")]
    probe_timeout: Duration = Duration::from_secs(4),
    max_failures: NonZeroU32 = count(3),
    #[serde(deserialize_with = "period")]
    report_interval: Duration = Duration::from_secs(30),
    #[serde(deserialize_with = "period")]
    stop_timeout: Duration = STOP_TIMEOUT,
    #[serde(deserialize_with = "period")]
    runner_stop_timeout: Duration = Duration::from_secs(10),
    #[serde(deserialize_with = "period")]
    start_timeout: Duration = Duration::from_secs(30),
    #[serde(deserialize_with = "period")]
    restart_backoff: Duration = Duration::from_secs(30),
    max_restarts: NonZeroU32 = count(5),
    #[serde(deserialize_with = "period")]
    restart_window: Duration = Duration::from_hours(1),
    fatal_patterns: Vec<String> = FATAL_PATTERNS.iter().map(ToString::to_string).collect(),
    warning_patterns: Vec<String> = WARNING_PATTERNS.iter().map(ToString::to_string).collect(),
});

section!(WolfHost {
    socket: PathBuf = PathBuf::new(),
    https: Option<String> = None,
    engine: Option<PathBuf> = None,
    container: Option<String> = None,
    command: Vec<String> = Vec::new(),
    restart: Option<Restart> = None,
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Restart {
    Container,
    Command,
    /// The engine's own restart policy, or whatever else supervises Wolf.
    Policy,
}

impl WolfHost {
    pub fn restart(&self) -> Restart {
        self.restart.unwrap_or(match &self.container {
            _ if !self.command.is_empty() => Restart::Command,
            Some(_) => Restart::Container,
            None => Restart::Policy,
        })
    }
}

impl Wolf {
    pub fn policy(&self, host: &WolfHost) -> Policy {
        Policy {
            max_failures: self.max_failures.get(),
            may_restart: host.restart() != Restart::Policy,
            start_timeout: self.start_timeout,
            restart_timeout: self.stop_timeout + RESTART_MARGIN,
            backoff: self.restart_backoff,
            max_restarts: self.max_restarts.get(),
            window: self.restart_window,
        }
    }

    /// An engine that is starting many runners is slow to answer.
    pub fn engine_timeout(&self) -> Duration {
        self.probe_timeout.max(Duration::from_secs(10))
    }

    /// The longest from one stored round of probes to the next, across a takeover.
    pub fn probe_gap(&self, lease: Duration) -> Duration {
        self.probe_interval + self.probe_timeout * 5 + self.engine_timeout() + lease * 2
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        for (key, patterns) in [("fatal", &self.fatal_patterns), ("warning", &self.warning_patterns)] {
            if patterns.iter().any(|pattern| pattern.trim().is_empty()) {
                return Err(Error::new(format!("wolf.{key}_patterns"), "an empty one would match any log"));
            }
        }
        for (name, host) in &self.hosts {
            let has_port =
                |address: &str| address.rsplit_once(':').is_some_and(|(_, it)| it.parse::<u16>().is_ok());
            let problems = [
                ("socket", host.socket.as_os_str().is_empty(), "not set; give the path of Wolf's API socket"),
                ("https", !host.https.as_deref().is_none_or(has_port), r#"must be like "127.0.0.1:47984""#),
                (
                    "engine",
                    host.container.is_some() && host.engine.is_none(),
                    "a container needs its engine's socket",
                ),
                ("container", !host.container.as_deref().is_none_or(is_plain_name), PLAIN_NAME),
                (
                    "container",
                    host.restart() == Restart::Container && host.container.is_none(),
                    "`restart` needs it",
                ),
                (
                    "command",
                    host.restart() == Restart::Command && host.command.is_empty(),
                    "`restart` needs it",
                ),
            ];
            first_problem("wolf.hosts", name, &problems)?;
        }
        Ok(())
    }
}

pub(super) const PLAIN_NAME: &str =
    "must be letters, digits, `_`, `-` and `.`, and begin with a letter or a digit";

/// What engines allow as a container's name. It is safe in a path too.
pub(super) fn is_plain_name(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}

/// Each of `problems` is a key of the entry, whether it is wrong, and the rule.
pub(super) fn first_problem(table: &str, entry: &str, problems: &[(&str, bool, &str)]) -> Result<(), Error> {
    if !is_plain_name(entry) {
        return Err(Error::new(format!("{table}.{entry}"), format!("the name {PLAIN_NAME}")));
    }
    let problem = problems.iter().find(|(_, found, _)| *found);
    problem.map_or(Ok(()), |(key, _, rule)| Err(Error::new(format!("{table}.{entry}.{key}"), rule)))
}

super::show::show_variants!(Restart);
