//! Managing a tenant's webhooks. log-keeper sends them.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use holdfast_http::Guard;
use holdfast_protocol::{
    Change, DeliveryId, ErrorCode, Kinds, WebhookId,
    api::Role,
    webhook::{DeliveryPage, DeliveryQuery, DisabledReason, NewWebhook, Webhook, WebhookChange, WebhookList},
};
use holdfast_store::{Tx, WebhookRow};
use holdfast_vault::Purpose;
use url::Url;

use super::TenantAccess;
use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result, invalid, no_such},
    sessions::{Idempotency, cut_page, page_size},
};

const MAX_WEBHOOKS: usize = 16;
const MAX_URL_BYTES: usize = 2048;
const OLD_SECRET_SIGNS_FOR: Duration = Duration::from_hours(24);

impl Gateway {
    pub async fn create_webhook(
        &self,
        caller: Caller,
        idempotency: &Idempotency,
        request: NewWebhook,
    ) -> Result<Webhook> {
        let TenantAccess { caller, tenant } = TenantAccess::check_named(caller, request.tenant.clone())?;
        self.check_webhook(&request.url, &request.kinds)?;
        let ((mut tx, _), fresh) = (self.lock_tenant(&tenant).await?, WebhookId::generate());
        let earlier = idempotency.earlier(&mut tx, &caller, &request, &fresh).await?;
        if earlier.is_none() {
            if tx.webhook_list(&tenant).await?.len() >= MAX_WEBHOOKS {
                return Err(Failure::new(
                    ErrorCode::QuotaExceeded,
                    format!("a tenant may have {MAX_WEBHOOKS} webhooks; delete one"),
                ));
            }
            tx.webhook_insert(fresh, &tenant, &request, &self.new_secret(fresh)?).await?;
        }
        self.commit_and_show_secret(tx, earlier.unwrap_or(fresh)).await
    }

    pub async fn list_webhooks(&self, access: &TenantAccess) -> Result<WebhookList> {
        let rows = self.backends.begin().await?.webhook_list(&access.tenant).await?;
        Ok(WebhookList { webhooks: rows.into_iter().map(|row| row.webhook).collect() })
    }

    /// One that the caller may not manage is not found, like one that does not exist.
    pub async fn webhook(&self, caller: &Caller, id: WebhookId) -> Result<Webhook> {
        let webhook = self.backends.store.webhook_get(id).await?.map(|row| row.webhook);
        let may_manage = |it: &Webhook| {
            caller.role == Role::Admin || (caller.role == Role::Service && caller.tenant == it.tenant)
        };
        webhook.filter(may_manage).ok_or_else(|| no_such("webhook"))
    }

    pub async fn change_webhook(&self, id: WebhookId, change: WebhookChange) -> Result<Webhook> {
        let mut tx = self.backends.begin().await?;
        let mut webhook = lock(&mut tx, id).await?.webhook;
        if change.url.is_some() || change.kinds.is_some() {
            (webhook.url, webhook.kinds) =
                (change.url.unwrap_or(webhook.url), change.kinds.unwrap_or(webhook.kinds));
            self.check_webhook(&webhook.url, &webhook.kinds)?;
        }
        if let Some(enabled) = change.enabled {
            (webhook.disabled, webhook.disabled_at) =
                (!enabled).then_some((DisabledReason::Requested, tx.now())).unzip();
        }
        tx.webhook_put(&webhook).await?;
        tx.commit().await?;
        Ok(webhook)
    }

    pub async fn rotate_webhook_secret(
        &self,
        caller: &Caller,
        idempotency: &Idempotency,
        id: WebhookId,
    ) -> Result<Webhook> {
        let mut tx = self.backends.begin().await?;
        if idempotency.earlier(&mut tx, caller, &id, &id).await?.is_none() {
            tx.webhook_rotate(id, &self.new_secret(id)?, OLD_SECRET_SIGNS_FOR).await?;
        }
        self.commit_and_show_secret(tx, id).await
    }

    pub async fn list_deliveries(&self, id: WebhookId, query: DeliveryQuery) -> Result<DeliveryPage> {
        let limit = page_size(query.limit)?;
        let mut rows = self.backends.store.delivery_list(id, query.status, query.after, limit + 1).await?;
        let next = cut_page(&mut rows, limit).map(|(number, _)| *number);
        Ok(DeliveryPage { deliveries: rows.into_iter().map(|(_, delivery)| delivery).collect(), next })
    }

    pub async fn resend_delivery(&self, id: WebhookId, delivery: DeliveryId) -> Result<()> {
        let mut tx = self.backends.begin().await?;
        lock(&mut tx, id).await?;
        if tx.delivery_resend(id, delivery).await? {
            Ok(tx.commit().await?)
        } else {
            Err(no_such("delivery"))
        }
    }

    /// A host's name is checked at each delivery, since what it stands for can change.
    fn check_webhook(&self, url: &str, kinds: &[String]) -> Result<()> {
        let parsed = Url::parse(url)
            .ok()
            .filter(|it| matches!(it.scheme(), "http" | "https") && !it.authority().contains('@'));
        let parsed = parsed.filter(|_| url.len() <= MAX_URL_BYTES && !url.contains(char::is_control));
        let parsed = parsed.ok_or_else(|| {
            invalid(format!(
                "`url` is an http or https URL of at most {MAX_URL_BYTES} bytes, with no password"
            ))
        })?;
        let refusal = "`url` is not a public address, and is not in webhooks.allowed_networks";
        Guard::new(&self.settings().webhooks.allowed_networks, refusal).check(&parsed).map_err(invalid)?;

        let rule = || invalid("`kinds` has 1 to 32 kinds of events, such as `task.completed` or `sandbox.*`");
        kinds.join(",").parse::<Kinds>().map_err(|_| rule())?;
        let known = Change::kinds();
        // A misspelt one would never be delivered, and nobody would know why.
        let is_known = |kind: &String| {
            !kind.contains(',') && kind.parse::<Kinds>().is_ok_and(|it| known.iter().any(|name| it.has(name)))
        };
        kinds
            .iter()
            .find(|kind| !is_known(kind))
            .map_or(Ok(()), |kind| Err(invalid(format!("no event has the kind `{kind}`"))))
    }

    fn new_secret(&self, id: WebhookId) -> Result<Vec<u8>> {
        self.vault(Purpose::WebhookSecret)?.seal(id, &rand::random::<[u8; 32]>()).map_err(Failure::internal)
    }

    async fn commit_and_show_secret(&self, mut tx: Tx, id: WebhookId) -> Result<Webhook> {
        let WebhookRow { webhook, secrets, .. } = lock(&mut tx, id).await?;
        let sealed = secrets.into_iter().next().unwrap_or_default();
        let key: Vec<u8> =
            self.vault(Purpose::WebhookSecret)?.open(id, &sealed).map_err(Failure::internal)?;
        tx.commit().await?;
        Ok(Webhook { secret: Some(format!("whsec_{}", BASE64_STANDARD.encode(key))), ..webhook })
    }
}

async fn lock(tx: &mut Tx, id: WebhookId) -> Result<WebhookRow> {
    tx.webhook_lock(id).await?.ok_or_else(|| no_such("webhook"))
}
