//! A webhook's deliveries: a queue for each session, of which only the first is ever due.

use std::time::Duration;

use holdfast_machines::webhook::Next;
use holdfast_protocol::{
    DeliveryId, SessionId, WebhookId,
    webhook::{Attempt, Delivery, DeliveryStatus},
};
use sqlx::{query, query_scalar, types::Json};

use crate::{PRUNE_BATCH, Result, Store, Tx};

/// What a delivery counts for in a backlog, beside its body.
const ROW_BYTES: i64 = 512;

/// An event, and the webhooks that it goes to.
pub struct NewDelivery {
    pub session: SessionId,
    pub kind: String,
    /// The same whenever the event is read, and for no other event.
    pub key: String,
    pub body: String,
    pub webhooks: Vec<WebhookId>,
}

pub struct DueDelivery {
    pub id: DeliveryId,
    pub body: String,
    pub failures: usize,
    pub age: Duration,
}

impl Store {
    /// Newest first, each with its number.
    pub async fn delivery_list(
        &self,
        webhook: WebhookId,
        status: Option<DeliveryStatus>,
        before: Option<i64>,
        limit: u32,
    ) -> Result<Vec<(i64, Delivery)>> {
        let select = query!(
            r#"SELECT number, id AS "id: DeliveryId", session_id AS "session: SessionId", kind, status AS "status: DeliveryStatus",
                   queued_at, due_at, attempts AS "attempts: Json<Vec<Attempt>>"
               FROM webhook_deliveries WHERE webhook_id = $1 AND status = coalesce($2, status) AND number < $3
               ORDER BY number DESC LIMIT $4"#,
            webhook as _,
            status as _,
            before.unwrap_or(i64::MAX),
            i64::from(limit),
        );
        let select = select.map(|row| {
            let delivery = Delivery {
                id: row.id,
                session: row.session,
                kind: row.kind,
                status: row.status,
                queued_at: row.queued_at,
                next_attempt_at: row.due_at,
                attempts: row.attempts.0,
            };
            (row.number, delivery)
        });
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Those that have been due for longest.
    pub async fn delivery_list_due(
        &self,
        webhook: WebhookId,
        except: &[DeliveryId],
        limit: usize,
    ) -> Result<Vec<DueDelivery>> {
        let select = query!(
            r#"SELECT id AS "id: DeliveryId", body, failures, extract(epoch FROM now() - queued_at)::float8 AS "age!"
               FROM webhook_deliveries WHERE webhook_id = $1 AND due_at <= now() AND id <> ALL($2) ORDER BY due_at LIMIT $3"#,
            webhook as _,
            except as _,
            limit as i64,
        );
        let select = select.map(|row| DueDelivery {
            id: row.id,
            body: row.body,
            failures: row.failures.unsigned_abs() as usize,
            age: Duration::try_from_secs_f64(row.age).unwrap_or_default(),
        });
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Removes old ones that are no longer pending. True if more may be left.
    pub async fn delivery_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM webhook_deliveries WHERE ctid = ANY (ARRAY(
                 SELECT ctid FROM webhook_deliveries WHERE status <> 'pending' AND queued_at < now() - make_interval(secs => $1)
                 LIMIT $2 FOR UPDATE SKIP LOCKED))",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }
}

impl Tx {
    /// Queues them in order, and disables each webhook that then has more than `max_backlog` bytes waiting.
    pub async fn delivery_insert(&mut self, events: &[NewDelivery], max_backlog: u64) -> Result<()> {
        let pairs = events
            .iter()
            .zip(1i64..)
            .flat_map(|(event, index)| event.webhooks.iter().map(move |id| (*id, index)));
        let (webhooks, indexes): (Vec<_>, Vec<_>) = pairs.unzip();
        let sessions = Vec::from_iter(events.iter().map(|event| event.session));
        query!("SELECT FROM webhooks WHERE id = ANY($1) ORDER BY id FOR NO KEY UPDATE", &webhooks as _)
            .execute(&mut *self.inner)
            .await?;
        let insert = query!(
            "WITH new AS (
                 INSERT INTO webhook_deliveries (webhook_id, id, session_id, kind, body)
                 SELECT w.id, encode(substring(sha256(convert_to(w.id || key, 'UTF8')) FOR 16), 'hex')::uuid, session_id, kind, body
                 FROM unnest($1::uuid[], $2::bigint[]) AS pairs(id, index) JOIN webhooks w USING (id)
                     JOIN unnest($3::uuid[], $4::text[], $5::text[], $6::text[]) WITH ORDINALITY AS e(session_id, kind, key, body, index) USING (index)
                 ORDER BY index ON CONFLICT DO NOTHING RETURNING webhook_id, octet_length(body) + $7::bigint AS bytes)
             UPDATE webhooks SET backlog_bytes = backlog_bytes + added
             FROM (SELECT webhook_id, sum(bytes) AS added FROM new GROUP BY webhook_id) sums WHERE id = webhook_id",
            &webhooks as _,
            &indexes,
            &sessions as _,
            Vec::from_iter(events.iter().map(|event| event.kind.as_str())) as _,
            Vec::from_iter(events.iter().map(|event| event.key.as_str())) as _,
            Vec::from_iter(events.iter().map(|event| event.body.as_str())) as _,
            ROW_BYTES,
        );
        insert.execute(&mut *self.inner).await?;
        let count_again = query!(
            "UPDATE webhooks w SET (backlog_bytes, disabled, disabled_at) = (
                 SELECT bytes, CASE WHEN bytes > $2 THEN 'backlog' END, CASE WHEN bytes > $2 THEN now() END FROM (
                     SELECT coalesce(sum(octet_length(body) + $3::bigint), 0) AS bytes FROM webhook_deliveries
                     WHERE webhook_id = w.id AND status = 'pending') pending)
             WHERE id = ANY($1) AND backlog_bytes > $2::bigint AND disabled IS NULL",
            &webhooks as _,
            i64::try_from(max_backlog).unwrap_or(i64::MAX) as _,
            ROW_BYTES,
        );
        count_again.execute(&mut *self.inner).await?;
        let queues = events.iter().flat_map(|event| event.webhooks.iter().map(|id| (*id, event.session)));
        self.delivery_make_first_due(queues.collect()).await
    }

