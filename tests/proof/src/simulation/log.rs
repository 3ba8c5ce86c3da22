//! Partitions with a short recent part, each with a session whose reader goes through the archive and JetStream,
//! while log-keepers die in mid-batch and the events on their way to the gateway are lost.

use anyhow::{Result, ensure};
use holdfast_machines::{
    backlog::Backlog,
    epochs::Epochs,
    resume::{self, Arrival, Extent, Piece, Tail, Verdict, until_a_loss},
    retention::Policy,
};
use holdfast_protocol::{LogEpoch, Timestamp, frame::ResetReason};

use super::{Net, Sim, secs};

const PARTITIONS: u64 = 2;
const EVENT_BYTES: u64 = 10;

#[derive(Clone, Copy, Debug)]
enum Message {
    /// Only if the partition is still archived through `after`, as its lock ensures.
    Commit {
        after: u64,
        through: u64,
        has_expired: bool,
    },
    Purge {
        through: u64,
    },
    Republish {
        sequence: u64,
        previous: Option<u64>,
    },
}

/// A reader takes these steps at different moments.
#[derive(Clone, Copy, Debug)]
enum Reading {
    Stream,
    Judge { found: Option<u64>, through: u64 },
    Archive,
}

struct Partition {
    policy: Policy,
    extent: Extent,
    /// All that was ever stored: when, and whether it is the reader's.
    events: Vec<(Timestamp, bool)>,
    backlog: Backlog,
    archive: Vec<(u64, Piece<()>)>,
    archived_through: u64,
    net: Net<Message>,
    tail: Tail,
    cursor: u64,
    reading: Reading,
}

pub fn play(sim: &mut Sim) -> Result<()> {
    let policy = Policy {
        recent: secs(5),
        retention: sim.pick(&[None, None, Some(secs(20))]),
        max_bytes: 12 * EVENT_BYTES,
    };
    let mut partitions = Vec::from_iter((0..PARTITIONS).map(|id| Partition::new(LogEpoch(id), policy)));
    while !sim.is_calm() || partitions.iter().any(|it| it.readers_next(it.cursor).is_some()) {
        sim.step(2)?;
        for partition in &mut partitions {
            match sim.below(5) {
                _ if sim.mishap(30) => partition.reading = Reading::Stream,
                _ if sim.below(20) == 0 => partition.check(),
                0 if !sim.is_calm() => partition.append(sim),
                1 => partition.begin_batch(sim),
                2 | 3 => partition.receive(sim)?,
                _ => partition.read(sim)?,
            }
        }
    }
    Ok(())
}

impl Partition {
    fn new(id: LogEpoch, policy: Policy) -> Self {
        let extent =
            Extent { epochs: Epochs::new(id, []), dropped_through: 0, last: 0, holes: Default::default() };
        let (events, backlog, archive, archived_through, cursor) = Default::default();
        let (net, tail, reading) = (Net::new(), Tail::new(extent.end()), Reading::Stream);
        Self { policy, extent, events, backlog, archive, archived_through, net, tail, cursor, reading }
    }

    fn is_readers(&self, sequence: u64) -> bool {
        self.events[sequence as usize - 1].1
    }

    fn readers_next(&self, after: u64) -> Option<u64> {
        (after + 1..=self.extent.last).find(|sequence| self.is_readers(*sequence))
    }

    fn bytes(&self) -> u64 {
        (self.extent.last - self.extent.dropped_through) * EVENT_BYTES
    }

    fn append(&mut self, sim: &mut Sim) {
        let (Extent { dropped_through, last, .. }, is_readers) = (self.extent.clone(), sim.below(2) == 0);
        self.backlog.observe((self.bytes(), self.policy.max_bytes), dropped_through, last);
        if self.backlog.admit(is_readers.into(), EVENT_BYTES) {
            let previous = (dropped_through + 1..=last).rfind(|sequence| self.is_readers(*sequence));
            self.events.push((sim.clock(), is_readers));
            self.extent.last += 1;
            if is_readers {
                self.net.send_or_lose(sim, Message::Republish { sequence: last + 1, previous });
            }
        }
    }

