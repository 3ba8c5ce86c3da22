//! From what is stored and what Wolf lists, to the next step.

use holdfast_protocol::{
    Name, SessionId, Timestamp,
    lobby::WolfSession,
    wolf::{Fault, FaultCode},
};

use super::{Guest, Lobby, Phase, Policy, Socket, Stream, View};

#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub session: SessionId,
    /// The session is over.
    pub ending: bool,
    pub guests: &'a [Guest],
    /// From a look that began after this driver's last call had ended.
    pub wolf: Result<&'a View, &'a Fault>,
    /// This driver has the socket of the current stream.
    pub holds_current: bool,
    pub now: Timestamp,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Store(Box<Lobby>),
    Adopt(Name),
    Create,
    /// Open a stream and join it to this lobby.
    Start(Name),
    /// Close its socket and stop its Wolf session.
    Release(Stream),
    StopLobby(Name),
    StopGuests(Vec<WolfSession>),
    /// Until then, or until the facts change.
    Wait(Option<Timestamp>),
    Done,
}

impl Lobby {
    pub fn next(&self, facts: &Facts, policy: &Policy) -> Step {
        if self.phase == Phase::Stopped {
            return Step::Done;
        }
        let mut seen = self.clone();
        seen.blind = facts.wolf.err().cloned();
        if let Ok(view) = facts.wolf {
            seen.observe(view, facts, policy);
        }
        match facts.wolf {
            _ if seen != *self => Step::Store(Box::new(seen)),
            // The stream is left alone: Wolf may be well, and closing it would empty the lobby.
            Err(_) => Step::Wait(None),
            Ok(view) => self.act(view, facts, policy),
        }
    }

    /// Whether the status is still true of what Wolf lists.
    pub fn is_confirmed_by(&self, wolf: Result<&View, &Fault>) -> bool {
        let listed = |stream| wolf.is_ok_and(|view| self.is_member(stream, view));
        self.blind.is_some() || self.current.as_ref().is_none_or(listed)
    }

    fn is_member(&self, stream: &Stream, view: &View) -> bool {
        self.id().zip(stream.wolf_session).is_some_and(|(lobby, member)| view.has_member(lobby, member))
    }

    fn observe(&mut self, view: &View, facts: &Facts, policy: &Policy) {
        let now = facts.now;
        match &mut self.phase {
            Phase::Stopped => {}
            Phase::Stopping { guests, .. } => guests.retain(|&guest| view.session(guest).is_some()),
            _ if facts.ending => self.begin_stopping(view, facts),
            Phase::Adopting { .. } => {}
            Phase::Missing { .. } => {
                if let Some(found) = view.made_for(facts.session).next() {
                    self.created(found.id.clone(), now);
                }
            }
            Phase::Up { id, since, occupied } => match view.lobby(id) {
                Some(listed) => {
                    *occupied |= !listed.members.is_empty();
                    self.observe_streams(view, policy, now);
                }
                None => {
                    let since = *since;
                    self.phase = Phase::Missing { unsure_until: None };
                    self.retire_current();
                    self.lose(
                        since,
                        Fault::new(FaultCode::LobbyLost, "Wolf no longer lists the lobby"),
                        policy,
                        now,
                    );
                }
            },
        }
    }

    fn observe_streams(&mut self, view: &View, policy: &Policy, now: Timestamp) {
        let unlisted = || Fault::new(FaultCode::StreamLost, "Wolf does not list the keepalive in the lobby");
        match self.attempt.clone() {
            // Only now is the one before it let go, so a handover never empties the lobby.
            Some(attempt) if self.is_member(&attempt, view) => {
                self.retire_current();
                (self.current, self.attempt) = (Some(Stream { since: now, ..attempt }), None);
                (self.fault, self.retry_at, self.gave_up, self.was_active) = (None, None, false, true);
            }
            Some(_) => self.fail(unlisted(), policy, now),
            None => {}
        }
        if let Some(lost) = self.current.clone().filter(|current| !self.is_member(current, view)) {
            self.retire_current();
            if self.fault.as_ref().is_some_and(|fault| fault.code == FaultCode::NoFreeHostId) {
                // Its successor was waiting for the very place that it has left.
                self.retry();
            } else if lost.socket != Socket::Lost {
                self.lose(lost.since, unlisted(), policy, now);
            }
        }
    }

