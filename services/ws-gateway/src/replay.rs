//! Reads a session's past from the log, and never passes over a gap.

use holdfast_bus::Scope;
use holdfast_machines::resume::{self, Extent, Gap, Verdict};
use holdfast_protocol::{ErrorCode, Event, Position, SessionId};
use holdfast_service::Backends;

use crate::failure::{Failure, Result};

/// Whose events, and which of them.
#[derive(Clone, Copy)]
pub struct Reader {
    pub session: SessionId,
    pub with_links: bool,
}

pub enum Read {
    Whole,
    /// Only this many of the events that were found come before a hole. Never 0.
    UpToAHole(usize),
    Gap(Gap),
}

pub enum Page {
    /// Never empty. Includes events about links, wanted or not.
    Events(Vec<(Position, Event)>),
    /// The session has no events in the stretch that was asked for.
    End,
    Gap(Gap),
}

impl Reader {
    pub fn wants(self, about_a_link: bool) -> bool {
        self.with_links || !about_a_link
    }

    pub async fn read(
        self,
        backends: &Backends,
        mut after: Position,
        through: Position,
        limit: usize,
    ) -> Result<Page> {
        loop {
            let scope = Scope::Session(self.session);
            let mut page = backends.log.read(scope, after.sequence, through.sequence, limit).await?;
            let found = Vec::from_iter(page.iter().map(|stored| stored.position.sequence));
            let reached = page.last().map_or(through, |last| last.position);
            match self.judge_read(backends, after, &found, reached).await? {
                Read::Whole => {}
                Read::UpToAHole(count) => page.truncate(count),
                Read::Gap(gap) => return Ok(Page::Gap(gap)),
            }
            let Some(last) = page.last() else { return Ok(Page::End) };
            after = last.position;
            let events = Vec::from_iter(
                page.into_iter().filter_map(|stored| Some((stored.position, stored.content?.1))),
            );
            if !events.is_empty() {
                return Ok(Page::Events(events));
            }
        }
    }

    /// Judges a read from `after` up to `reached` that `found` these of the session's sequences.
    ///
    /// Call it after the read, because the log may have been trimmed, rewound or wiped during it.
    pub async fn judge_read(
        self,
        backends: &Backends,
        after: Position,
        found: &[u64],
        reached: Position,
    ) -> Result<Read> {
        let extent = backends.log.extent().await?;
        if let Some(gap) = self.gap_in(backends, &extent, after).await? {
            return Ok(Read::Gap(gap));
        }
        if !extent.epochs.contains(reached) {
            return Err(Failure::new(ErrorCode::Unavailable, "the log changed during the read; try again"));
        }
        Ok(match resume::judge_holes(after, found, reached.sequence, &extent) {
            None => Read::Whole,
            Some(Ok(count)) => Read::UpToAHole(count),
            Some(Err(gap)) => Read::Gap(gap),
        })
    }

    pub async fn gap_after(self, backends: &Backends, cursor: Position) -> Result<Option<Gap>> {
        self.gap_in(backends, &backends.log.extent().await?, cursor).await
    }

    async fn gap_in(self, backends: &Backends, extent: &Extent, cursor: Position) -> Result<Option<Gap>> {
        Ok(match resume::judge(cursor, extent) {
            Verdict::Whole => None,
            Verdict::Gap(gap) => Some(gap),
            Verdict::BeforeTheTrim => {
                let log = extent.epochs.log();
                let trimmed = backends.store.trim_get(log, self.session, self.with_links).await?;
                resume::judge_trimmed(cursor, extent, trimmed)
            }
        })
    }
}
