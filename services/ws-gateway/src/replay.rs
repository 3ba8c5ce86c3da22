//! Reads a session's past from the log, and never passes over a gap.

use holdfast_bus::Scope;
use holdfast_machines::resume::{self, Gap, Verdict};
use holdfast_protocol::{Event, Position, SessionId};
use holdfast_service::Backends;

use crate::failure::Result;

/// Whose events, and which of them.
#[derive(Clone, Copy)]
pub struct Reader {
    pub session: SessionId,
    pub with_links: bool,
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
        through: u64,
        limit: usize,
    ) -> Result<Page> {
        loop {
            let page = backends.log.read(Scope::Session(self.session), after, through, limit).await?;
            // After the read, because the log may have been trimmed or wiped during it.
            if let Some(gap) = self.gap_after(backends, after).await? {
                return Ok(Page::Gap(gap));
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

    pub async fn gap_after(self, backends: &Backends, cursor: Position) -> Result<Option<Gap>> {
        let extent = backends.log.extent().await?;
        Ok(match resume::judge(cursor, extent) {
            Verdict::Whole => None,
            Verdict::Gap(gap) => Some(gap),
            Verdict::BeforeTheTrim => {
                let trimmed = backends.store.trim_get(extent.epoch, self.session, self.with_links).await?;
                resume::judge_trimmed(cursor, extent, trimmed)
            }
        })
    }
}
