//! Reading a session's past backwards, from JetStream and then from the archive.

use holdfast_machines::resume::{self, Extent, Gap, Verdict, until_a_loss};
use holdfast_protocol::{Event, Position, SessionId, frame::ResetReason};

use super::{Log, Page, Read, Scope, Stored, Wanted};
use crate::Error;

/// A window of this many of the session's events is too wide.
const WINDOW_EVENTS: usize = 4096;
const WINDOW_BYTES: u64 = 4 << 20;

impl Log {
    /// The last events up to `through`, newest first. The page is empty only if there are none.
    pub async fn replay_back(
        &self,
        wanted: Wanted<'_>,
        mut through: Position,
    ) -> Result<Read<(Position, Event)>, Error> {
        let mut extent = self.extent().await?;
        loop {
            let read = match resume::judge(through, &extent) {
                Verdict::Gap(gap) if gap.reason == ResetReason::LogReplaced => {
                    Err(Gap { continue_from: extent.end(), ..gap })
                }
                Verdict::Gap(gap) => Err(gap),
                _ if through.sequence <= extent.dropped_through => {
                    self.replay_archive_back(wanted, &extent, through).await?
                }
                _ => {
                    let read = self.replay_stream_back(wanted, &extent, through).await?;
                    let before = std::mem::replace(&mut extent, self.extent().await?);
                    let was_trimmed =
                        read.as_ref().is_ok_and(|page| page.reached.sequence < extent.dropped_through);
                    if was_trimmed || before.epochs != extent.epochs || before.holes != extent.holes {
                        continue;
                    }
                    read
                }
            };
            match read {
                Ok(page) if page.events.is_empty() && page.reached.sequence > 0 => through = page.reached,
                read => return Ok(read),
            }
        }
    }

    async fn replay_stream_back(
        &self,
        wanted: Wanted<'_>,
        extent: &Extent,
        through: Position,
    ) -> Result<Read<(Position, Event)>, Error> {
        let hole = extent.holes.iter().rfind(|hole| *hole.start() <= through.sequence);
        if let Some(hole) = hole.filter(|hole| *hole.end() >= through.sequence) {
            return Ok(Err(Gap {
                reason: ResetReason::LogRewound,
                continue_from: extent.epochs.at(hole.start() - 1),
            }));
        }
        let floor = hole.map_or(0, |hole| *hole.end()).max(extent.dropped_through);
        let (found, reached) =
            self.last_entries(wanted.reader.session, floor, through.sequence, wanted.limit).await?;
        let events = found.into_iter().filter_map(|it| Some((it.position, it.content?.1))).collect();
        Ok(Ok(Page { events, reached: extent.epochs.at(reached) }))
    }

    /// Newest first, and the sequence after which they are all that there are.
    ///
    /// JetStream reads only forwards, so this reads windows of it, each further back and wider than the last.
    async fn last_entries(
        &self,
        session: SessionId,
        floor: u64,
        through: u64,
        limit: usize,
    ) -> Result<(Vec<Stored>, u64), Error> {
        let scope = Scope::Session(session);
        let Some(first) = self.read(scope, floor, through, 1).await?.pop() else {
            return Ok((Vec::new(), floor));
        };
        let (start, mut found) = (first.position.sequence - 1, Vec::<Stored>::new());
        let (mut reached, mut width) = (through, limit as u64 + 1);
        while reached > start
            && found.len() <= limit
            && found.iter().map(|it| it.bytes).sum::<u64>() < WINDOW_BYTES
        {
            let after = reached.saturating_sub(width).max(start);
            match self.window(scope, after, reached).await? {
                Ok(window) => {
                    found.extend(window.into_iter().rev());
                    (reached, width) = (after, width.saturating_mul(8));
                }
                Err(stopped_at) => width = (reached - stopped_at).div_ceil(2),
            }
        }
        Ok((found, if reached == start { floor } else { reached }))
    }

    /// All of a stretch, or how far the read had come when it grew too large.
    async fn window(
        &self,
        scope: Scope,
        mut after: u64,
        through: u64,
    ) -> Result<Result<Vec<Stored>, u64>, Error> {
        let mut window = Vec::<Stored>::new();
        while after < through {
            if window.len() >= WINDOW_EVENTS || window.iter().map(|it| it.bytes).sum::<u64>() >= WINDOW_BYTES
            {
                return Ok(Err(after));
            }
            let page = self.read(scope, after, through, WINDOW_EVENTS).await?;
            after = page.last().map_or(through, |last| last.position.sequence);
            window.extend(page);
        }
        Ok(Ok(window))
    }

    async fn replay_archive_back(
        &self,
        wanted: Wanted<'_>,
        extent: &Extent,
        through: Position,
    ) -> Result<Read<(Position, Event)>, Error> {
        let archived = extent.epochs.at(self.bus.store.partition_get(self.partition).await?.through);
        if through.sequence > archived.sequence {
            let gap = self.gap_in_unarchived(wanted.reader, extent, archived).await?;
            let skipped = Page { events: Vec::new(), reached: archived };
            return Ok(gap.map_or(Ok(skipped), |gap| Err(Gap { continue_from: archived, ..gap })));
        }
        let (runs, loss) =
            until_a_loss(self.bus.store.archive_read_back(wanted.between(0, through.sequence)).await?);
        let before = |sequence: &u64| extent.epochs.at(sequence.saturating_sub(1));
        let reached = match (runs.last().and_then(|run| run.first()), loss) {
            (Some((first, _)), _) => before(first),
            (None, Some((lost, reason))) => {
                return Ok(Err(Gap { reason, continue_from: before(lost.start()) }));
            }
            (None, None) => extent.oldest(),
        };
        let events = runs
            .into_iter()
            .flat_map(|run| run.into_iter().rev())
            .filter(|(sequence, _)| *sequence <= through.sequence);
        Ok(Ok(Page {
            events: events.map(|(sequence, event)| (extent.epochs.at(sequence), event)).collect(),
            reached,
        }))
    }
}
