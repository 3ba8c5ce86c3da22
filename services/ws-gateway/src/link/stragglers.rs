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

/// The session's entries up to `reached`. Like any read, it passes over what was trimmed in silence.
#[derive(Default)]
pub struct Share {
    pub entries: Vec<Arc<Entry>>,
    pub reached: u64,
    bytes: usize,
}

struct Waiter {
    session: SessionId,
    after: Position,
    through: u64,
    reply: oneshot::Sender<Turn>,
}

impl Stragglers {
    pub fn new() -> Self {
        let searches = Arc::new(Semaphore::new(SEARCHES_AT_ONCE));
        Self { arrivals: Mutex::default(), arrived: Notify::new(), searches }
    }

    /// `None` if the link's pass failed.
    pub async fn wait(&self, session: SessionId, after: Position, through: u64) -> Option<Turn> {
        let (reply, turn) = oneshot::channel();
        self.arrivals.lock().push(Waiter { session, after, through, reply });
        self.arrived.notify_one();
        turn.await.ok()
    }

    pub async fn serve(&self, log: &Log) -> Infallible {
        let mut waiting = Vec::new();
        loop {
            waiting.append(&mut self.arrivals.lock());
            waiting.retain(|waiter| !waiter.reply.is_closed());
            waiting.sort_by_key(|waiter| Reverse(waiter.after.sequence));
            if let Some(count) = worth_a_pass(&waiting) {
                if let Err(error) = pass(log, waiting.drain(..count).collect()).await {
                    tracing::debug!("a pass over the log failed: {error}");
                }
            } else if let Some(furthest_behind) = waiting.pop() {
                if let Ok(permit) = self.searches.clone().acquire_owned().await {
                    let _ = furthest_behind.reply.send(Turn::Alone(permit));
                }
            } else {
                self.arrived.notified().await;
            }
        }
    }
}

/// How many of these, nearest first, gain the most from a pass. A few old cursors must not drag out the rest.
fn worth_a_pass(waiting: &[Waiter]) -> Option<usize> {
    let (epoch, mut end) = (waiting.first()?.after.epoch, 0);
    let gains =
        waiting.iter().take_while(|it| it.after.epoch == epoch).zip(1..).filter_map(|(waiter, count)| {
            end = waiter.through.max(end);
            let gain = (count as u64 * SEARCH_COST).checked_sub(end.saturating_sub(waiter.after.sequence))?;
            (count > SEARCHES_AT_ONCE).then_some((gain, count))
        });
    Some(gains.max()?.1)
}

async fn pass(log: &Log, waiters: Vec<Waiter>) -> Result<(), Error> {
    let Some(mut position) = waiters.last().map(|waiter| waiter.after) else { return Ok(()) };
    let end = waiters.iter().map(|waiter| waiter.through).max().unwrap_or_default();
    let mut shares: HashMap<_, Vec<_>> = HashMap::new();
    for waiter in waiters {
        shares.entry(waiter.session).or_default().push((waiter, Share::default()));
    }

    let (mut bytes, mut is_full) = (0, false);
    while position.sequence < end && !is_full {
        let page = log.read(Scope::All, position, end, PAGE).await?;
        position.sequence = page.last().map_or(end, |last| last.position.sequence);
        for (at, (session, event)) in page.into_iter().filter_map(|it| Some((it.position, it.content?))) {
            let Some(shares) = shares.get_mut(&session) else { continue };
            let entry = Arc::new(Entry::new(session, at, event));
            bytes += entry.frame.len();
            for (waiter, share) in shares {
                if waiter.after.sequence < at.sequence && at.sequence <= waiter.through {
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
    for (waiter, share) in shares.into_values().flatten() {
        let reached = position.sequence.min(waiter.through).max(waiter.after.sequence);
        let _ = waiter.reply.send(Turn::Shared(Share { reached, ..share }));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::iter::repeat_n;

    use holdfast_protocol::LogEpoch;

    use super::*;

    /// Each group is a count, an epoch, and how many entries behind they are.
    fn sharers(groups: &[(usize, u64, u64)]) -> Option<usize> {
        let through = 1_000_000;
        let all = groups.iter().flat_map(|&(count, epoch, behind)| repeat_n((epoch, behind), count));
        worth_a_pass(&Vec::from_iter(all.map(|(epoch, behind)| Waiter {
            session: SessionId::from_u128(1),
            after: Position { epoch: LogEpoch(epoch), sequence: through - behind },
            through,
            reply: oneshot::channel().0,
        })))
    }

    #[test]
    fn only_a_crowd_that_is_close_together_in_one_log_shares_a_pass() {
        assert_eq!(sharers(&[(3, 1, 10)]), None);
        assert_eq!(sharers(&[(100, 1, 500_000)]), None);
        assert_eq!(sharers(&[(10_000, 1, 500_000)]), Some(10_000));
        assert_eq!(sharers(&[(100, 1, 1000), (5, 1, 15_000)]), Some(100));
        assert_eq!(sharers(&[(100, 1, 1000), (100, 2, 1000)]), Some(100));
    }
}
