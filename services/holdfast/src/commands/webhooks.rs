use clap::Subcommand;
use holdfast_protocol::{
    DeliveryId, Name, WebhookId, to_json,
    webhook::{Delivery, DeliveryQuery, DeliveryStatus, NewWebhook, Webhook, WebhookChange, WebhookQuery},
};

use super::{
    Target, print,
    table::{show, time},
};

#[derive(clap::Args)]
pub struct Args {
    /// [default: list]
    #[command(subcommand)]
    verb: Option<Verb>,
    /// For `list` and `create` [default: the token's]
    #[arg(long, global = true)]
    tenant: Option<Name>,
    /// Print JSON, an object to a line
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum Verb {
    /// List a tenant's webhooks
    List,
    /// Subscribe to the events of all of a tenant's sessions, and print the secret
    Create {
        #[arg(value_name = "URL")]
        endpoint: String,
        /// Such as task.completed or 'sandbox.*'
        #[arg(required = true, value_delimiter = ',')]
        kinds: Vec<String>,
    },
    /// Replace its secret, and print the new one. The old one signs too for a day
    RotateSecret { webhook: WebhookId },
    /// Have it take events again
    Enable { webhook: WebhookId },
    /// Have it take no more events, and keep those that wait
    Disable { webhook: WebhookId },
    /// Remove it, with its deliveries
    Delete { webhook: WebhookId },
    /// List its latest deliveries; with --json, every attempt
    Deliveries {
        webhook: WebhookId,
        /// Only those that were given up
        #[arg(long)]
        failed: bool,
    },
    /// Send a delivery again, or try a pending one now
    Resend { webhook: WebhookId, delivery: DeliveryId },
}

pub async fn run(Args { verb, tenant, json, target }: Args) -> anyhow::Result<()> {
    let client = target.client()?;
    let show_secret =
        |webhook: Webhook| print(if json { to_json(&webhook) } else { webhook.secret.unwrap_or_default() });
    let enable = async |id, enabled| {
        let change = WebhookChange { enabled: Some(enabled), ..WebhookChange::default() };
        show_webhooks(&[client.change_webhook(id, &change).await?], json)
    };
    match verb.unwrap_or(Verb::List) {
        Verb::List => show_webhooks(&client.webhooks(&WebhookQuery { tenant }).await?, json),
        Verb::Create { endpoint, kinds } => {
            show_secret(client.create_webhook(&NewWebhook { url: endpoint, kinds, tenant }).await?)
        }
        Verb::RotateSecret { webhook } => show_secret(client.rotate_webhook_secret(webhook).await?),
        Verb::Enable { webhook } => enable(webhook, true).await,
        Verb::Disable { webhook } => enable(webhook, false).await,
        Verb::Delete { webhook } => Ok(client.delete_webhook(webhook).await?),
        Verb::Deliveries { webhook, failed } => {
            let query = DeliveryQuery {
                status: failed.then_some(DeliveryStatus::Failed),
                ..DeliveryQuery::default()
            };
            show_deliveries(&client.deliveries(webhook, &query).await?.deliveries, json)
        }
        Verb::Resend { webhook, delivery } => Ok(client.resend_delivery(webhook, delivery).await?),
    }
}

fn show_webhooks(webhooks: &[Webhook], json: bool) -> anyhow::Result<()> {
    show(webhooks, json, ["WEBHOOK", "TENANT", "STATUS", "KINDS", "URL"], |webhook| {
        let status = webhook.disabled.map_or("enabled".into(), |reason| format!("disabled ({reason})"));
        [
            webhook.id.to_string(),
            webhook.tenant.to_string(),
            status,
            webhook.kinds.join(","),
            webhook.url.clone(),
        ]
    })
}

fn show_deliveries(deliveries: &[Delivery], json: bool) -> anyhow::Result<()> {
    show(
        deliveries,
        json,
        ["DELIVERY", "SESSION", "KIND", "QUEUED", "STATUS", "ATTEMPTS", "LAST ANSWER"],
        |delivery| {
            let answer = delivery
                .attempts
                .last()
                .and_then(|last| last.status.map(|status| status.to_string()).or(last.error.clone()));
            [
                delivery.id.to_string(),
                delivery.session.to_string(),
                delivery.kind.clone(),
                time(delivery.queued_at),
                delivery.status.to_string(),
                delivery.attempts.len().to_string(),
                answer.unwrap_or("-".into()),
            ]
        },
    )
}
