use axum::{Json, extract::State};
use chrono::Utc;
use holdfast_bus::Appended;
use holdfast_protocol::{
    Cursor, Data, Event, EventId,
    api::{HistoryPage, HistoryQuery, Published, Start},
    frame::{EventFrame, Reset},
};

use holdfast_store::SessionRow;

use super::{
    App,
    extract::{Access, EventBody, Query, page_size},
    idempotency::Idempotency,
};
use crate::{
    failure::Result,
    replay::{Page, Reader},
};

/// A page of history stops growing at this size, or after this many reads of the log.
const PAGE_BYTES: usize = 2 << 20;
const PAGE_READS: usize = 8;

pub async fn publish(
    State(gateway): App,
    access: Access,
    idempotency: Idempotency,
    EventBody(request): EventBody,
) -> Result<Json<Published>> {
    let &SessionRow { id: session, has_sandbox, .. } = access.open()?;
    // A call that is repeated under an `Idempotency-Key` gets the very same answer.
    let tells_repeats = request.id.is_some();
    let id = match request.id {
        Some(id) => id.parse()?,
        None => idempotency.as_event_id(&access.caller).unwrap_or_else(EventId::generate),
    };
    let event = Event::message(id, access.caller.user, Utc::now(), Data::check(&request.data)?);
    let Appended { position, repeat } =
        gateway.backends.log.append(session, &event, gateway.settings().gateway.publish_timeout).await?;
    gateway.metrics.publishes.add(1, &[]);
    if has_sandbox {
        gateway.wake_in_background(session);
    }
    Ok(Json(Published { cursor: Cursor::new(session, position), repeat: repeat && tells_repeats }))
}

pub async fn history(
    State(gateway): App,
    access: Access,
    Query(query): Query<HistoryQuery>,
) -> Result<Json<HistoryPage>> {
    let (session, limit) = (access.on_record()?.id, page_size(query.limit)? as usize);
    let reader = Reader { session, with_links: query.links };
    let extent = gateway.backends.log.extent().await?;
    let mut position = match query.cursor.as_deref().map_or(Ok(Start::Oldest), str::parse)? {
        Start::Oldest => extent.start(),
        Start::Now => extent.end(),
        Start::After(cursor) => cursor.position_in(session)?,
    };

    let (mut events, mut bytes, mut reset, mut more) = (Vec::new(), 0, None, true);
    for _ in 0..PAGE_READS {
        match reader.read(&gateway.backends, position, extent.end(), limit).await? {
            Page::Events(found) => {
                for (at, event) in found {
                    if reader.wants(event.is_about_a_link()) {
                        // Found only to learn that there is more.
                        if events.len() == limit || bytes > PAGE_BYTES {
                            return Ok(Json(HistoryPage {
                                reset,
                                events,
                                cursor: Cursor::new(session, position),
                                more,
                            }));
                        }
                        bytes += event.data.as_json().len();
                        events.push(EventFrame::new(Cursor::new(session, at), event));
                    }
                    position = at;
                }
            }
            Page::End => {
                if position.sequence < extent.last {
                    position = extent.end();
                }
                more = false;
                break;
            }
            Page::Gap(gap) if events.is_empty() => {
                position = gap.continue_from;
                reset = Some(Reset { reason: gap.reason, cursor: Cursor::new(session, position) });
            }
            // The next page begins with it.
            Page::Gap(_) => break,
        }
    }
    Ok(Json(HistoryPage { reset, events, cursor: Cursor::new(session, position), more }))
}
