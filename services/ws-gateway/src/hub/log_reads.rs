//! Reads a partition for the links that are behind.
//!
//! A few search it at a time, each for its own session, going round among tenants and users. A crowd shares one scan: see [`worth_a_scan`].

use std::{cmp::Reverse, collections::HashMap, convert::Infallible, sync::Arc};

use holdfast_bus::{Error, Log, Page, Read, Scope, Wanted};
use holdfast_machines::resume::{Reader, SEARCHES_AT_ONCE, worth_a_scan};
use holdfast_protocol::{Position, SessionId};
use holdfast_shares::Owner;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot};

use super::entry::Entry;

const SEARCH_PAGE: usize = 512;
const SCAN_PAGE: usize = 4096;
/// A scan ends with the entry that takes it over either. Its links then ask again.
const BYTES_OF_A_SCAN: usize = 16 << 20;
const BYTES_OF_A_LINK: usize = 2 << 20;

pub struct LogReads {
    /// At most one for each link.
    arrivals: Mutex<Vec<Request>>,
    arrived: Notify,
    searches: Arc<Semaphore>,
}

struct Request {
    owner: Owner,
    session: SessionId,
    after: Position,
    through: Position,
    reply: oneshot::Sender<Result<Reply, Error>>,
}

enum Reply {
    /// Search the log while holding this.
    Search(OwnedSemaphorePermit),
    /// Like any read, it passes over whatever is missing.
    Scanned(Page<Arc<Entry>>),
}

impl LogReads {
    pub fn new() -> Self {
        let searches = Arc::new(Semaphore::new(SEARCHES_AT_ONCE));
        Self { arrivals: Mutex::default(), arrived: Notify::new(), searches }
    }

    pub async fn read(
        &self,
        log: &Log,
        reader: Reader,
        after: Position,
        through: Position,
    ) -> Result<Read<Arc<Entry>>, Error> {
        let (session, owner) = (reader.session, holdfast_shares::current().unwrap_or(Owner::OPERATOR));
        let _permit = loop {
            let (reply, replied) = oneshot::channel();
            self.arrivals.lock().push(Request { owner, session, after, through, reply });
            self.arrived.notify_one();
            match replied
                .await
                .map_err(|_| Error::Unavailable("the gateway has stopped reading".into()))??
            {
                Reply::Search(permit) => break permit,
                Reply::Scanned(page) => {
                    if let Some(read) = log.judge(after, page, |entry| entry.position).await? {
                        return Ok(read);
                    }
                }
            }
        };
        let read = log.replay(Wanted::all_of(reader, SEARCH_PAGE), after, through).await?;
        let entry = |(at, event)| Arc::new(Entry::new(session, at, event));
        Ok(read
            .map(|page| Page { events: page.events.into_iter().map(entry).collect(), reached: page.reached }))
    }

    pub async fn serve(&self, log: &Log) -> Infallible {
        let (mut waiting, mut searched, mut has_just_scanned) = (Vec::new(), Searched::default(), false);
        loop {
            waiting.append(&mut self.arrivals.lock());
            waiting.retain(|request| !request.reply.is_closed());
            waiting.sort_by_key(|request| Reverse(request.after.sequence));
            // The archive is read for each session.
            let archived = log.recent_usage().map_or(0, |usage| usage.extent.dropped_through);
            let recent = waiting.iter().take_while(|it| it.after.sequence >= archived);
            let sharers = worth_a_scan(recent.map(|it| (it.after.sequence, it.through.sequence)));
            // A crowd that keeps coming must not keep the others waiting.
            if let Some(count) = sharers.filter(|count| !has_just_scanned || *count == waiting.len()) {
                scan(log, waiting.drain(..count).collect()).await;
                has_just_scanned = true;
            } else if let Some(next) = searched.choose(&waiting, sharers.unwrap_or_default()) {
                if let Ok(permit) = self.searches.clone().acquire_owned().await {
                    let _ = waiting.remove(next).reply.send(Ok(Reply::Search(permit)));
                }
                has_just_scanned = false;
            } else {
                (searched, has_just_scanned) = (Searched::default(), false);
                self.arrived.notified().await;
            }
        }
    }
}

/// When each tenant and user last had a search.
#[derive(Default)]
struct Searched {
    count: usize,
    last: HashMap<u64, usize>,
}

impl Searched {
    const REMEMBERED: usize = 10_000;

    /// Of the requests from `first` on, the one whose owner has waited longest, and of those the furthest behind.
    fn choose(&mut self, waiting: &[Request], first: usize) -> Option<usize> {
        let candidates = waiting.iter().enumerate().skip(first).rev();
        let (index, Request { owner, .. }) = candidates
            .min_by_key(|(_, it)| [it.owner.tenant, it.owner.user].map(|key| self.last.get(&key).copied()))?;
        if self.last.len() > Self::REMEMBERED {
            self.last.clear();
        }
        self.count += 1;
        self.last.extend([(owner.tenant, self.count), (owner.user, self.count)]);
        Some(index)
    }
}

/// What a scan has found for one request.
struct Share {
    request: Request,
    events: Vec<Arc<Entry>>,
    bytes: usize,
}

type Shares = HashMap<SessionId, Vec<Share>>;

/// The oldest cursor is the last of `requests`.
async fn scan(log: &Log, requests: Vec<Request>) {
    let start = requests.last().map(|request| request.after);
    let end = requests.iter().map(|request| request.through).max_by_key(|through| through.sequence);
    let Some((start, end)) = start.zip(end) else { return };
    let mut shares = Shares::new();
    for request in requests {
        shares.entry(request.session).or_default().push(Share { request, events: Vec::new(), bytes: 0 });
    }

    let outcome = fill(log, &mut shares, start, end).await;
    for Share { request: Request { after, through, reply, .. }, events, .. } in shares.into_values().flatten()
    {
        let _ = reply.send(outcome.clone().map(|position| {
            let reached = match position.sequence {
                sequence if sequence >= through.sequence => through,
                sequence if sequence > after.sequence => position,
                _ => after,
            };
            Reply::Scanned(Page { events, reached })
        }));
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
        let page = log.read(Scope::All, position.sequence, end.sequence, SCAN_PAGE).await?;
        position = page.last().map_or(end, |last| last.position);
        for (at, (session, event)) in page.into_iter().filter_map(|it| Some((it.position, it.content?))) {
            let Some(shares) = shares.get_mut(&session) else { continue };
            let entry = Arc::new(Entry::new(session, at, event));
            bytes += entry.frame.len();
            for share in shares {
                if share.request.after.sequence < at.sequence && at.sequence <= share.request.through.sequence
                {
                    share.events.push(entry.clone());
                    share.bytes += entry.frame.len();
                    // A pointer for each of a session's links adds up too.
                    bytes += size_of::<Arc<Entry>>();
                }
                is_full |= bytes > BYTES_OF_A_SCAN || share.bytes > BYTES_OF_A_LINK;
            }
            if is_full {
                position = at;
                break;
            }
        }
    }
    Ok(position)
}