    fn begin_stopping(&mut self, view: &View, facts: &Facts) {
        let (id, unsure_until) = match &self.phase {
            Phase::Up { id, .. } => (Some(id.clone()), None),
            Phase::Missing { unsure_until } => (None, *unsure_until),
            // It never became ours.
            _ => (None, None),
        };
        let members = id.iter().filter_map(|id| view.lobby(id)).flat_map(|lobby| lobby.members.clone());
        // One that has gone on to another app or another lobby is no longer ours to stop.
        let idle = facts.guests.iter().filter(|guest| {
            view.session(guest.id).is_some_and(|now| now.app == guest.app)
                && view.lobby_of(guest.id).is_none()
        });
        let mut guests = Vec::from_iter(members.chain(idle.map(|guest| guest.id)));
        guests.retain(|&guest| self.streams().all(|stream| stream.wolf_session != Some(guest)));
        guests.sort();
        guests.dedup();
        self.phase = Phase::Stopping { id, unsure_until, guests, locked_out: false };
        self.retire_attempt();
        self.retire_current();
        self.retry();
        self.fault = None;
    }

    fn act(&self, view: &View, facts: &Facts, policy: &Policy) -> Step {
        let tidying = self.tidying(view, facts, policy).map(|step| (step, self.tidy_at));
        let building = self.building(view, facts, policy, tidying.is_none());
        let steps = [tidying, building];
        let due = steps.iter().flatten().find(|(_, at)| at.is_none_or(|at| at <= facts.now));
        due.map_or_else(
            || Step::Wait(steps.iter().flatten().filter_map(|(_, at)| *at).min()),
            |(step, _)| step.clone(),
        )
    }

    fn must_be_remade(&self, view: &View, policy: &Policy) -> bool {
        policy.remake_emptied && self.wants_keepalive && self.is_emptied(view)
    }

    fn tidying(&self, view: &View, facts: &Facts, policy: &Policy) -> Option<Step> {
        let mut ours =
            self.id().and_then(|id| view.lobby(id)).into_iter().chain(view.made_for(facts.session));
        let stop = |lobby: &super::ListedLobby| Step::StopLobby(lobby.id.clone());
        let release = || self.retired.first().cloned().map(Step::Release);
        match &self.phase {
            // The lobby goes before its keepalive, so that it is never there to be joined and empty.
            Phase::Stopping { guests, locked_out, .. } => (ours.find(|_| !locked_out).map(stop))
                .or_else(release)
                .or_else(|| (!guests.is_empty()).then(|| Step::StopGuests(guests.clone()))),
            // Any other is the late fruit of a create that timed out.
            Phase::Up { id, .. } => release().or_else(|| {
                ours.find(|lobby| lobby.id != *id || self.must_be_remade(view, policy)).map(stop)
            }),
            _ => release(),
        }
    }

    /// The step that is wanted, and the time before which it must not be taken.
    fn building(
        &self,
        view: &View,
        facts: &Facts,
        policy: &Policy,
        is_tidy: bool,
    ) -> Option<(Step, Option<Timestamp>)> {
        match &self.phase {
            Phase::Adopting { id } => Some((Step::Adopt(id.clone()), self.retry_at)),
            Phase::Missing { unsure_until } => Some((Step::Create, self.retry_at.max(*unsure_until))),
            Phase::Up { id, .. } => {
                let is_kept = self.current.as_ref().is_some_and(|current| match current.socket {
                    Socket::Open => facts.holds_current,
                    Socket::Lost => false,
                    Socket::Needless => true,
                });
                let is_wanted = self.wants_keepalive && !is_kept && !self.must_be_remade(view, policy);
                is_wanted.then(|| (Step::Start(id.clone()), self.retry_at))
            }
            Phase::Stopping { unsure_until, locked_out, .. } => is_tidy.then(|| {
                let fault = self.fault.clone().filter(|_| *locked_out);
                (Step::Store(Box::new(Self { phase: Phase::Stopped, fault, ..self.clone() })), *unsure_until)
            }),
            Phase::Stopped => None,
        }
    }
}