    fn begin_batch(&mut self, sim: &mut Sim) {
        let (after, now) = (self.archived_through, sim.clock());
        let kept = &self.events[self.extent.dropped_through as usize..];
        if after > self.extent.dropped_through {
            self.net.send_or_lose(sim, Message::Purge { through: after });
        } else if kept.first().is_some_and(|(oldest, _)| self.policy.is_due(*oldest, self.bytes(), now)) {
            let mut batch = self.policy.batch(self.bytes(), now);
            let through =
                after + kept.iter().take_while(|(at, _)| batch.takes(*at, EVENT_BYTES)).count() as u64;
            self.net.send_or_lose(sim, Message::Commit { after, through, has_expired: batch.has_expired() });
        }
    }

    fn receive(&mut self, sim: &mut Sim) -> Result<()> {
        ensure!(self.bytes() <= self.policy.max_bytes, "the stream is over its size");
        match self.net.receive(sim) {
            Some(Message::Commit { after, through, has_expired }) if after == self.archived_through => {
                let run = Vec::from_iter(
                    (after + 1..=through).filter(|it| self.is_readers(*it)).map(|it| (it, ())),
                );
                if let Some(&(last, ())) = run.last() {
                    self.archive.push((
                        last,
                        if has_expired {
                            Piece::Lost(run[0].0..=last, ResetReason::Expired)
                        } else {
                            Piece::Events(run)
                        },
                    ));
                }
                self.archived_through = through;
                self.net.send_or_lose(sim, Message::Purge { through });
            }
            Some(Message::Purge { through }) => {
                self.extent.dropped_through = self.extent.dropped_through.max(through)
            }
            Some(Message::Republish { sequence, previous }) => {
                let is_live = self.cursor >= self.tail.position().sequence;
                if self.tail.append(self.extent.epochs.at(sequence), previous) == Arrival::Next
                    && is_live
                    && sequence > self.cursor
                {
                    self.reading = Reading::Stream;
                    self.deliver(sequence)?;
                }
            }
            Some(Message::Commit { .. }) | None => {}
        }
        Ok(())
    }

    fn check(&mut self) {
        let _ = self.tail.skip_to(self.extent.end());
    }

    fn read(&mut self, sim: &mut Sim) -> Result<()> {
        sim.note(&(self.reading, self.cursor, &self.extent));
        let through = self.tail.position().sequence;
        match std::mem::replace(&mut self.reading, Reading::Stream) {
            Reading::Stream if self.cursor >= through => {}
            Reading::Stream => {
                let found = self
                    .readers_next(self.cursor.max(self.extent.dropped_through))
                    .filter(|it| *it <= through);
                self.reading = Reading::Judge { found, through };
            }
            Reading::Judge { found, through } => {
                match (resume::judge(self.extent.epochs.at(self.cursor), &self.extent), found) {
                    (Verdict::BeforeTheTrim, _) => self.reading = Reading::Archive,
                    (_, Some(sequence)) => self.deliver(sequence)?,
                    (_, None) => self.pass_to(through)?,
                }
            }
            Reading::Archive => {
                let later = self
                    .archive
                    .iter()
                    .filter(|(last, _)| *last > self.cursor)
                    .map(|(_, piece)| piece.clone());
                let (runs, loss) = until_a_loss(later.collect());
                match (runs.concat().into_iter().find(|(sequence, ())| *sequence > self.cursor), loss) {
                    (Some((sequence, ())), _) => self.deliver(sequence)?,
                    (None, Some((lost, _))) => {
                        ensure!(self.policy.retention.is_some(), "a reset, though nothing expires");
                        ensure!(
                            self.readers_next(self.cursor).is_some_and(|owed| lost.contains(&owed)),
                            "a reset in the wrong place"
                        );
                        self.cursor = *lost.end();
                    }
                    (None, None) => {
                        ensure!(
                            self.archived_through >= self.extent.dropped_through,
                            "dropped before it was archived"
                        );
                        self.pass_to(self.archived_through)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn deliver(&mut self, sequence: u64) -> Result<()> {
        let owed = self.readers_next(self.cursor);
        self.cursor = sequence;
        ensure!(owed == Some(sequence), "a silent gap: {sequence} came, and {owed:?} was next");
        Ok(())
    }

    fn pass_to(&mut self, sequence: u64) -> Result<()> {
        let owed = self.readers_next(self.cursor);
        self.cursor = sequence;
        ensure!(owed.is_none_or(|owed| owed > sequence), "a silent gap: {owed:?} was passed over");
        Ok(())
    }
}
