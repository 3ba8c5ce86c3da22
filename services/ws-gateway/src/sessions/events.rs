//! Writing to a session's log, and live traffic, which is never stored.

use std::sync::Arc;

use chrono::Utc;
use holdfast_bus::{Appended, Traffic};
use holdfast_machines::sandbox::Origin;
use holdfast_protocol::{
    Cursor, Data, Event, EventId, LinkId, SessionId,
    api::{NewEvent, Published},
    sandbox::ChangeCause,
};
use holdfast_store::SessionRow;
use holdfast_telemetry::trace;
use tracing::Instrument;

use super::{
    access::{Access, owner_of},
    idempotency::Idempotency,
};
use crate::{
    Gateway,
    failure::{Failure, Result},
};

impl Gateway {
    pub async fn publish(
        self: &Arc<Self>,
        access: Access,
        idempotency: &Idempotency,
        request: NewEvent,
    ) -> Result<Published> {
        let &SessionRow { id: session, has_sandbox, .. } = access.open()?;
        self.keys.revocations.tenants.check_stored_bytes(owner_of(access.open()?))?;
        // A call that is repeated under an `Idempotency-Key` gets the very same answer.
        let tells_repeats = request.id.is_some();
        let id = match request.id {
            Some(id) => id.parse()?,
            None => idempotency.as_event_id(&access.caller).unwrap_or_else(EventId::generate),
        };
        let event = Event::message(id, access.caller.user.clone(), Utc::now(), Data::check(&request.data)?);
        let (writer, patience) = (access.caller.owner().user, self.settings().gateway.publish_timeout);
        let (log, events) = (self.backends.logs.of(session), [event]);
        let store =
            async { log.publish(writer, trace::current().as_deref(), session, &events, patience).await };
        let stored = store
            .instrument(tracing::info_span!("log append", %session, otel.kind = "producer"))
            .await?
            .pop();
        let Appended { position, repeat } =
            stored.ok_or_else(|| Failure::internal("a publish had no outcome"))?;
        self.metrics.publishes.add(1, &[]);
        if has_sandbox {
            self.wake_in_background(session, Origin::by(ChangeCause::Message, &access.caller.user));
        }
        Ok(Published { cursor: Cursor::new(session, position), repeat: repeat && tells_repeats })
    }

    /// To the session's other links, on every gateway. It promises nothing while NATS is away.
    pub async fn relay(
        &self,
        session: SessionId,
        traffic: Traffic,
        from: Option<LinkId>,
        traceparent: Option<&str>,
    ) {
        self.hub.relay(session, traffic, from, traceparent).await;
    }
}