    /// Lock the webhook first, and compare its epoch.
    pub async fn delivery_record(
        &mut self,
        webhook: WebhookId,
        id: DeliveryId,
        attempt: &Attempt,
        next: Next,
    ) -> Result<()> {
        let (status, wait) = match next {
            Next::Delivered => (DeliveryStatus::Delivered, None),
            Next::GiveUp => (DeliveryStatus::Failed, None),
            Next::RetryAfter(wait) => (DeliveryStatus::Pending, Some(wait)),
            Next::Gone => (DeliveryStatus::Pending, Some(Duration::ZERO)),
        };
        let update = query_scalar!(
            r#"UPDATE webhook_deliveries SET status = $3, due_at = now() + make_interval(secs => $4), failures = failures + 1,
                   attempts = jsonb_path_query_array(attempts || $5, '$[last - 19 to last]')
               WHERE webhook_id = $1 AND id = $2 RETURNING session_id AS "session: SessionId""#,
            webhook as _,
            id as _,
            status as _,
            wait.map(|it| it.as_secs_f64()),
            Json(attempt) as _,
        );
        let session = update.fetch_optional(&mut *self.inner).await?;
        self.delivery_make_first_due(session.map(|session| (webhook, session)).into_iter().collect()).await
    }

    /// One that is over goes to the end of its session's queue. For one that is pending, that queue goes on now.
    /// Lock the webhook first. False if it has no such delivery.
    pub async fn delivery_resend(&mut self, webhook: WebhookId, id: DeliveryId) -> Result<bool> {
        let update = query_scalar!(
            r#"WITH it AS (SELECT session_id, status FROM webhook_deliveries WHERE webhook_id = $1 AND id = $2),
               again AS (UPDATE webhook_deliveries SET status = 'pending', number = DEFAULT, queued_at = now(), failures = 0
                         WHERE webhook_id = $1 AND id = $2 AND status <> 'pending'),
               sooner AS (UPDATE webhook_deliveries SET due_at = now()
                          WHERE webhook_id = $1 AND session_id = (SELECT session_id FROM it) AND status = 'pending' AND due_at > now())
               SELECT session_id AS "session!: SessionId" FROM it"#,
            webhook as _,
            id as _,
        );
        let Some(session) = update.fetch_optional(&mut *self.inner).await? else { return Ok(false) };
        self.delivery_make_first_due(vec![(webhook, session)]).await.map(|()| true)
    }

    async fn delivery_make_first_due(&mut self, queues: Vec<(WebhookId, SessionId)>) -> Result<()> {
        let (webhooks, sessions): (Vec<_>, Vec<_>) = queues.into_iter().unzip();
        let update = query!(
            "UPDATE webhook_deliveries d SET due_at = now()
             FROM (SELECT DISTINCT * FROM unnest($1::uuid[], $2::uuid[]) AS q(webhook_id, session_id)) q,
                 LATERAL (SELECT id FROM webhook_deliveries
                          WHERE webhook_id = q.webhook_id AND session_id = q.session_id AND status = 'pending' ORDER BY number LIMIT 1) first
             WHERE d.webhook_id = q.webhook_id AND d.id = first.id AND d.due_at IS NULL",
            webhooks as _,
            sessions as _,
        );
        update.execute(&mut *self.inner).await?;
        Ok(())
    }
}
