//! Reads a session's past from the log, and never passes over a gap.

use holdfast_bus::Scope;
use holdfast_machines::resume::{self, Extent, Gap, Reader, Verdict};
use holdfast_protocol::{ErrorCode, Event, Position};
use holdfast_service::Backends;

use crate::failure::{Failure, Result};

/// All of a session's events in a stretch of the log, with those about links, wanted or not.
pub struct Page<T> {
    pub events: Vec<T>,
    /// Where the stretch ends.
    pub reached: Position,
}

/// A page, or the gap that lies before its first event.
pub type Read<T> = std::result::Result<Page<T>, Gap>;

/// The page is empty only if the session has no events up to `through`.
pub async fn read(
    backends: &Backends,
    reader: Reader,
    mut after: Position,
    through: Position,
    limit: usize,
) -> Result<Read<(Position, Event)>> {
    loop {
        let found = backends
            .log
            .read(Scope::Session(reader.session), after.sequence, through.sequence, limit)
            .await?;
        let page = Page { reached: found.last().map_or(through, |last| last.position), events: found };
        let Page { events: found, reached } =
            match judge(backends, reader, after, page, |it| it.position).await? {
                Ok(page) => page,
                Err(gap) => return Ok(Err(gap)),
            };
        let is_end = found.is_empty();
        let events = Vec::from_iter(found.into_iter().filter_map(|it| Some((it.position, it.content?.1))));
        if is_end || !events.is_empty() {
            return Ok(Ok(Page { events, reached }));
        }
        after = reached;
    }
}

/// Cuts a page that was read from `after` short at its first hole.
///
/// Call it after the read, because the log may have been trimmed, rewound or wiped during it.
pub async fn judge<T>(
    backends: &Backends,
    reader: Reader,
    after: Position,
    mut page: Page<T>,
    position: impl Fn(&T) -> Position,
) -> Result<Read<T>> {
    let extent = backends.log.extent().await?;
    if let Some(gap) = gap_in(backends, reader, &extent, after).await? {
        return Ok(Err(gap));
    }
    if !extent.epochs.contains(page.reached) {
        return Err(Failure::new(ErrorCode::Unavailable, "the log changed during the read; try again"));
    }
    let found = Vec::from_iter(page.events.iter().map(|event| position(event).sequence));
    Ok(resume::judge_holes(after, &found, page.reached.sequence, &extent).transpose().map(|before_hole| {
        if let Some(count) = before_hole {
            page.events.truncate(count);
            page.reached = page.events.last().map_or(after, position);
        }
        page
    }))
}

pub async fn gap_after(backends: &Backends, reader: Reader, cursor: Position) -> Result<Option<Gap>> {
    gap_in(backends, reader, &backends.log.extent().await?, cursor).await
}

async fn gap_in(
    backends: &Backends,
    reader: Reader,
    extent: &Extent,
    cursor: Position,
) -> Result<Option<Gap>> {
    Ok(match resume::judge(cursor, extent) {
        Verdict::Whole => None,
        Verdict::Gap(gap) => Some(gap),
        Verdict::BeforeTheTrim => {
            let trimmed =
                backends.store.trim_get(extent.epochs.log(), reader.session, reader.with_links).await?;
            resume::judge_trimmed(cursor, extent, trimmed)
        }
    })
}
