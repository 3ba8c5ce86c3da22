//! Tenants' webhooks. Their deliveries are sent under the lease of a [`crate::WebhookKey`].

mod deliveries;

use std::time::Duration;

use holdfast_protocol::{
    Name, SessionId, Timestamp, WebhookId,
    webhook::{DisabledReason, NewWebhook, Webhook},
};
use sqlx::{query, query_as};

pub use self::deliveries::{DueDelivery, NewDelivery};
use crate::{Epoch, Result, Store, Tx};

#[derive(Clone)]
pub struct WebhookRow {
    pub webhook: Webhook,
    /// As the vault sealed them: the present one, and the one before while that still signs.
    pub secrets: Vec<Vec<u8>>,
    pub epoch: Epoch,
}

/// A webhook that takes events of a session.
pub struct Subscriber {
    pub session: SessionId,
    pub tenant: Name,
    pub user: Name,
    pub webhook: WebhookId,
    pub kinds: Vec<String>,
    pub created_at: Timestamp,
}

/// A query for [`WebhookRow`]s, from the rest of its text and its arguments.
macro_rules! select_webhooks {
    ($rest:literal $(, $argument:expr)*) => {
        query!(
            r#"SELECT id AS "id: WebhookId", tenant AS "tenant: Name", url, kinds, created_at, disabled AS "disabled: DisabledReason",
                   disabled_at, epoch, secret, CASE WHEN old_secret_until > now() THEN old_secret END AS old_secret
               FROM webhooks "# + $rest
            $(, $argument)*
        )
        .map(|row| WebhookRow {
            webhook: Webhook {
                id: row.id,
                tenant: row.tenant,
                url: row.url,
                kinds: row.kinds,
                created_at: row.created_at,
                disabled: row.disabled,
                disabled_at: row.disabled_at,
                secret: None,
            },
            secrets: [row.secret].into_iter().chain(row.old_secret).collect(),
            epoch: Epoch(row.epoch),
        })
    };
}

impl Store {
    pub async fn webhook_get(&self, id: WebhookId) -> Result<Option<WebhookRow>> {
        Ok(select_webhooks!("WHERE id = $1", id as _).fetch_optional(&self.pool).await?)
    }

    /// Not leased, and with a delivery that is due. They come round by tenant.
    pub async fn webhook_list_due(&self, limit: u32) -> Result<Vec<WebhookId>> {
        let select = query!(
            r#"SELECT id AS "id: WebhookId" FROM webhooks w
               WHERE locked_until <= now() AND coalesce(disabled, 'backlog') = 'backlog'
                   AND EXISTS (SELECT FROM webhook_deliveries WHERE webhook_id = w.id AND due_at <= now())
               ORDER BY row_number() OVER (PARTITION BY tenant ORDER BY locked_until), locked_until LIMIT $1"#,
            i64::from(limit)
        );
        Ok(select.map(|row| row.id).fetch_all(&self.pool).await?)
    }

    pub async fn webhook_delete(&self, id: WebhookId) -> Result<()> {
        query!("DELETE FROM webhooks WHERE id = $1", id as _).execute(&self.pool).await?;
        Ok(())
    }
}

impl Tx {
    pub async fn webhook_list(&mut self, tenant: &Name) -> Result<Vec<WebhookRow>> {
        Ok(select_webhooks!("WHERE tenant = $1 ORDER BY id", tenant.as_str())
            .fetch_all(&mut *self.inner)
            .await?)
    }

    pub async fn webhook_lock(&mut self, id: WebhookId) -> Result<Option<WebhookRow>> {
        Ok(select_webhooks!("WHERE id = $1 FOR NO KEY UPDATE", id as _)
            .fetch_optional(&mut *self.inner)
            .await?)
    }

    pub async fn webhook_insert(
        &mut self,
        id: WebhookId,
        tenant: &Name,
        request: &NewWebhook,
        sealed: &[u8],
    ) -> Result<()> {
        let insert = query!(
            "INSERT INTO webhooks (id, tenant, url, kinds, secret) VALUES ($1, $2, $3, $4, $5)",
            id as _,
            tenant.as_str(),
            request.url,
            &request.kinds,
            sealed,
        );
        insert.execute(&mut *self.inner).await?;
        Ok(())
    }

    /// Of a row that this transaction has locked.
    pub async fn webhook_put(&mut self, webhook: &Webhook) -> Result<()> {
        let update = query!(
            "UPDATE webhooks SET url = $2, kinds = $3, disabled = $4, disabled_at = $5 WHERE id = $1",
            webhook.id as _,
            webhook.url,
            &webhook.kinds,
            webhook.disabled as _,
            webhook.disabled_at,
        );
        update.execute(&mut *self.inner).await?;
        Ok(())
    }

    pub async fn webhook_rotate(&mut self, id: WebhookId, sealed: &[u8], keep_old: Duration) -> Result<()> {
        let update = query!(
            "UPDATE webhooks SET old_secret = secret, old_secret_until = now() + make_interval(secs => $3), secret = $2 WHERE id = $1",
            id as _,
            sealed,
            keep_old.as_secs_f64(),
        );
        update.execute(&mut *self.inner).await?;
        Ok(())
    }

    pub async fn webhook_list_subscribers(&mut self, sessions: &[SessionId]) -> Result<Vec<Subscriber>> {
        let select = query_as!(
            Subscriber,
            r#"SELECT s.id AS "session: SessionId", s.tenant AS "tenant: Name", s.user_name AS "user: Name",
                   w.id AS "webhook: WebhookId", w.kinds, w.created_at
               FROM sessions s JOIN webhooks w USING (tenant) WHERE s.id = ANY($1) AND w.disabled IS NULL"#,
            sessions as _
        );
        Ok(select.fetch_all(&mut *self.inner).await?)
    }
}
