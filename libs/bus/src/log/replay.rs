//! Reading a session's past, from the archive and then from JetStream. It never passes over a gap.

use holdfast_machines::resume::{self, Extent, Gap, Reader, Verdict, until_a_loss};
use holdfast_protocol::{Event, Kinds, Position};
use holdfast_store::ArchiveQuery;

use super::{Log, Scope};
use crate::Error;

/// A page has all that is wanted in its stretch, and may have more.
#[derive(Clone, Copy, Debug)]
pub struct Wanted<'a> {
    pub reader: Reader,
    pub kinds: Option<&'a Kinds>,
    /// About how many events to read.
    pub limit: usize,
}

/// A session's events in a stretch of the log, in the order of reading.
pub struct Page<T> {
    pub events: Vec<T>,
    /// Where the stretch ends.
    pub reached: Position,
}

/// A page, or the gap that lies before its first event.
pub type Read<T> = Result<Page<T>, Gap>;

impl<'a> Wanted<'a> {
    pub fn all_of(reader: Reader, limit: usize) -> Self {
        Self { reader, kinds: None, limit }
    }

    pub(super) fn between(self, after: u64, through: u64) -> ArchiveQuery<'a> {
        ArchiveQuery { reader: self.reader, kinds: self.kinds, after, through, limit: self.limit }
    }
}

impl Log {
    /// The next events after `after`. The page is empty only if there are none up to `through`.
    pub async fn replay(
        &self,
        wanted: Wanted<'_>,
        mut after: Position,
        through: Position,
    ) -> Result<Read<(Position, Event)>, Error> {
        loop {
            let archived = self
                .recent_usage()
                .map(|usage| usage.extent)
                .filter(|it| resume::judge(after, it) == Verdict::BeforeTheTrim);
            let read = match archived {
                Some(extent) => self.replay_archive(wanted, &extent, after, through).await?,
                None => {
                    let scope = Scope::Session(wanted.reader.session);
                    let found = self.read(scope, after.sequence, through.sequence, wanted.limit).await?;
                    let page =
                        Page { reached: found.last().map_or(through, |last| last.position), events: found };
                    let Some(read) = self.judge(after, page, |it| it.position).await? else { continue };
                    read.map(|Page { events, reached }| Page {
                        events: events
                            .into_iter()
                            .filter_map(|it| Some((it.position, it.content?.1)))
                            .collect(),
                        reached,
                    })
                }
            };
            match read {
                Ok(page) if page.events.is_empty() && page.reached.sequence < through.sequence => {
                    after = page.reached
                }
                read => return Ok(read),
            }
        }
    }

    /// Cuts a page that was read from JetStream short at its first hole. `None` if its start has moved to the archive.
    ///
    /// Call it after the read, because the stream may have been trimmed, rewound or wiped during it.
    pub async fn judge<T>(
        &self,
        after: Position,
        mut page: Page<T>,
        position: impl Fn(&T) -> Position,
    ) -> Result<Option<Read<T>>, Error> {
        let extent = self.extent().await?;
        match resume::judge(after, &extent) {
            Verdict::Gap(gap) => return Ok(Some(Err(gap))),
            Verdict::BeforeTheTrim => return Ok(None),
            Verdict::Whole
                if !extent.epochs.contains(page.reached) || page.reached.sequence > extent.last =>
            {
                return Err(Error::unavailable("the log changed during the read"));
            }
            Verdict::Whole => {}
        }
        let found = Vec::from_iter(page.events.iter().map(|event| position(event).sequence));
        Ok(Some(resume::judge_holes(after, &found, page.reached.sequence, &extent).transpose().map(
            |before_hole| {
                if let Some(count) = before_hole {
                    page.events.truncate(count);
                    page.reached = page.events.last().map_or(after, position);
                }
                page
            },
        )))
    }

    async fn replay_archive(
        &self,
        wanted: Wanted<'_>,
        extent: &Extent,
        after: Position,
        through: Position,
    ) -> Result<Read<(Position, Event)>, Error> {
        // After the extent: all that had been dropped by then and is not archived by now never will be.
        let archived = self.bus.store.partition_get(self.partition).await?.through;
        if after.sequence >= archived {
            let gap = self.gap_in_unarchived(wanted.reader, extent, after).await?;
            return Ok(gap.map_or(Ok(Page { events: Vec::new(), reached: extent.start() }), Err));
        }
        let end = archived.min(through.sequence).max(after.sequence);
        let (runs, loss) =
            until_a_loss(self.bus.store.archive_read(wanted.between(after.sequence, end)).await?);
        let reached = match (runs.last().and_then(|run| run.last()), loss) {
            (Some((last, _)), _) => end.min(*last),
            (None, Some((lost, reason))) => {
                return Ok(Err(Gap { reason, continue_from: extent.epochs.at(*lost.end()) }));
            }
            (None, None) => end,
        };
        let events =
            runs.into_iter().flatten().filter(|(sequence, _)| (after.sequence + 1..=end).contains(sequence));
        Ok(Ok(Page {
            events: events.map(|(sequence, event)| (extent.epochs.at(sequence), event)).collect(),
            reached: extent.epochs.at(reached),
        }))
    }

    /// For entries that were dropped unarchived, until log-keeper has noted that in the archive.
    pub(super) async fn gap_in_unarchived(
        &self,
        reader: Reader,
        extent: &Extent,
        after: Position,
    ) -> Result<Option<Gap>, Error> {
        let trimmed = self.bus.store.trim_get(extent.epochs.log(), reader.session, reader.with_links).await?;
        Ok(resume::judge_trimmed(after, extent, trimmed))
    }
}
