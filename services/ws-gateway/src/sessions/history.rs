//! A page of a session's log, in either direction.

use holdfast_bus::Wanted;
use holdfast_machines::resume::Reader;
use holdfast_protocol::{
    Cursor, Event, Kinds,
    api::{HistoryPage, HistoryQuery, Start},
    frame::{EventFrame, Reset},
};

use super::{access::Access, paging::page_size};
use crate::{Gateway, failure::Result};

/// A page stops growing at this size, or after this many reads of the log.
const PAGE_BYTES: usize = 2 << 20;
const PAGE_READS: usize = 8;
/// For a read of some kinds, most of whose events may be passed over.
const EVENTS_TO_SIFT: usize = 1000;

impl Gateway {
    pub async fn history(&self, access: &Access, query: HistoryQuery) -> Result<HistoryPage> {
        let (session, limit) = (access.on_record()?.id, page_size(query.limit)? as usize);
        let kinds: Option<Kinds> = query.kinds.as_deref().map(str::parse).transpose()?;
        let reader = Reader { session, with_links: query.links || kinds.is_some() };
        let wants = |event: &Event| {
            reader.wants(event.is_about_a_link()) && kinds.as_ref().is_none_or(|it| it.has(&event.kind))
        };
        // One more, to learn whether there is more.
        let wanted = Wanted {
            reader,
            kinds: kinds.as_ref(),
            limit: if kinds.is_some() { EVENTS_TO_SIFT } else { limit + 1 },
        };

        let log = self.backends.logs.of(session);
        let extent = log.extent().await?;
        let mut position = match query.cursor.as_deref().map(str::parse).transpose()? {
            None if query.backwards => extent.end(),
            None | Some(Start::Oldest) => extent.oldest(),
            Some(Start::Now) => extent.end(),
            Some(Start::After(cursor)) => cursor.position_in(session)?,
        };

        let (mut events, mut bytes, mut reset, mut more) = (Vec::new(), 0, None, true);
        'reads: for _ in 0..PAGE_READS {
            let read = match query.backwards {
                true => log.replay_back(wanted, position).await?,
                false => log.replay(wanted, position, extent.end()).await?,
            };
            match read {
                Ok(page) => {
                    let is_end = page.events.is_empty();
                    for (at, event) in page.events.into_iter().filter(|(_, event)| wants(event)) {
                        if events.len() == limit || bytes > PAGE_BYTES {
                            // A cursor is the place just after an event.
                            position = if query.backwards { at } else { position };
                            break 'reads;
                        }
                        (bytes, position) = (bytes + event.data.as_json().len(), at);
                        events.push(EventFrame::new(Cursor::new(session, at), event));
                    }
                    if query.backwards || page.reached.sequence > position.sequence {
                        position = page.reached;
                    }
                    if is_end || position == if query.backwards { extent.oldest() } else { extent.end() } {
                        more = false;
                        break;
                    }
                }
                Err(gap) if events.is_empty() => {
                    position = gap.continue_from;
                    reset = Some(Reset { reason: gap.reason, cursor: Cursor::new(session, position) });
                }
                // The next page begins with it.
                Err(_) => break,
            }
        }
        Ok(HistoryPage { reset, events, cursor: Cursor::new(session, position), more })
    }
}
