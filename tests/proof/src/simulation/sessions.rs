//! Links that come, go and fall silent, a gateway that dies or is taken for dead, and the session's grace.

use std::{collections::BTreeSet, num::NonZeroU32, time::Duration};

use anyhow::{Result, ensure};
use holdfast_machines::{
    holds::{self, HoldsReading},
    link_record::{self, Effect, Input},
    liveness::{self, Liveness},
    rate::{self, Allowance},
    session,
};

use super::{Net, Sim, secs};

const GRACE: session::Policy = session::Policy { end_when_gone: true, grace: secs(60) };
const LIVENESS: liveness::Policy = liveness::Policy { max_missed_pings: 3, dead_after: secs(10) };
const RATE: rate::Policy =
    rate::Policy { per_second: NonZeroU32::new(2).unwrap(), burst: NonZeroU32::new(8).unwrap() };

struct Link {
    /// `None` once it is closed.
    liveness: Option<Liveness>,
    client_is_there: bool,
    record: link_record::State,
    announced_open: bool,
}

struct Scene {
    session: session::State,
    links: Vec<Link>,
    term: i32,
    reports: Net<(usize, Input)>,
    held_at: Duration,
    allowance: Allowance,
    admitted: u32,
}

pub fn play(sim: &mut Sim) -> Result<()> {
    let (links, term, held_at, allowance, admitted) = Default::default();
    let session = session::State::new(GRACE, sim.clock());
    let mut scene = Scene { session, links, term, reports: Net::new(), held_at, allowance, admitted };
    // In the calm the client says no more, so every link must close and the session must end.
    while !sim.is_calm() || !scene.session.is_over() || scene.any_on_record() || !scene.reports.is_empty() {
        sim.step(if sim.is_calm() { 10 } else { 4 })?;
        if scene.is_held() {
            scene.held_at = sim.elapsed;
        }
        match sim.below(4) {
            _ if sim.mishap(12) && !scene.session.is_over() => scene.open(),
            _ if sim.mishap(40) => scene.change_term(sim.mishap(2)),
            0 => scene.ping(sim)?,
            1 => scene.end_grace(sim)?,
            _ => scene.record(sim)?,
        }
    }
    Ok(())
}

impl Scene {
    fn is_held(&self) -> bool {
        self.links.iter().any(|link| link.liveness.is_some())
    }

    fn any_on_record(&self) -> bool {
        self.links.iter().any(|link| matches!(link.record, link_record::State::Open { .. }))
    }

    fn open(&mut self) {
        self.reports.send((self.links.len(), Input::Opened { term: self.term }));
        let record = link_record::State::Unknown;
        self.links.push(Link {
            liveness: Some(Liveness::default()),
            client_is_there: true,
            record,
            announced_open: false,
        });
    }

    /// A gateway that is alive after all reports its links again. One that died takes them with it.
    fn change_term(&mut self, has_died: bool) {
        self.term += 1;
        for (index, link) in self.links.iter_mut().enumerate() {
            if link.liveness.take_if(|_| has_died).is_none() && link.liveness.is_some() {
                self.reports.send((index, Input::Opened { term: self.term }));
            }
        }
    }

    fn ping(&mut self, sim: &mut Sim) -> Result<()> {
        for (index, link) in self.links.iter_mut().enumerate() {
            let Some(liveness) = &mut link.liveness else { continue };
            if liveness.tick(LIVENESS, sim.elapsed) == liveness::Step::Close {
                ensure!(!link.client_is_there, "a client that answers every ping was cut off");
                link.liveness = None;
                self.reports.send((index, Input::Closed { term: self.term }));
                continue;
            }
            link.client_is_there &= !sim.is_calm() && !sim.mishap(4);
            if link.client_is_there {
                liveness.heard(sim.elapsed);
                while self.allowance.spend(RATE.burst.get() / 2, RATE, sim.elapsed).is_ok() {
                    self.admitted += RATE.burst.get() / 2;
                    let earned = f64::from(RATE.per_second.get()) * sim.elapsed.as_secs_f64();
                    ensure!(
                        f64::from(self.admitted) <= earned + f64::from(RATE.burst.get()),
                        "over the rate"
                    );
                }
            }
        }
        Ok(())
    }

    fn record(&mut self, sim: &mut Sim) -> Result<()> {
        let Some((index, input)) = self.reports.receive(sim) else {
            // heartbeat closes out whatever is on record under a term that has fallen silent.
            for (index, link) in self.links.iter().enumerate() {
                if let link_record::State::Open { term } = link.record
                    && term < self.term
                {
                    self.reports.send((index, Input::GatewayDied { term }));
                }
            }
            return Ok(());
        };
        let link = &mut self.links[index];
        let (record, effects) = link.record.handle(input);
        for effect in effects {
            ensure!(link.announced_open == (*effect == Effect::AnnounceClosed), "{effect:?} twice in a row");
            link.announced_open ^= true;
        }
        link.record = record;
        let is_on_record = matches!(record, link_record::State::Open { .. });
        ensure!(link.announced_open == is_on_record, "the record and the log disagree");
        let is_told = input == Input::Opened { term: self.term };
        ensure!(is_on_record || link.liveness.is_none() || !is_told, "a live link stays written off");

        let links = session::Input::Links { any_open: self.any_on_record() };
        self.session = self.session.handle(links, GRACE, sim.clock()).0;
        Ok(())
    }

    fn end_grace(&mut self, sim: &mut Sim) -> Result<()> {
        let quiet_for = sim.elapsed - self.held_at;
        let holds_reading = match self.is_held() {
            _ if sim.mishap(4) => HoldsReading::Unsure,
            true => HoldsReading::held(holds::LINK),
            false => HoldsReading::Seen { holds: BTreeSet::new(), quiet_for },
        };
        let (state, change) =
            self.session.handle(session::Input::GraceDue(holds_reading), GRACE, sim.clock());
        sim.note(&state);
        let has_ended = state.is_over() && !self.session.is_over();
        ensure!(has_ended == change.is_some(), "an end and its event must come together");
        ensure!(!has_ended || quiet_for >= GRACE.grace, "it ended {quiet_for:?} after its user was there");
        self.session = state;
        Ok(())
    }
}
