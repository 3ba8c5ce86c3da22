//! When a Wolf counts as down, when it is restarted, and when it is known to have restarted.
//!
//! A restart costs every desktop on the host, so only silence and proof of a crash or a hang lead to
//! one. An error, a garbled reply and a lack of access on Holdfast's side are shown and no more.

mod probe;
#[cfg(test)]
mod tests;

use std::time::Duration;

use holdfast_protocol::{
    Name, Timestamp,
    wolf::{Fault, FaultCode, WolfHost, WolfStatus},
};
use serde::{Deserialize, Serialize};

pub use self::probe::{Container, Probe, find_pattern};
use crate::backoff;

/// How long a line in the log keeps a host degraded.
const WARNING_LASTS: Duration = Duration::from_mins(1);

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub max_failures: u32,
    /// False if restarts are left to the engine's own policy.
    pub may_restart: bool,
    /// How long a Wolf that has been started gets to answer.
    pub start_timeout: Duration,
    /// The longest that asking for a restart takes.
    pub restart_timeout: Duration,
    /// From one restart to the next. It doubles with each in the window.
    pub backoff: Duration,
    pub max_restarts: u32,
    pub window: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    Down(Fault),
    /// The state that comes with it must be stored first.
    Restart(Fault),
    /// It is back, without its lobbies. It has the cause of the outage, if one was seen.
    Restarted(Option<Fault>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Outage {
    cause: Fault,
    /// Set once a restart has been asked for.
    wait_until: Option<Timestamp>,
    restart_at: Option<Timestamp>,
    capped: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Health {
    checked_at: Option<Timestamp>,
    answered_at: Option<Timestamp>,
    failures: u32,
    error: Option<Fault>,
    outage: Option<Outage>,
    /// What the Wolf that last answered can be known again by.
    socket_made_at: Option<Timestamp>,
    uptime: Option<u64>,
    lobbies: Vec<Name>,
    events_broke: bool,
    /// A fatal line, which fails each probe until Wolf has restarted.
    doomed: Option<Fault>,
    warning: Option<(Fault, Timestamp)>,
    /// It has restarted, and is not well yet.
    unannounced: bool,
    recent_restarts: Vec<Timestamp>,
    restarts: u64,
    restarts_seen: u64,
    restarted_at: Option<Timestamp>,
}

impl Health {
    pub fn handle(&mut self, probe: &Probe, policy: &Policy, now: Timestamp) -> Vec<Effect> {
        self.checked_at = Some(now);
        self.recent_restarts.retain(|at| *at + policy.window > now);
        self.note_log(probe, now);
        self.note_restart(probe, now);

        match probe.failure().or_else(|| self.doomed.clone()) {
            Some(fault) => self.handle_failure(fault, probe, policy, now),
            None => self.handle_answer(probe, now),
        }
    }

    /// The call that [`Effect::Restart`] asked for has ended. Even one that failed may have had its effect.
    pub fn restart_ended(&mut self, outcome: Result<(), Fault>, policy: &Policy, now: Timestamp) {
        if let Some(outage) = &mut self.outage {
            outage.wait_until = Some(now + policy.start_timeout);
        }
        match outcome {
            Ok(()) => self.doomed = None,
            Err(fault) => self.error = Some(fault),
        }
    }

    pub fn is_restarting(&self, now: Timestamp) -> bool {
        self.outage.as_ref().and_then(|outage| outage.wait_until).is_some_and(|until| until > now)
    }

    /// A probe from before `stale` says nothing about the present.
    pub fn describe(&self, name: &str, lobbies: u64, stale: Timestamp, now: Timestamp) -> WolfHost {
        let status = match &self.outage {
            _ if self.is_restarting(now) => WolfStatus::Restarting,
            _ if self.checked_at.is_none_or(|at| at < stale) => WolfStatus::Unknown,
            Some(Outage { capped: true, .. }) => WolfStatus::Failed,
            Some(_) => WolfStatus::Down,
            None if self.error.is_some() => WolfStatus::Degraded,
            None => WolfStatus::Healthy,
        };
        let unattended = || Fault::new(FaultCode::Unattended, "no recent probe; is wolf-health running?");
        WolfHost {
            name: name.into(),
            status,
            error: if status == WolfStatus::Unknown { Some(unattended()) } else { self.error.clone() },
            checked_at: self.checked_at,
            failed_probes: self.failures,
            restarts: self.restarts,
            restarts_seen: self.restarts_seen,
            restarted_at: self.restarted_at,
            next_restart_at: self.outage.as_ref().and_then(|outage| outage.restart_at),
            lobbies,
        }
    }

    fn note_log(&mut self, probe: &Probe, now: Timestamp) {
        match &probe.log {
            Some(fault) if fault.code == FaultCode::FatalLog => self.doomed = Some(fault.clone()),
            Some(fault) => self.warning = Some((fault.clone(), now + WARNING_LASTS)),
            None => {}
        }
    }

    /// Wolf has no boot id. It has restarted if none of its lobbies is left, and something else agrees.
    fn note_restart(&mut self, probe: &Probe, now: Timestamp) {
        self.events_broke |= probe.events_broke;
        let Ok(lobbies) = &probe.lobbies else { return };
        let was_asked_to = self.outage.as_ref().is_some_and(|outage| outage.wait_until.is_some());
        let signs = [
            self.socket_made_at.zip(probe.socket_made_at).is_some_and(|(before, now)| before != now),
            self.uptime.zip(probe.uptime).is_some_and(|(before, now)| now < before),
            self.events_broke && (was_asked_to || !self.lobbies.is_empty()),
        ];
        if signs.contains(&true) && !self.lobbies.iter().any(|id| lobbies.contains(id)) {
            // Whatever the log said was said by the Wolf before.
            (self.unannounced, self.doomed, self.warning, self.uptime) = (true, None, None, None);
            self.failures = 0;
        }
        self.lobbies.clone_from(lobbies);
        self.uptime = probe.uptime.or(self.uptime);
        (self.socket_made_at, self.events_broke, self.answered_at) = (probe.socket_made_at, false, Some(now));
    }

    fn handle_answer(&mut self, probe: &Probe, now: Timestamp) -> Vec<Effect> {
        self.warning.take_if(|(_, until)| *until <= now);
        self.error = probe.first_fault().or_else(|| self.warning.clone().map(|(fault, _)| fault));
        self.failures = 0;
        // The Wolf that is being restarted may answer once more on its way out.
        if self.is_restarting(now) && (probe.lobbies.is_err() || !self.unannounced) {
            return Vec::new();
        }
        let cause = self.outage.take().map(|outage| outage.cause);
        if !std::mem::take(&mut self.unannounced) {
            return Vec::new();
        }
        (self.restarts_seen, self.restarted_at) = (self.restarts_seen + 1, Some(now));
        vec![Effect::Restarted(cause)]
    }

    fn handle_failure(
        &mut self,
        fault: Fault,
        probe: &Probe,
        policy: &Policy,
        now: Timestamp,
    ) -> Vec<Effect> {
        self.failures = self.failures.saturating_add(1);
        if self.is_restarting(now) {
            return Vec::new();
        }
        self.error = Some(fault.clone());
        let has_ended = matches!(fault.code, FaultCode::WolfCrashed | FaultCode::WolfStopped);
        // In an outage too: a Wolf may have recovered while we waited for a restart that never took place.
        if !has_ended && self.failures < policy.max_failures {
            return Vec::new();
        }

        let mut effects = Vec::from_iter(self.outage.is_none().then(|| Effect::Down(fault.clone())));
        let fresh = Outage { cause: fault.clone(), wait_until: None, restart_at: None, capped: false };
        let mut outage = self.outage.take().unwrap_or(fresh);
        let is_ours_to_mend = match fault.code {
            _ if !policy.may_restart => false,
            // An operator stopped it, unless this is half of a restart of ours.
            FaultCode::WolfStopped => outage.wait_until.is_some(),
            // A socket that has never answered is more likely a wrong path than a dead Wolf.
            FaultCode::WolfUnreachable => self.answered_at.is_some() || outage.wait_until.is_some(),
            _ => true,
        };
        outage.capped = is_ours_to_mend && self.recent_restarts.len() >= policy.max_restarts as usize;
        outage.restart_at = is_ours_to_mend.then(|| self.earliest_restart(probe, policy, outage.capped, now));
        if outage.restart_at.take_if(|at| *at <= now).is_some() {
            outage.wait_until = Some(now + policy.restart_timeout + policy.start_timeout);
            self.recent_restarts.push(now);
            self.restarts += 1;
            effects.push(Effect::Restart(fault));
        }
        self.outage = Some(outage);
        effects
    }

    fn earliest_restart(&self, probe: &Probe, policy: &Policy, capped: bool, now: Timestamp) -> Timestamp {
        let doublings = u32::try_from(self.recent_restarts.len().saturating_sub(1)).unwrap_or(u32::MAX);
        let wait = backoff::exponential(policy.backoff, doublings, policy.window);
        let bounds = [
            self.recent_restarts.last().map(|last| *last + wait),
            self.recent_restarts.first().filter(|_| capped).map(|first| *first + policy.window),
            // The engine's own policy, or an operator, has just started it.
            match probe.container {
                Some(Container::Running { since }) if Some(since) > self.answered_at => {
                    Some(since + policy.start_timeout)
                }
                _ => None,
            },
        ];
        bounds.into_iter().flatten().fold(now, Timestamp::max)
    }
}
