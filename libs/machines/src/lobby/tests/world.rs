//! A Wolf in a few fields, and a driver that takes the machine's steps on it.

use holdfast_protocol::{
    Name, SessionId, Timestamp,
    lobby::WolfSession,
    wolf::{Fault, FaultCode},
};

use crate::{
    lobby::*,
    testing::{at, secs},
};

pub const SESSION: SessionId = SessionId::from_u128(7);
pub const POLICY: Policy = Policy {
    retry_after: secs(1),
    max_retry_after: secs(30),
    max_attempts: 8,
    retry_failed_after: secs(30),
    retry_fatal_after: secs(300),
    create_timeout: secs(25),
    create_grace: secs(5),
    remake_emptied: false,
};

pub struct World {
    pub lobby: Lobby,
    pub policy: Policy,
    pub view: View,
    pub now: Timestamp,
    pub ending: bool,
    pub guests: Vec<Guest>,
    pub blind: Option<Fault>,
    /// What every create and start fails with.
    pub refusal: Option<FaultCode>,
    pub wrong_pin: bool,
    pub held: Vec<String>,
    /// When each create and start was tried.
    pub tries: Vec<Timestamp>,
    /// How often one of the driver's own steps left the lobby empty.
    pub emptied: u32,
    pub ids: u64,
}

impl World {
    pub fn new() -> Self {
        Self {
            lobby: Lobby::new(true, None),
            policy: POLICY,
            view: View::default(),
            now: at(0),
            ending: false,
            guests: Vec::new(),
            blind: None,
            refusal: None,
            wrong_pin: false,
            held: Vec::new(),
            tries: Vec::new(),
            emptied: 0,
            ids: 0,
        }
    }

    pub fn active() -> Self {
        let mut world = Self::new();
        world.run_for(60);
        world.tries.clear();
        world
    }

    pub fn add_lobby(&mut self, name: String) -> Name {
        self.ids += 1;
        let id: Name = format!("lobby-{}", self.ids).parse().unwrap();
        self.view.lobbies.push(ListedLobby { id: id.clone(), name, members: Vec::new() });
        id
    }

    pub fn add_session(&mut self, client: &str, lobby: Option<&Name>) -> WolfSession {
        self.ids += 1;
        let id = WolfSession(self.ids);
        self.view.sessions.push(ListedSession { id, client: Some(client.into()), app: None, video: [0; 3] });
        self.view.lobbies.iter_mut().filter(|it| Some(&it.id) == lobby).for_each(|it| it.members.push(id));
        id
    }

    pub fn pause(&mut self, id: WolfSession) {
        self.view.lobbies.iter_mut().for_each(|lobby| lobby.members.retain(|member| *member != id));
    }

    fn stop(&mut self, id: WolfSession) {
        self.emptied += u32::from(self.view.lobby_of(id).is_some_and(|lobby| lobby.members.len() == 1));
        self.pause(id);
        self.view.sessions.retain(|session| session.id != id);
    }

    pub fn peek(&self) -> Step {
        let facts = Facts {
            session: SESSION,
            ending: self.ending,
            guests: &self.guests,
            wolf: self.blind.as_ref().map_or(Ok(&self.view), Err),
            holds_current: self.lobby.current.as_ref().is_some_and(|it| self.held.contains(&it.name)),
            now: self.now,
        };
        self.lobby.next(&facts, &self.policy)
    }

    /// With `dies`, the driver is killed between the call and the storing of its outcome.
    pub fn step(&mut self, dies: bool) -> Step {
        let (step, policy, now) = (self.peek(), self.policy, self.now);
        let refusal = self.refusal.map(|code| Fault::new(code, "no"));
        match &step {
            Step::Create => self.lobby.creating(&policy, now),
            Step::Start(_) => drop(self.lobby.attempting("holdfast-test", "web", None, now)),
            _ => {}
        }
        self.tries.extend(matches!(step, Step::Create | Step::Start(_)).then_some(now));
        let mut after = self.lobby.clone();
        match (step.clone(), refusal) {
            (Step::Store(next), _) => after = *next,
            (Step::Adopt(id), _) if self.view.lobby(&id).is_some() => after.adopted(id, true, now),
            (Step::Adopt(_), _) => after.fail(Fault::new(FaultCode::LobbyNotFound, "no"), &policy, now),
            (Step::Create, Some(fault)) => after.create_failed(fault, &policy, now),
            (Step::Create, None) => after.created(self.add_lobby(lobby_name("desk", SESSION)), now),
            (Step::Start(_), Some(fault)) => after.fail(fault, &policy, now),
            (Step::Start(id), None) => {
                let attempt = after.attempt.as_mut().unwrap();
                attempt.wolf_session = Some(self.add_session(&attempt.name, (!dies).then_some(&id)));
                self.held.push(attempt.name.clone());
            }
            (Step::Release(stream), _) => {
                self.view.session_of(&stream.name).map(|it| it.id).into_iter().for_each(|id| self.stop(id));
                after.released(&stream.name, Ok(()), &policy, now);
            }
            (Step::StopLobby(_), _) if self.wrong_pin => {
                after.tidied(Err(Fault::new(FaultCode::WrongPin, "no")), &policy, now);
            }
            (Step::StopLobby(id), _) => {
                self.view.lobbies.retain(|lobby| lobby.id != id);
                after.tidied(Ok(()), &policy, now);
            }
            (Step::StopGuests(guests), _) => {
                guests.into_iter().for_each(|guest| self.stop(guest));
                after.tidied(Ok(()), &policy, now);
            }
            (Step::Wait(_) | Step::Done, _) => {}
        }
        if dies {
            self.kill();
        } else {
            self.lobby = serde_json::from_str(&serde_json::to_string(&after).unwrap()).unwrap();
        }
        step
    }

    /// The driver's sockets close, and Wolf pauses their sessions.
    pub fn kill(&mut self) {
        for name in std::mem::take(&mut self.held) {
            self.view.session_of(&name).map(|it| it.id).into_iter().for_each(|id| self.pause(id));
        }
    }

    pub fn run_for(&mut self, seconds: u64) {
        let end = self.now + secs(seconds);
        for _ in 0..1000 {
            match self.step(false) {
                Step::Wait(Some(until)) if until <= end => self.now = until,
                Step::Wait(_) | Step::Done => {
                    self.now = end;
                    return;
                }
                _ => {}
            }
        }
        panic!("it spins: {:?}", self.peek());
    }
}
