use std::sync::Arc;

use axum::{
    Json,
    extract::{FromRequestParts, State},
    http::{StatusCode, request::Parts},
};
use holdfast_protocol::webhook::{
    DeliveryPage, DeliveryQuery, NewWebhook, Webhook, WebhookChange, WebhookList, WebhookQuery,
};

use super::{
    App,
    extract::{JsonBody, NameInPath, Query, id_in_path},
};
use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result},
    request::{bearer, parse_id},
    sessions::Idempotency,
    shares::PageTurn,
    tenants::TenantAccess,
};

/// The webhook in the path, which the caller may manage.
pub struct WebhookAccess(Webhook, Caller);

impl FromRequestParts<Arc<Gateway>> for WebhookAccess {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        let caller = bearer(gateway, &parts.headers)?;
        Ok(Self(gateway.webhook(&caller, id_in_path(parts, "webhook").await?).await?, caller))
    }
}

pub async fn create(
    State(gateway): App,
    caller: Caller,
    idempotency: Idempotency,
    JsonBody(request): JsonBody<NewWebhook>,
) -> Result<(StatusCode, Json<Webhook>)> {
    Ok((StatusCode::CREATED, Json(gateway.create_webhook(caller, &idempotency, request).await?)))
}

pub async fn list(
    State(gateway): App,
    caller: Caller,
    Query(query): Query<WebhookQuery>,
) -> Result<Json<WebhookList>> {
    gateway.list_webhooks(&TenantAccess::check_named(caller, query.tenant)?).await.map(Json)
}

pub async fn get(WebhookAccess(webhook, _): WebhookAccess) -> Json<Webhook> {
    Json(webhook)
}

pub async fn change(
    State(gateway): App,
    WebhookAccess(webhook, _): WebhookAccess,
    JsonBody(change): JsonBody<WebhookChange>,
) -> Result<Json<Webhook>> {
    gateway.change_webhook(webhook.id, change).await.map(Json)
}

pub async fn delete(State(gateway): App, WebhookAccess(webhook, _): WebhookAccess) -> Result<StatusCode> {
    gateway.backends.store.webhook_delete(webhook.id).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn rotate_secret(
    State(gateway): App,
    WebhookAccess(webhook, caller): WebhookAccess,
    idempotency: Idempotency,
) -> Result<Json<Webhook>> {
    gateway.rotate_webhook_secret(&caller, &idempotency, webhook.id).await.map(Json)
}

pub async fn list_deliveries(
    State(gateway): App,
    WebhookAccess(webhook, _): WebhookAccess,
    Query(query): Query<DeliveryQuery>,
    _turn: PageTurn,
) -> Result<Json<DeliveryPage>> {
    gateway.list_deliveries(webhook.id, query).await.map(Json)
}

pub async fn resend(
    State(gateway): App,
    WebhookAccess(webhook, _): WebhookAccess,
    NameInPath(delivery): NameInPath,
) -> Result<StatusCode> {
    gateway
        .resend_delivery(webhook.id, parse_id(&delivery, "delivery")?)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}
