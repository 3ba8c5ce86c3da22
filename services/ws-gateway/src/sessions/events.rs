//! Writing to a session's log, reading it back, and live traffic, which is never stored.

use std::sync::Arc;

use chrono::Utc;
use holdfast_bus::{Appended, Traffic};
use holdfast_machines::{resume::Reader, sandbox::Origin};
use holdfast_protocol::{
    Cursor, Data, Event, EventId, LinkId, SessionId,
    api::{HistoryPage, HistoryQuery, NewEvent, Published, Start},
    frame::{EventFrame, Reset},
    sandbox::ChangeCause,
};
use holdfast_store::SessionRow;

use super::{access::Access, idempotency::Idempotency, paging::page_size};
use crate::{Gateway, failure::Result, replay};

/// A page of history stops growing at this size, or after this many reads of the log.
const PAGE_BYTES: usize = 2 << 20;
const PAGE_READS: usize = 8;

impl Gateway {
    pub async fn publish(
        self: &Arc<Self>,
        access: Access,
        idempotency: &Idempotency,
        request: NewEvent,
    ) -> Result<Published> {
        let &SessionRow { id: session, has_sandbox, .. } = access.open()?;
        // A call that is repeated under an `Idempotency-Key` gets the very same answer.
        let tells_repeats = request.id.is_some();
        let id = match request.id {
            Some(id) => id.parse()?,
            None => idempotency.as_event_id(&access.caller).unwrap_or_else(EventId::generate),
        };
        let event = Event::message(id, access.caller.user.clone(), Utc::now(), Data::check(&request.data)?);
        let Appended { position, repeat } =
            self.backends.log.append(session, &event, self.settings().gateway.publish_timeout).await?;
        self.metrics.publishes.add(1, &[]);
        if has_sandbox {
            self.wake_in_background(session, Origin::by(ChangeCause::Message, &access.caller.user));
        }
        Ok(Published { cursor: Cursor::new(session, position), repeat: repeat && tells_repeats })
    }

    pub async fn history(&self, access: &Access, query: HistoryQuery) -> Result<HistoryPage> {
        let (session, limit) = (access.on_record()?.id, page_size(query.limit)? as usize);
        let reader = Reader { session, with_links: query.links };
        let extent = self.backends.log.extent().await?;
        let mut position = match query.cursor.as_deref().map_or(Ok(Start::Oldest), str::parse)? {
            Start::Oldest => extent.start(),
            Start::Now => extent.end(),
            Start::After(cursor) => cursor.position_in(session)?,
        };

        let (mut events, mut bytes, mut reset, mut more) = (Vec::new(), 0, None, true);
        'reads: for _ in 0..PAGE_READS {
            match replay::read(&self.backends, reader, position, extent.end(), limit).await? {
                Ok(page) if page.events.is_empty() => {
                    if position.sequence < extent.last {
                        position = extent.end();
                    }
                    more = false;
                    break;
                }
                Ok(page) => {
                    for (at, event) in page.events {
                        if reader.wants(event.is_about_a_link()) {
                            // Found only to learn that there is more.
                            if events.len() == limit || bytes > PAGE_BYTES {
                                break 'reads;
                            }
                            bytes += event.data.as_json().len();
                            events.push(EventFrame::new(Cursor::new(session, at), event));
                        }
                        position = at;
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

    /// To the session's other links, on every gateway. It promises nothing while NATS is away.
    pub async fn relay(
        &self,
        session: SessionId,
        traffic: Traffic,
        from: Option<LinkId>,
        traceparent: Option<&str>,
    ) {
        self.hub.relay(session, &traffic, from);
        let _ = self.live.send(session, traffic, traceparent).await;
    }
}
