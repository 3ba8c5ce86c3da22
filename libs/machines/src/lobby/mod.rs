//! A session's lobby and the keepalive that occupies it.
//!
//! [`Lobby::next`] compares what is stored with what Wolf lists, and names one step. Its driver stores
//! each state before the next step, and looks at Wolf again after each call. So a driver that takes
//! over needs nothing from the last one, and a crash, a restart and a handover are all the same case.

mod decide;
mod describe;
#[cfg(test)]
mod tests;
mod view;

use std::time::Duration;

use holdfast_protocol::{
    Name, Timestamp,
    lobby::WolfSession,
    wolf::{Fault, FaultCode},
};
use serde::{Deserialize, Serialize};

pub use self::{
    decide::{Facts, Step},
    view::{Guest, ListedLobby, ListedSession, View, lobby_name, stream_prefix},
};
use crate::backoff;

/// More pile up only while Wolf refuses to stop them. Those that are forgotten are swept as strays.
const MAX_RETIRED: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// The wait after a second failure in a row. The first has none, and each later one twice as much.
    pub retry_after: Duration,
    /// Also how long something must last for its loss to count as a first failure.
    pub max_retry_after: Duration,
    pub max_attempts: u32,
    pub retry_failed_after: Duration,
    pub retry_fatal_after: Duration,
    pub create_timeout: Duration,
    /// How long to watch for a lobby whose create timed out, before another is made.
    pub create_grace: Duration,
    /// Make a lobby anew once it has been emptied, rather than risk the join that can crash Wolf.
    pub remake_emptied: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "phase", rename_all = "snake_case")]
pub enum Phase {
    Adopting {
        id: Name,
    },
    Missing {
        /// Until then, a create that was sent may still bear fruit.
        unsure_until: Option<Timestamp>,
    },
    Up {
        id: Name,
        since: Timestamp,
        /// Someone has been in it.
        occupied: bool,
    },
    Stopping {
        id: Option<Name>,
        unsure_until: Option<Timestamp>,
        /// Viewers whose Wolf sessions end with the lobby.
        guests: Vec<WolfSession>,
        /// Wolf refused our PIN, so the lobby has to stay.
        locked_out: bool,
    },
    Stopped,
}

