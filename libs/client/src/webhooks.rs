//! A tenant's webhooks, and their deliveries.

use holdfast_protocol::{
    DeliveryId, EventId, WebhookId,
    webhook::{DeliveryPage, DeliveryQuery, NewWebhook, Webhook, WebhookChange, WebhookList, WebhookQuery},
};
use reqwest::{Method, RequestBuilder};

use crate::{Client, Error, api::parse};

impl Client {
    /// Keep its `secret`, which is not shown again.
    pub async fn create_webhook(&self, request: &NewWebhook) -> Result<Webhook, Error> {
        let key = EventId::generate();
        let build = |call: RequestBuilder| call.header("idempotency-key", key.as_str()).json(request);
        parse(self.call(Method::POST, "/webhooks", build).await?)
    }

    pub async fn webhooks(&self, query: &WebhookQuery) -> Result<Vec<Webhook>, Error> {
        Ok(self.get::<WebhookList>("/webhooks", query).await?.webhooks)
    }

    pub async fn webhook(&self, id: WebhookId) -> Result<Webhook, Error> {
        self.get(&format!("/webhooks/{id}"), &()).await
    }

    pub async fn change_webhook(&self, id: WebhookId, change: &WebhookChange) -> Result<Webhook, Error> {
        parse(self.call(Method::PUT, &format!("/webhooks/{id}"), |call| call.json(change)).await?)
    }

    pub async fn delete_webhook(&self, id: WebhookId) -> Result<(), Error> {
        self.call(Method::DELETE, &format!("/webhooks/{id}"), |call| call).await.map(drop)
    }

    pub async fn rotate_webhook_secret(&self, id: WebhookId) -> Result<Webhook, Error> {
        let key = EventId::generate();
        let build = |call: RequestBuilder| call.header("idempotency-key", key.as_str());
        parse(self.call(Method::POST, &format!("/webhooks/{id}/secret"), build).await?)
    }

    pub async fn deliveries(&self, id: WebhookId, query: &DeliveryQuery) -> Result<DeliveryPage, Error> {
        self.get(&format!("/webhooks/{id}/deliveries"), query).await
    }

    pub async fn resend_delivery(&self, id: WebhookId, delivery: DeliveryId) -> Result<(), Error> {
        self.call(Method::POST, &format!("/webhooks/{id}/deliveries/{delivery}/resend"), |call| call)
            .await
            .map(drop)
    }
}
