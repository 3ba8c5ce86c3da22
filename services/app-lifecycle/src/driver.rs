//! Finds the apps that are due, and sees each webhook through to its stored answer.

use std::{collections::HashMap, pin::pin, sync::Arc};

use futures_util::future::join_all;
use holdfast_apps::{InputBatcher, Outcome};
use holdfast_machines::{
    app::{Answer, Input, Order, Webhook},
    holds::{self, HoldsReading},
};
use holdfast_protocol::app::PackageName;
use holdfast_service::{
    Backends,
    reconcile::{Pass, until_it_works},
};
use holdfast_store::{AppKey, DueApp, RegistrationRow};
use holdfast_telemetry::trace;
use parking_lot::Mutex;
use tokio::time::timeout;
use tracing::Instrument;

use crate::webhook::Sender;

const PAGE: u32 = 256;

pub struct Driver {
    backends: Backends,
    pub app_inputs: InputBatcher,
    sender: Sender,
    /// Counted for each app, so that a slow one uses up only its own share.
    in_flight: Mutex<HashMap<PackageName, u32>>,
}

impl Driver {
    pub fn new(backends: &Backends) -> anyhow::Result<Self> {
        let (app_inputs, sender) = (
            InputBatcher::new(backends.store.clone(), backends.settings.app_policy()),
            Sender::new(&backends.settings)?,
        );
        Ok(Self { backends: backends.clone(), app_inputs, sender, in_flight: Mutex::default() })
    }

    pub async fn fire_due(self: &Arc<Self>) -> anyhow::Result<Pass> {
        let (store, share) = (&self.backends.store, self.backends.settings.apps.max_webhooks.get());
        let busy = Vec::from_iter(
            self.in_flight
                .lock()
                .iter()
                .filter(|(_, count)| **count >= share)
                .map(|(package, _)| package.clone()),
        );
        let due = store.app_list_due(&busy, PAGE).await?;
        let mut registrations = HashMap::new();
        for DueApp { key, .. } in &due {
            if !registrations.contains_key(&key.package) {
                registrations.insert(key.package.clone(), store.registration_get(&key.package).await?);
            }
        }
        let fire = |app: &DueApp| {
            self.fire(app.key.clone(), app.user_away, registrations.get(&app.key.package).cloned().flatten())
        };
        join_all(due.iter().map(fire)).await.into_iter().collect::<anyhow::Result<()>>()?;
        Ok(Pass::more_if(due.len() == PAGE as usize))
    }

    async fn fire(
        self: &Arc<Self>,
        key: AppKey,
        user_away: bool,
        registration: Option<RegistrationRow>,
    ) -> anyhow::Result<()> {
        // Only a known absence sends an app to sleep.
        let user_seen = !user_away
            || !matches!(self.backends.fencing.read_holds(key.session).await, HoldsReading::Seen { holds, .. } if !holds.contains(holds::LINK));
        let Some(outcome) = self.app_inputs.put(key.clone(), Input::Due { user_seen }).await? else {
            return Ok(());
        };
        let Some(webhook) = outcome.webhook else { return Ok(()) };

        let span = tracing::info_span!(parent: None, "webhook", otel.kind = "client", session = %key.session, package = %key.package);
        let (span, driver) = (trace::child_of(outcome.row.traceparent.as_deref(), span), self.clone());
        *self.in_flight.lock().entry(key.package.clone()).or_default() += 1;
        let call = async move {
            driver.call(&outcome, webhook, registration).await;
            driver.in_flight.lock().retain(|package, count| {
                *count -= u32::from(*package == key.package);
                *count > 0
            });
        };
        tokio::spawn(call.instrument(span));
        Ok(())
    }

    async fn call(&self, app: &Outcome, webhook: Webhook, registration: Option<RegistrationRow>) {
        let settings = &self.backends.settings.apps;
        let report = async |answer: Answer| {
            if let Answer::Refused(cause) | Answer::Unreachable(cause) = &answer {
                tracing::info!("a webhook failed: {cause}");
            }
            let input = Input::Answered { webhook: webhook.number, answer };
            // Past this, the row has given the webhook up for lost.
            let _ = timeout(
                settings.connection_timeout,
                until_it_works("a webhook's answer", || self.app_inputs.put(app.row.key(), input.clone())),
            )
            .await;
        };
        let Some(registration) = registration else {
            return report(Answer::Unreachable("the app is not registered".into())).await;
        };
        let mut sending = pin!(self.sender.send(&registration, &app.row.instance, &app.user, webhook.order));
        match timeout(settings.webhook_timeout, &mut sending).await {
            Ok(answer) => report(answer).await,
            Err(_) if matches!(webhook.order, Order::Stop(_)) => report(Answer::TimedOut).await,
            Err(_) => {
                // The SDK gives up five seconds after the webhook reached it, so its error comes just too
                // late. Unheard, it would leave an instance that connects and then does nothing.
                let (_, late) =
                    tokio::join!(report(Answer::TimedOut), timeout(settings.connection_timeout, sending));
                if let Ok(refused @ Answer::Refused(_)) = late {
                    report(refused).await;
                }
            }
        }
    }
}
