//! Links that are further behind than the cache reaches take turns at the log.
//!
//! NATS searches for one session's events in about the time that it takes to send a few hundred of anyone's.
//! So when many links wait, as after the death of a gateway, one pass over the log serves them all.

use std::{cmp::Reverse, collections::HashMap, convert::Infallible, sync::Arc};

use holdfast_bus::{Error, Log, Scope};
use holdfast_protocol::{Position, SessionId};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot};

use crate::hub::Entry;

const SEARCHES_AT_ONCE: usize = 8;
/// What a search costs, in entries of a pass.
const SEARCH_COST: u64 = 200;
const PAGE: usize = 4096;
/// A pass ends with the entry that takes it over either. Its links then ask again.
const BYTES_OF_A_PASS: usize = 16 << 20;
const BYTES_OF_A_LINK: usize = 2 << 20;

pub struct Stragglers {
    /// At most one for each link.
    arrivals: Mutex<Vec<Waiter>>,
    arrived: Notify,
    searches: Arc<Semaphore>,
}

pub enum Turn {
    /// Search the log while holding this.
    Alone(OwnedSemaphorePermit),
    Shared(Share),
}

/// The session's entries up to `reached`. Like any read, it passes over whatever is missing.
pub struct Share {
    pub entries: Vec<Arc<Entry>>,
    pub reached: Position,
    bytes: usize,
}

struct Waiter {
    session: SessionId,
    after: Position,
    through: Position,
    reply: oneshot::Sender<Result<Turn, Error>>,
}

impl Stragglers {
    pub fn new() -> Self {
        let searches = Arc::new(Semaphore::new(SEARCHES_AT_ONCE));
        Self { arrivals: Mutex::default(), arrived: Notify::new(), searches }
    }

    pub async fn wait(&self, session: SessionId, after: Position, through: Position) -> Result<Turn, Error> {
        let (reply, turn) = oneshot::channel();
        self.arrivals.lock().push(Waiter { session, after, through, reply });
        self.arrived.notify_one();
        turn.await.map_err(|_| Error::Unavailable("the gateway has stopped reading".into()))?
    }

    pub async fn serve(&self, log: &Log) -> Infallible {
        let mut waiting = Vec::new();
        loop {
            waiting.append(&mut self.arrivals.lock());
            waiting.retain(|waiter| !waiter.reply.is_closed());
            waiting.sort_by_key(|waiter| Reverse(waiter.after.sequence));
            if let Some(count) = worth_a_pass(&waiting) {
                pass(log, waiting.drain(..count).collect()).await;
            } else if let Some(furthest_behind) = waiting.pop() {
                if let Ok(permit) = self.searches.clone().acquire_owned().await {
                    let _ = furthest_behind.reply.send(Ok(Turn::Alone(permit)));
                }
            } else {
                self.arrived.notified().await;
            }
        }
    }
}

/// How many of these, nearest first, gain the most from a pass. A few old cursors must not drag out the rest.
fn worth_a_pass(waiting: &[Waiter]) -> Option<usize> {
    let mut end = 0;
    let gains = waiting.iter().zip(1..).filter_map(|(waiter, count)| {
        end = waiter.through.sequence.max(end);
        let gain = (count as u64 * SEARCH_COST).checked_sub(end.saturating_sub(waiter.after.sequence))?;
        (count > SEARCHES_AT_ONCE).then_some((gain, count))
    });
    Some(gains.max()?.1)
}

type Shares = HashMap<SessionId, Vec<(Waiter, Share)>>;

async fn pass(log: &Log, waiters: Vec<Waiter>) {
    let start = waiters.last().map(|waiter| waiter.after);
    let end = waiters.iter().map(|waiter| waiter.through).max_by_key(|through| through.sequence);
    let Some((start, end)) = start.zip(end) else { return };
    let mut shares = Shares::new();
    for waiter in waiters {
        let share = Share { entries: Vec::new(), reached: waiter.after, bytes: 0 };
        shares.entry(waiter.session).or_default().push((waiter, share));
    }

    let outcome = fill(log, &mut shares, start, end).await;
    for (waiter, mut share) in shares.into_values().flatten() {
        let turn = outcome.clone().map(|position| {
            if position.sequence >= waiter.through.sequence {
                share.reached = waiter.through;
            } else if position.sequence > waiter.after.sequence {
                share.reached = position;
            }
            Turn::Shared(share)
        });
        let _ = waiter.reply.send(turn);
    }
}

/// Returns how far it read.
async fn fill(
    log: &Log,
    shares: &mut Shares,
    mut position: Position,
    end: Position,
) -> Result<Position, Error> {
    let (mut bytes, mut is_full) = (0, false);
    while position.sequence < end.sequence && !is_full {
        let page = log.read(Scope::All, position.sequence, end.sequence, PAGE).await?;
        position = page.last().map_or(end, |last| last.position);
        for (at, (session, event)) in page.into_iter().filter_map(|it| Some((it.position, it.content?))) {
            let Some(shares) = shares.get_mut(&session) else { continue };
            let entry = Arc::new(Entry::new(session, at, event));
            bytes += entry.frame.len();
            for (waiter, share) in shares {
                if waiter.after.sequence < at.sequence && at.sequence <= waiter.through.sequence {
                    share.entries.push(entry.clone());
                    share.bytes += entry.frame.len();
                    // A pointer for each of a session's links adds up too.
                    bytes += size_of::<Arc<Entry>>();
                }
                is_full |= bytes > BYTES_OF_A_PASS || share.bytes > BYTES_OF_A_LINK;
            }
            if is_full {
                position = at;
                break;
            }
        }
    }
    Ok(position)
}

#[cfg(test)]
mod tests {
    use std::iter::repeat_n;

    use holdfast_protocol::LogEpoch;

    use super::*;

    /// Each group is a count, and how many entries behind they are.
    fn sharers(groups: &[(usize, u64)]) -> Option<usize> {
        let through = Position { epoch: LogEpoch(1), sequence: 1_000_000 };
        let all = groups.iter().flat_map(|&(count, behind)| repeat_n(behind, count));
        worth_a_pass(&Vec::from_iter(all.map(|behind| Waiter {
            session: SessionId::from_u128(1),
            after: Position { sequence: through.sequence - behind, ..through },
            through,
            reply: oneshot::channel().0,
        })))
    }

    #[test]
    fn only_a_crowd_that_is_close_together_shares_a_pass() {
        assert_eq!(sharers(&[(3, 10)]), None);
        assert_eq!(sharers(&[(100, 500_000)]), None);
        assert_eq!(sharers(&[(10_000, 500_000)]), Some(10_000));
        assert_eq!(sharers(&[(100, 1000), (5, 15_000)]), Some(100));
    }
}
