//! A reader of one session, against a log that is trimmed, overflows and is wiped as it reads.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use holdfast_machines::{
    epochs::Epochs,
    resume::{self, Extent, Trimmed, Verdict},
    retention::Policy,
};
use holdfast_protocol::{LogEpoch, Position, Timestamp};

use super::{Net, Sim, secs};

const EVENT_BYTES: u64 = 10;
const POLICY: Policy = Policy { max_age: secs(20), max_bytes: 8 * EVENT_BYTES };

#[derive(Clone, Copy, Debug)]
enum Trim {
    Record { after: u64, through: Position, readers_last: u64 },
    Purge { through: Position },
}

/// A reader takes these steps at three different moments.
#[derive(Clone, Debug)]
enum Reading {
    Page,
    Extent { found: Option<u64> },
    Trims { found: Option<u64>, extent: Extent },
}

struct Scene {
    extent: Extent,
    /// All of this epoch, dropped or not: when each was stored, and whether it is the reader's.
    events: Vec<(Timestamp, bool)>,
    trimmed: HashMap<LogEpoch, Trimmed>,
    trims: Net<Trim>,
    cursor: Position,
    reading: Reading,
    /// Whether JetStream's own limit has dropped anything, or the log was wiped.
    had_accident: bool,
}

fn empty_log(id: u64) -> Extent {
    Extent { epochs: Epochs::new(LogEpoch(id), []), dropped_through: 0, last: 0, holes: Default::default() }
}

pub fn play(sim: &mut Sim) -> Result<()> {
    let extent = empty_log(0);
    let (events, trimmed, had_accident) = Default::default();
    let (trims, cursor, reading) = (Net::new(), extent.start(), Reading::Page);
    let mut scene = Scene { extent, events, trimmed, trims, cursor, reading, had_accident };
    let readers_share = sim.pick(&[2, 10]);
    while !sim.is_calm()
        || scene.cursor.epoch != scene.extent.epochs.log()
        || scene.readers_next(scene.cursor.sequence).is_some()
    {
        sim.step(2)?;
        match sim.below(4) {
            _ if sim.mishap(200) => scene.wipe(),
            _ if sim.mishap(30) => scene.reading = Reading::Page,
            0 if !sim.is_calm() => scene.append(sim.clock(), sim.below(readers_share) == 0),
            1 => scene.trim(sim),
            2 => scene.receive(sim),
            _ => scene.read(sim)?,
        }
    }
    Ok(())
}

impl Scene {
    fn readers_next(&self, after: u64) -> Option<u64> {
        (after + 1..=self.extent.last).find(|sequence| self.events[*sequence as usize - 1].1)
    }

    fn wipe(&mut self) {
        self.extent = empty_log(self.extent.epochs.log().0 + 1);
        (self.events, self.had_accident) = (Vec::new(), true);
    }

    fn bytes(&self) -> u64 {
        (self.extent.last - self.extent.dropped_through) * EVENT_BYTES
    }

    fn append(&mut self, now: Timestamp, is_readers: bool) {
        self.events.push((now, is_readers));
        self.extent.last += 1;
        if self.bytes() > POLICY.max_bytes {
            self.extent.dropped_through += 1;
            self.had_accident = true;
        }
    }

    fn trim(&mut self, sim: &mut Sim) {
        let after = self.extent.dropped_through;
        let kept = &self.events[after as usize..];
        let excess = POLICY.excess(kept.iter().map(|(at, _)| (*at, EVENT_BYTES)), self.bytes(), sim.clock());
        if excess > 0 {
            let readers_last =
                kept[..excess].iter().rposition(|event| event.1).map_or(0, |it| after + 1 + it as u64);
            let through = Position { epoch: self.extent.epochs.log(), sequence: after + excess as u64 };
            self.trims.send_or_lose(sim, Trim::Record { after, through, readers_last });
        }
    }

    fn receive(&mut self, sim: &mut Sim) {
        match self.trims.receive(sim) {
            Some(Trim::Record { after, through, readers_last }) => {
                let known = self.trimmed.entry(through.epoch).or_default();
                if after > known.through {
                    known.unseen_through = after;
                }
                known.through = known.through.max(through.sequence);
                known.readers_last = known.readers_last.max(readers_last);
                self.trims.send_or_lose(sim, Trim::Purge { through });
            }
            Some(Trim::Purge { through }) if through.epoch == self.extent.epochs.log() => {
                self.extent.dropped_through = self.extent.dropped_through.max(through.sequence);
            }
            _ => {}
        }
    }

    fn read(&mut self, sim: &mut Sim) -> Result<()> {
        sim.note(&(&self.reading, self.cursor, &self.extent));
        let (found, gap) = match std::mem::replace(&mut self.reading, Reading::Page) {
            Reading::Page => {
                let found = self.readers_next(self.cursor.sequence.max(self.extent.dropped_through));
                self.reading = Reading::Extent {
                    found: found.filter(|_| self.cursor.epoch == self.extent.epochs.log()),
                };
                return Ok(());
            }
            Reading::Extent { found } => match resume::judge(self.cursor, &self.extent) {
                Verdict::Whole => (found, None),
                Verdict::Gap(gap) => (found, Some(gap)),
                Verdict::BeforeTheTrim => {
                    self.reading = Reading::Trims { found, extent: self.extent.clone() };
                    return Ok(());
                }
            },
            Reading::Trims { found, extent } => {
                let trimmed = self.trimmed.get(&extent.epochs.log()).copied().unwrap_or_default();
                (found, resume::judge_trimmed(self.cursor, &extent, trimmed))
            }
        };
        let owed = self.readers_next(self.cursor.sequence);
        if let Some(gap) = gap {
            ensure!(self.had_accident || owed.is_some(), "a reset for a reader who missed nothing");
            self.cursor = gap.continue_from;
        } else if let Some(sequence) = found.filter(|_| self.cursor.epoch == self.extent.epochs.log()) {
            ensure!(owed == Some(sequence), "a silent gap: {sequence} came, and {owed:?} was next");
            self.cursor.sequence = sequence;
        }
        Ok(())
    }
}