/// One attempt at a keepalive.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stream {
    /// Never used twice, since moonlight-web remembers each until it restarts.
    pub name: String,
    pub moonlight: String,
    /// On upstream moonlight-web, which has one certificate, and so one Wolf session, for each.
    pub host_id: Option<u32>,
    pub wolf_session: Option<WolfSession>,
    pub socket: Socket,
    pub since: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Socket {
    Open,
    /// Wolf may list the stream for a while yet.
    Lost,
    /// Some builds of moonlight-web close it at once, and stream on.
    Needless,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lobby {
    pub wants_keepalive: bool,
    pub phase: Phase,
    /// Wolf listed it in the lobby at the last look that succeeded.
    pub current: Option<Stream>,
    pub attempt: Option<Stream>,
    /// Those that may still have a session at Wolf.
    pub retired: Vec<Stream>,
    /// How many attempts there have ever been.
    pub serial: u64,
    /// Why the last look at Wolf failed.
    blind: Option<Fault>,
    fault: Option<Fault>,
    failures: u32,
    gave_up: bool,
    was_active: bool,
    retry_at: Option<Timestamp>,
    /// Clearing away has its own pause, so that it neither spins nor holds up a keepalive.
    tidy_at: Option<Timestamp>,
}

impl Lobby {
    pub fn new(wants_keepalive: bool, adopt: Option<Name>) -> Self {
        Self {
            wants_keepalive,
            phase: adopt.map_or(Phase::Missing { unsure_until: None }, |id| Phase::Adopting { id }),
            current: None,
            attempt: None,
            retired: Vec::new(),
            serial: 0,
            blind: None,
            fault: None,
            failures: 0,
            gave_up: false,
            was_active: false,
            retry_at: None,
            tidy_at: None,
        }
    }

    pub fn id(&self) -> Option<&Name> {
        match &self.phase {
            Phase::Adopting { id } | Phase::Up { id, .. } => Some(id),
            Phase::Stopping { id, .. } => id.as_ref(),
            Phase::Missing { .. } | Phase::Stopped => None,
        }
    }

    pub fn streams(&self) -> impl Iterator<Item = &Stream> {
        self.current.iter().chain(&self.attempt).chain(&self.retired)
    }

    /// Whether whoever has this stream's socket should keep it open.
    pub fn needs(&self, stream: &str) -> bool {
        self.current.iter().chain(&self.attempt).any(|needed| needed.name == stream)
    }

    /// Whether someone was in it and nobody is: the state in which a join can crash Wolf.
    pub fn is_emptied(&self, view: &View) -> bool {
        matches!(&self.phase, Phase::Up { id, occupied: true, .. }
            if view.lobby(id).is_some_and(|lobby| lobby.members.is_empty()))
    }

    /// Something has changed for the better, or an operator asks: forget the failures.
    pub fn retry(&mut self) {
        (self.failures, self.gave_up, self.retry_at, self.tidy_at) = (0, false, None, None);
    }

    /// A step towards a lobby or a keepalive has failed.
    pub fn fail(&mut self, fault: Fault, policy: &Policy, now: Timestamp) {
        self.retire_attempt();
        self.failures = self.failures.saturating_add(1);
        let is_misnamed =
            fault.code == FaultCode::LobbyNotFound && matches!(self.phase, Phase::Adopting { .. });
        let is_fatal = fault.code.is_fatal() || is_misnamed;
        self.gave_up = is_fatal || self.failures >= policy.max_attempts;
        let wait = match self.failures {
            _ if is_fatal => policy.retry_fatal_after,
            _ if self.gave_up => policy.retry_failed_after,
            1 => Duration::ZERO,
            nth => backoff::exponential(policy.retry_after, nth - 2, policy.max_retry_after),
        };
        (self.fault, self.retry_at) = (Some(fault), Some(now + wait));
    }

    /// To be stored before the create is sent.
    pub fn creating(&mut self, policy: &Policy, now: Timestamp) {
        self.phase = Phase::Missing { unsure_until: Some(now + policy.create_timeout + policy.create_grace) };
    }

    pub fn create_failed(&mut self, fault: Fault, policy: &Policy, now: Timestamp) {
        use FaultCode::*;
        let may_appear = matches!(fault.code, CreateTimedOut | WolfTimeout | WolfGarbled);
        self.phase = Phase::Missing { unsure_until: may_appear.then(|| now + policy.create_grace) };
        self.fail(fault, policy, now);
    }

    pub fn created(&mut self, id: Name, now: Timestamp) {
        (self.phase, self.retry_at) = (Phase::Up { id, since: now, occupied: false }, None);
        if !self.wants_keepalive {
            self.fault.take_if(|fault| fault.code != FaultCode::SingleUser);
        }
    }

    pub fn adopted(&mut self, id: Name, multi_user: bool, now: Timestamp) {
        self.retry();
        self.fault = (self.wants_keepalive && !multi_user)
            .then(|| Fault::new(FaultCode::SingleUser, "a keepalive would take this lobby's only place"));
        self.wants_keepalive &= multi_user;
        // Nobody knows who has been in it, and an adoption must not be a reason to make it anew.
        self.created(id, now);
    }

    /// To be stored before the socket is opened. `prefix` is the same for all of a lobby's streams.
    pub fn attempting(
        &mut self,
        prefix: &str,
        moonlight: &str,
        host_id: Option<u32>,
        now: Timestamp,
    ) -> String {
        self.retire_attempt();
        self.serial += 1;
        let (name, moonlight) = (format!("{prefix}-{}", self.serial), moonlight.to_owned());
        let stream = Stream {
            name: name.clone(),
            moonlight,
            host_id,
            wolf_session: None,
            socket: Socket::Open,
            since: now,
        };
        self.attempt = Some(stream);
        name
    }

    /// With no `fault`, it was closed in good order, and only Wolf can say whether the stream goes on.
    pub fn socket_closed(&mut self, name: &str, fault: Option<Fault>, policy: &Policy, now: Timestamp) {
        let Some(current) = self.current.as_mut().filter(|it| it.name == name && it.socket == Socket::Open)
        else {
            return;
        };
        current.socket = if fault.is_some() { Socket::Lost } else { Socket::Needless };
        let since = current.since;
        if let Some(fault) = fault {
            self.lose(since, fault, policy, now);
        }
    }

    /// How a [`Step::Release`] went.
    pub fn released(&mut self, name: &str, outcome: Result<(), Fault>, policy: &Policy, now: Timestamp) {
        match outcome {
            Ok(()) => self.retired.retain(|stream| stream.name != name),
            Err(fault) => self.tidied(Err(fault), policy, now),
        }
    }

    /// How a [`Step::StopLobby`] or a [`Step::StopGuests`] went. Wolf answers before it has acted, so
    /// even success means a pause.
    pub fn tidied(&mut self, outcome: Result<(), Fault>, policy: &Policy, now: Timestamp) {
        self.tidy_at = Some(now + policy.retry_after * if outcome.is_ok() { 1 } else { 10 });
        if let (Phase::Stopping { guests, locked_out, .. }, Err(fault)) = (&mut self.phase, outcome) {
            if fault.code == FaultCode::WrongPin {
                (*locked_out, self.tidy_at) = (true, None);
                guests.clear();
            }
            self.fault = Some(fault);
        }
    }

    /// What does not last counts as one more failure in a row, so that a flapping thing backs off.
    fn lose(&mut self, since: Timestamp, fault: Fault, policy: &Policy, now: Timestamp) {
        if since + policy.max_retry_after <= now {
            self.failures = 0;
        }
        self.fail(fault, policy, now);
    }

    fn retire_attempt(&mut self) {
        let attempt = self.attempt.take();
        self.retire(attempt);
    }

    fn retire_current(&mut self) {
        let current = self.current.take();
        self.retire(current);
    }

    fn retire(&mut self, stream: Option<Stream>) {
        self.retired.extend(stream);
        if self.retired.len() > MAX_RETIRED {
            self.retired.remove(0);
        }
    }
}
