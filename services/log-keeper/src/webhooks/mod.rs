//! Sends tenants' webhooks.
//!
//! Each webhook has one sender at a time, under its lease, and its own few requests in flight. So an endpoint that is
//! slow or dead holds up only itself. A delivery leaves the queue only after its answer, so a kill repeats it.

mod request;

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use holdfast_fencing::{Lease, count_fenced};
use holdfast_machines::webhook::{self, Next, Tried};
use holdfast_protocol::{
    WebhookId,
    webhook::{Attempt, DisabledReason},
};
use holdfast_service::{
    Backends,
    reconcile::{Pass, every_or_when},
    scheduler::Scheduler,
};
use holdfast_store::{DueDelivery, Epoch, WebhookKey, WebhookRow};
use holdfast_telemetry::counter;
use opentelemetry::{KeyValue, metrics::Counter};
use tokio::{
    sync::Notify,
    task::JoinSet,
    time::{Instant, timeout},
};
use tokio_util::task::TaskTracker;

use self::request::Requester;

/// How late a retry may be, or a delivery that another replica has queued.
const TICK: Duration = Duration::from_millis(250);
const MAX_WEBHOOKS: usize = 512;
/// For one webhook, each of another session.
const IN_FLIGHT: usize = 8;
/// A busy webhook then gives way, in case others wait for room.
const LONGEST_TURN: Duration = Duration::from_secs(10);

struct Sender {
    backends: Backends,
    requester: Requester,
    attempts: Counter<u64>,
}

pub async fn run(backends: &Backends, queued: &Notify) -> anyhow::Result<Infallible> {
    let sender = Arc::new(Sender {
        backends: backends.clone(),
        requester: Requester::new(backends.settings.clone())?,
        attempts: counter("holdfast.webhook_attempts", "Attempts to deliver tenants' webhooks, by outcome"),
    });
    let work = move |id| -> BoxFuture<'static, _> { Box::pin(sender.clone().take_turn(id)) };
    let scheduler = Scheduler::new(TaskTracker::new(), work);
    let start_due = || async {
        for id in backends.store.webhook_list_due(MAX_WEBHOOKS as u32).await? {
            scheduler.start(id, MAX_WEBHOOKS);
        }
        Ok(Pass::Done)
    };
    Ok(every_or_when("finding webhooks to send", TICK, queued, start_due).await)
}

impl Sender {
    async fn take_turn(self: Arc<Self>, id: WebhookId) -> anyhow::Result<()> {
        let (store, period) = (&self.backends.store, self.backends.settings.redis.lease);
        let Some(lease) = Lease::take(store, WebhookKey(id), period).await? else { return Ok(()) };
        let outcome = lease.hold(self.send_due(id, lease.epoch())).await.unwrap_or(Ok(Duration::ZERO));
        lease.release_with(*outcome.as_ref().unwrap_or(&Duration::ZERO)).await?;
        outcome.map(drop)
    }

    /// Returns how long to leave the endpoint alone.
    async fn send_due(self: &Arc<Self>, id: WebhookId, epoch: Epoch) -> anyhow::Result<Duration> {
        let (store, began) = (&self.backends.store, Instant::now());
        let (mut requests, mut in_flight, mut pause) = (JoinSet::new(), Vec::new(), Duration::ZERO);
        loop {
            let goes_on = pause.is_zero() && began.elapsed() < LONGEST_TURN && in_flight.len() < IN_FLIGHT;
            // Read each time, so that a new URL or secret counts at once.
            if goes_on && let Some(row) = store.webhook_get(id).await?.filter(is_sent).map(Arc::new) {
                for due in store.delivery_list_due(id, &in_flight, IN_FLIGHT - in_flight.len()).await? {
                    in_flight.push(due.id);
                    let (sender, row) = (self.clone(), row.clone());
                    requests.spawn(async move { (sender.requester.post(&row, &due).await, due) });
                }
            }
            let Ok(ended) = timeout(TICK, requests.join_next()).await else { continue };
            let Some(((answer, attempt), due)) = ended.transpose()? else { return Ok(pause) };
            in_flight.retain(|other| *other != due.id);
            let tried = Tried { failures: due.failures, age: due.age, jitter: rand::random() };
            let next = webhook::next(answer, tried, &self.backends.settings.webhooks.retry_after);
            if next != Next::Delivered {
                pause = pause.max(webhook::pause(answer));
            }
            if !self.record((id, epoch), &due, &attempt, next).await? {
                return Ok(pause);
            }
        }
    }

    /// False if the lease is lost, or the webhook is gone.
    async fn record(
        &self,
        (id, epoch): (WebhookId, Epoch),
        due: &DueDelivery,
        attempt: &Attempt,
        next: Next,
    ) -> anyhow::Result<bool> {
        let mut tx = self.backends.begin().await?;
        let Some(WebhookRow { mut webhook, epoch: current, .. }) = tx.webhook_lock(id).await? else {
            return Ok(false);
        };
        if current != epoch {
            count_fenced();
            return Ok(false);
        }
        tx.delivery_record(id, due.id, attempt, next).await?;
        if next == Next::Gone {
            (webhook.disabled, webhook.disabled_at) = (Some(DisabledReason::Gone), Some(tx.now()));
            tx.webhook_put(&webhook).await?;
        }
        tx.commit().await?;
        let outcome = match next {
            Next::Delivered => "delivered",
            Next::RetryAfter(_) => "retried",
            Next::GiveUp => "failed",
            Next::Gone => "gone",
        };
        self.attempts.add(1, &[KeyValue::new("outcome", outcome)]);
        Ok(true)
    }
}

fn is_sent(row: &WebhookRow) -> bool {
    matches!(row.webhook.disabled, None | Some(DisabledReason::Backlog))
}
