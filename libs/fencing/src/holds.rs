//! Holds: named reasons for a session to stay awake.
//!
//! A process counts its holds in memory, and one task mirrors them to Redis in batches. They are valid
//! while that process's one lease is, so a hold needs no renewal of its own and dies with its holder.

use std::{
    collections::{HashMap, HashSet},
    convert::Infallible,
    sync::Arc,
    time::Duration,
};

use holdfast_machines::holds::HoldsReading;
use holdfast_protocol::SessionId;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::Instant,
};

use crate::{Error, Fencing, fresh_token, script};

const SESSIONS_PER_WRITE: usize = 500;
/// Clears away what a dead holder left on sessions that nobody asks about.
const KEEP: Duration = Duration::from_hours(48);
const REWRITE_EVERY: Duration = Duration::from_hours(12);
const RETRY_AFTER: Duration = Duration::from_millis(100);
const SEPARATOR: &str = "\n";

/// The holds of this process.
#[derive(Clone)]
pub struct Holds(Arc<Shared>);

struct Shared {
    fencing: Fencing,
    local: Mutex<LocalHolds>,
    changed: Notify,
    /// The version of `local` as of the latest attempt to mirror it, and whether that worked.
    mirrored: watch::Sender<(u64, bool)>,
}

#[derive(Default)]
struct LocalHolds {
    counts: HashMap<SessionId, Vec<(Arc<str>, usize)>>,
    unwritten: HashSet<SessionId>,
    version: u64,
}

impl LocalHolds {
    fn mark(&mut self, session: SessionId) {
        self.unwritten.insert(session);
        self.version += 1;
    }

    fn mark_all(&mut self) {
        self.unwritten.extend(self.counts.keys());
    }

    fn names(&self, session: SessionId) -> String {
        let names = self.counts.get(&session).into_iter().flatten().map(|(name, _)| &**name);
        names.collect::<Vec<_>>().join(SEPARATOR)
    }
}

/// Released when dropped.
#[must_use]
pub struct Hold {
    holds: Holds,
    session: SessionId,
    name: Arc<str>,
}

impl Fencing {
    /// Call once in a process, and keep [`Holds::mirror`] running.
    pub fn holds(&self) -> Holds {
        let (local, changed) = Default::default();
        Holds(Arc::new(Shared {
            fencing: self.clone(),
            local,
            changed,
            mirrored: watch::Sender::new((0, false)),
        }))
    }

    /// The holds of all processes on a session.
    pub async fn read_holds(&self, session: SessionId) -> HoldsReading {
        match self
            .run::<(bool, u64, Vec<String>)>(self.invoke(script!("holds_read.lua")).arg(session.to_string()))
            .await
        {
            Ok((settled, quiet_ms, held)) if settled || !held.is_empty() => HoldsReading::Seen {
                holds: held.iter().flat_map(|names| names.split(SEPARATOR)).map(str::to_owned).collect(),
                quiet_for: Duration::from_millis(quiet_ms),
            },
            Ok(_) | Err(_) => HoldsReading::Unsure,
        }
    }
}

impl Holds {
    /// Other processes see it a moment later; [`Holds::confirm`] waits for that.
    pub fn take(&self, session: SessionId, name: &str) -> Hold {
        let mut local = self.0.local.lock();
        let counts = local.counts.entry(session).or_insert_with(|| Vec::with_capacity(1));
        let name = if let Some((name, count)) = counts.iter_mut().find(|(held, _)| **held == *name) {
            *count += 1;
            name.clone()
        } else {
            let name = Arc::<str>::from(name);
            counts.push((name.clone(), 1));
            local.mark(session);
            self.0.changed.notify_one();
            name
        };
        Hold { holds: self.clone(), session, name }
    }

    /// Whether every hold taken so far has reached Redis. If not, they are written as soon as can be.
    pub async fn confirm(&self) -> bool {
        let wanted = self.0.local.lock().version;
        let mut mirrored = self.0.mirrored.subscribe();
        mirrored.wait_for(|&(version, _)| version >= wanted).await.is_ok_and(|attempt| attempt.1)
    }

    /// The sessions that this process holds, while it cannot tell Redis so. Otherwise none.
    pub fn unconfirmed(&self) -> Vec<SessionId> {
        let is_mirrored = self.0.mirrored.borrow().1;
        if is_mirrored { Vec::new() } else { self.0.local.lock().counts.keys().copied().collect() }
    }

    /// Writes changes as they come, and renews this process's lease.
    pub async fn mirror(&self) -> Infallible {
        let mut holder = Holder::new();
        loop {
            let (version, sessions) = {
                let mut local = self.0.local.lock();
                if holder.wrote_all_at.elapsed() > REWRITE_EVERY {
                    holder.wrote_all_at = Instant::now();
                    local.mark_all();
                }
                (local.version, Vec::from_iter(std::mem::take(&mut local.unwritten)))
            };
            match self.write(&mut holder, &sessions).await {
                Ok(true) => {
                    self.0.mirrored.send_replace((version, true));
                    let _ =
                        tokio::time::timeout(self.0.fencing.renew_every(), self.0.changed.notified()).await;
                }
                Ok(false) => {
                    tracing::warn!("Redis has lost this process's holds; writing them again");
                    // Under a new name, so that whatever stale holds Redis kept lapse with the old one.
                    holder = Holder::new();
                    let mut local = self.0.local.lock();
                    local.unwritten.extend(sessions);
                    local.mark_all();
                }
                Err(error) => {
                    if self.0.mirrored.send_replace((version, false)).1 {
                        tracing::warn!("holds are kept in memory for now: {error}");
                    }
                    self.0.local.lock().unwritten.extend(sessions);
                    tokio::time::sleep(RETRY_AFTER).await;
                }
            }
        }
    }

    /// False if Redis no longer has all that this holder wrote.
    async fn write(&self, holder: &mut Holder, sessions: &[SessionId]) -> Result<bool, Error> {
        let renewal_alone = sessions.is_empty().then_some(&[][..]);
        for batch in sessions.chunks(SESSIONS_PER_WRITE).chain(renewal_alone) {
            let mut script = self.0.fencing.invoke(script!("holds_write.lua"));
            script.arg(&holder.name).arg(holder.writes).arg(KEEP.as_millis());
            for &session in batch {
                script.arg(session.to_string()).arg(self.0.local.lock().names(session));
            }
            if !self.0.fencing.run::<bool>(&script).await? {
                return Ok(false);
            }
            holder.writes += 1;
        }
        Ok(true)
    }
}

/// This process, as Redis knows it.
struct Holder {
    name: String,
    writes: u64,
    wrote_all_at: Instant,
}

impl Holder {
    fn new() -> Self {
        Self { name: fresh_token(), writes: 0, wrote_all_at: Instant::now() }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut local = self.holds.0.local.lock();
        let Some(counts) = local.counts.get_mut(&self.session) else { return };
        let before = counts.len();
        counts.retain_mut(|(name, count)| {
            *count -= usize::from(*name == self.name);
            *count > 0
        });
        if counts.len() < before {
            if counts.is_empty() {
                local.counts.remove(&self.session);
            }
            local.mark(self.session);
            self.holds.0.changed.notify_one();
        }
    }
}
