//! A lobby's driver and the watcher of its Wolf. All three crash, and calls to Wolf arrive late or twice.

use anyhow::{Result, bail, ensure};
use holdfast_machines::{
    lobby::{self, Facts, ListedLobby, ListedSession, Lobby, Step, View, lobby_name},
    wolf_health::{self, Effect, Health, Probe},
};
use holdfast_protocol::{
    Name, SessionId, Timestamp,
    lobby::{KeepaliveStatus, WolfSession},
    wolf::{Fault, FaultCode, WolfStatus},
};

use super::{Net, Sim, secs};

const SESSION: SessionId = SessionId::from_u128(1);
const DRIVER: lobby::Policy = lobby::Policy {
    retry_after: secs(1),
    max_retry_after: secs(8),
    max_attempts: 6,
    retry_failed_after: secs(10),
    retry_fatal_after: secs(60),
    create_timeout: secs(5),
    create_grace: secs(2),
    remake_emptied: false,
};
const WATCHER: wolf_health::Policy = wolf_health::Policy {
    max_failures: 3,
    may_restart: true,
    start_timeout: secs(8),
    restart_timeout: secs(4),
    backoff: secs(2),
    max_restarts: 3,
    window: secs(60),
};

#[derive(Clone, Debug)]
enum Call {
    Create,
    StopLobby(Name),
    StopSession(WolfSession),
}

struct Scene {
    lobby: Lobby,
    is_ending: bool,
    /// The streams whose sockets this driver has.
    held: Vec<String>,
    health: Health,
    failed_probes: u32,
    /// `None` while it is down.
    wolf: Option<View>,
    boots: u64,
    ids: u64,
    late: Net<Call>,
}

pub fn play(sim: &mut Sim) -> Result<()> {
    let mut scene = Scene {
        lobby: Lobby::new(true, None),
        is_ending: false,
        held: Vec::new(),
        health: Health::default(),
        failed_probes: 0,
        wolf: Some(View::default()),
        boots: 0,
        ids: 0,
        late: Net::new(),
    };
    scene.watch(sim, false)?;
    while !sim.is_calm() || !scene.is_settled(sim) {
        sim.step(2)?;
        match sim.below(4) {
            _ if sim.mishap(60) => scene.wolf = None,
            _ if sim.mishap(25) => scene.kill_keeper(),
            // Another takes the lease, and the first keeps its sockets open.
            _ if sim.mishap(25) => scene.held.clear(),
            0 => {
                let times_out = sim.mishap(2);
                scene.watch(sim, times_out)?;
            }
            1 => scene.late.receive(sim).into_iter().for_each(|call| drop(scene.perform(call))),
            _ => scene.keep(sim)?,
        }
    }

    scene.is_ending = true;
    while scene.next(sim) != Step::Done {
        sim.step(2)?;
        scene.keep(sim)?;
    }
    let is_empty = |wolf: &View| wolf.lobbies.is_empty() && wolf.sessions.is_empty();
    ensure!(scene.wolf.as_ref().is_some_and(is_empty), "the end left {:?}", scene.wolf);
    Ok(())
}

fn fault(code: FaultCode) -> Fault {
    Fault::new(code, "")
}

impl Scene {
    fn is_settled(&self, sim: &Sim) -> bool {
        let host = self.health.describe("", 0, Timestamp::UNIX_EPOCH, sim.clock());
        let is_kept = |wolf: &View| matches!((&wolf.lobbies[..], &wolf.sessions[..]), ([lobby], [stream]) if lobby.members == [stream.id]);
        self.late.is_empty()
            && host.status == WolfStatus::Healthy
            && self.wolf.as_ref().is_some_and(is_kept)
            && self.lobby.status() == KeepaliveStatus::Active
            && self.next(sim) == Step::Wait(None)
    }

    fn watch(&mut self, sim: &mut Sim, times_out: bool) -> Result<()> {
        let lobbies = match &self.wolf {
            None => Err(fault(FaultCode::WolfUnreachable)),
            Some(_) if times_out => Err(fault(FaultCode::WolfTimeout)),
            Some(wolf) => Ok(wolf.lobbies.iter().map(|lobby| lobby.id.clone()).collect()),
        };
        self.failed_probes = if lobbies.is_ok() { 0 } else { self.failed_probes + 1 };
        let probe = Probe {
            lobbies,
            socket_made_at: Some(Timestamp::UNIX_EPOCH + secs(self.boots)),
            uptime: None,
            events_broke: false,
            container: None,
            log: None,
            others: Vec::new(),
        };
        let effects = self.health.handle(&probe, &WATCHER, sim.clock());
        sim.note(&(&probe.lobbies, &effects));
        for effect in effects {
            if !matches!(effect, Effect::Restart(_)) {
                self.lobby.retry();
                continue;
            }
            let failed = self.failed_probes;
            ensure!(failed >= WATCHER.max_failures, "Wolf was restarted after {failed} failed probes");
            // The watcher can die before its call, and after it.
            if !sim.mishap(3) {
                (self.wolf, self.boots) = (Some(View::default()), self.boots + 1);
                if !sim.mishap(3) {
                    self.health.restart_ended(Ok(()), &WATCHER, sim.clock());
                }
            }
        }
        Ok(())
    }

