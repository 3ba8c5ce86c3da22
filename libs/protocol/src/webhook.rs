//! A tenant's webhooks, which follow Standard Webhooks. Apps have their own, in [`crate::app`].

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{DeliveryId, Name, SessionId, Timestamp, WebhookId, frame::ServerFrame, named_enum};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewWebhook {
    pub url: String,
    /// Such as `task.completed` or `sandbox.*`.
    pub kinds: Vec<String>,
    /// If not the caller's. For admin tokens.
    pub tenant: Option<Name>,
}

/// A field that is left out keeps its value.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WebhookChange {
    pub url: Option<String>,
    pub kinds: Option<Vec<String>>,
    pub enabled: Option<bool>,
}

named_enum! {
    /// Why a webhook takes no new events.
    DisabledReason {
        Requested = "requested",
        /// Its endpoint answered 410.
        Gone = "gone",
        /// Too much was waiting. That is still being sent.
        Backlog = "backlog",
    }
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Webhook {
    pub id: WebhookId,
    pub tenant: Name,
    pub url: String,
    pub kinds: Vec<String>,
    pub created_at: Timestamp,
    pub disabled: Option<DisabledReason>,
    pub disabled_at: Option<Timestamp>,
    /// Only in the answer that makes or rotates it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct WebhookQuery {
    /// If not the caller's. For admin tokens.
    pub tenant: Option<Name>,
}

/// Oldest first.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct WebhookList {
    pub webhooks: Vec<Webhook>,
}

/// The body of a delivery: an `event` frame, and whose it is.
#[derive(Clone, Debug, Serialize)]
pub struct Payload<'a> {
    #[serde(flatten)]
    pub frame: ServerFrame,
    pub session: SessionId,
    pub tenant: &'a Name,
    pub user: &'a Name,
}

named_enum! {
    DeliveryStatus {
        Pending = "pending",
        Delivered = "delivered",
        /// It was given up, and the session's next one goes on.
        Failed = "failed",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Attempt {
    pub at: Timestamp,
    pub took_ms: u64,
    /// Of the endpoint's answer.
    pub status: Option<u16>,
    /// Why there was no answer.
    pub error: Option<String>,
}

/// One event on its way to one webhook.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Delivery {
    /// Its `webhook-id`.
    pub id: DeliveryId,
    pub session: SessionId,
    pub kind: String,
    pub status: DeliveryStatus,
    pub queued_at: Timestamp,
    /// Absent while it waits behind another of its session.
    pub next_attempt_at: Option<Timestamp>,
    /// The last 20, oldest first.
    pub attempts: Vec<Attempt>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct DeliveryQuery {
    /// The `next` of the page before.
    pub after: Option<i64>,
    /// 1 to 1000; by default 100.
    pub limit: Option<u32>,
    pub status: Option<DeliveryStatus>,
}

/// Newest first.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct DeliveryPage {
    pub deliveries: Vec<Delivery>,
    pub next: Option<i64>,
}