    fn next(&self, sim: &Sim) -> Step {
        let down = fault(FaultCode::WolfUnreachable);
        let facts = Facts {
            session: SESSION,
            ending: self.is_ending,
            guests: &[],
            wolf: self.wolf.as_ref().ok_or(&down),
            holds_current: self.lobby.current.as_ref().is_some_and(|it| self.held.contains(&it.name)),
            now: sim.clock(),
        };
        self.lobby.next(&facts, &DRIVER)
    }

    fn keep(&mut self, sim: &mut Sim) -> Result<()> {
        let (step, now) = (self.next(sim), sim.clock());
        sim.note(&step);
        if !matches!(step, Step::Store(_)) && self.lobby.status() == KeepaliveStatus::Active {
            let member = self.lobby.id().zip(self.lobby.current.as_ref().and_then(|it| it.wolf_session));
            let is_listed =
                self.wolf.as_ref().zip(member).is_some_and(|(wolf, (id, it))| wolf.has_member(id, it));
            ensure!(is_listed, "it is active, and Wolf lists no keepalive");
        }
        match step {
            Step::Wait(_) | Step::Done => {}
            Step::Store(next) => self.lobby = *next,
            Step::Create => {
                self.lobby.creating(&DRIVER, now);
                match self.call(sim, Call::Create) {
                    _ if sim.mishap(6) => self.kill_keeper(),
                    Ok(Some(id)) => self.lobby.created(id, now),
                    _ => self.lobby.create_failed(fault(FaultCode::CreateTimedOut), &DRIVER, now),
                }
            }
            Step::Start(id) => self.start(sim, &id),
            Step::Release(stream) => {
                let session =
                    self.wolf.as_ref().and_then(|wolf| wolf.session_of(&stream.name)).map(|it| it.id);
                let outcome = session.map_or(Ok(None), |id| self.call(sim, Call::StopSession(id)));
                self.lobby.released(&stream.name, outcome.map(drop), &DRIVER, now);
            }
            Step::StopLobby(id) => {
                ensure!(self.is_ending || self.lobby.id() != Some(&id), "it stopped the user's desktop");
                let outcome = self.call(sim, Call::StopLobby(id));
                self.lobby.tidied(outcome.map(drop), &DRIVER, now);
            }
            // There are no viewers here, and nothing to adopt.
            Step::StopGuests(_) | Step::Adopt(_) => bail!("it has lost track of a keepalive: {step:?}"),
        }
        Ok(())
    }

    fn start(&mut self, sim: &mut Sim, lobby: &Name) {
        let name = self.lobby.attempting("holdfast-sim", "web", None, sim.clock());
        let Some(wolf) = self.wolf.as_mut().filter(|_| !sim.mishap(4)) else {
            return self.lobby.fail(fault(FaultCode::MoonlightUnreachable), &DRIVER, sim.clock());
        };
        self.ids += 1;
        let id = WolfSession(self.ids);
        wolf.sessions.push(ListedSession { id, client: Some(name.clone()), app: None, video: [0; 3] });
        self.held.push(name);
        if sim.mishap(6) {
            return self.kill_keeper();
        }
        self.lobby.attempt.iter_mut().for_each(|attempt| attempt.wolf_session = Some(id));
        wolf.lobbies.iter_mut().filter(|it| it.id == *lobby).for_each(|it| it.members.push(id));
    }

    /// Its sockets close, and Wolf takes their sessions out of the lobbies.
    fn kill_keeper(&mut self) {
        for name in std::mem::take(&mut self.held) {
            let Some(wolf) = &mut self.wolf else { return };
            let paused = wolf.session_of(&name).map(|session| session.id);
            wolf.lobbies.iter_mut().for_each(|lobby| lobby.members.retain(|it| Some(*it) != paused));
        }
    }

    fn call(&mut self, sim: &mut Sim, call: Call) -> Result<Option<Name>, Fault> {
        if sim.mishap(4) {
            self.late.send_or_lose(sim, call);
            return Err(fault(FaultCode::WolfTimeout));
        }
        Ok(self.perform(call))
    }

    /// Returns the lobby that it made, if it did.
    fn perform(&mut self, call: Call) -> Option<Name> {
        let wolf = self.wolf.as_mut()?;
        match call {
            Call::Create => {
                self.ids += 1;
                let id: Name = format!("lobby-{}", self.ids).parse().ok()?;
                let name = lobby_name("desk", SESSION);
                wolf.lobbies.push(ListedLobby { id: id.clone(), name, members: Vec::new() });
                return Some(id);
            }
            Call::StopLobby(id) => wolf.lobbies.retain(|lobby| lobby.id != id),
            Call::StopSession(id) => {
                wolf.sessions.retain(|session| session.id != id);
                wolf.lobbies.iter_mut().for_each(|lobby| lobby.members.retain(|member| *member != id));
            }
        }
        None
    }
}
