//! Puts inputs to apps' state machines, many to a transaction.
//!
//! A gateway does this itself, so an app is let in even while app-lifecycle is down. When one server
//! crashes all its apps change at once, and the inputs that gather during one commit share the next.

use std::{collections::HashMap, convert::Infallible, sync::Arc};

use holdfast_machines::app::{Effect, Input, Policy, Webhook};
use holdfast_protocol::{Change, LinkOpening, Name, messages::GatewayTerm};
use holdfast_store::{AppKey, AppRow, Error, Store};
use holdfast_telemetry::{self as telemetry, trace};
use opentelemetry::{
    KeyValue,
    metrics::{Counter, Histogram},
};
use tokio::sync::{Mutex, mpsc, oneshot};

const BATCH: usize = 256;
/// A server that vanishes in mid-query never answers, and must not stop all later inputs.
const BATCH_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(20);

pub enum AppCommand {
    /// Makes the record if there is none, under this name for the session.
    Start {
        instance: String,
    },
    /// Records the link with the input. If the gateway then dies, heartbeat must know what it had.
    Connect {
        opening: Box<LinkOpening>,
        term: GatewayTerm,
        generation: u32,
    },
    Put(Input),
}

pub struct Outcome {
    pub row: AppRow,
    pub user: Name,
    pub webhook: Option<Webhook>,
}

/// `None` if the app has no record, or could not be given one because its session is over.
pub type Reply = Result<Option<Outcome>, Arc<Error>>;

struct Queued {
    key: AppKey,
    command: AppCommand,
    traceparent: Option<String>,
    reply: oneshot::Sender<Reply>,
}

pub struct InputBatcher {
    store: Store,
    policy: Policy,
    metrics: Metrics,
    queue: mpsc::Sender<Queued>,
    waiting: Mutex<mpsc::Receiver<Queued>>,
}

impl InputBatcher {
    pub fn new(store: Store, policy: Policy) -> Self {
        let (queue, waiting) = mpsc::channel(4 * BATCH);
        Self { store, policy, metrics: Metrics::new(), queue, waiting: waiting.into() }
    }

    /// Returns once the outcome is stored. After an error, it may or may not be.
    pub async fn submit(&self, key: AppKey, command: AppCommand) -> Reply {
        let (reply, answer) = oneshot::channel();
        let _ = self.queue.send(Queued { key, command, traceparent: trace::current(), reply }).await;
        answer.await.unwrap_or_else(|_| Err(Error::timed_out().into()))
    }

    pub async fn put(&self, key: AppKey, input: Input) -> Reply {
        self.submit(key, AppCommand::Put(input)).await
    }

    pub async fn run(&self) -> Infallible {
        let (mut waiting, mut batch) = (self.waiting.lock().await, Vec::new());
        loop {
            waiting.recv_many(&mut batch, BATCH).await;
            match tokio::time::timeout(BATCH_TIMEOUT, self.handle(&batch)).await {
                Ok(Ok(outcomes)) => {
                    batch
                        .drain(..)
                        .zip(outcomes)
                        .for_each(|(queued, outcome)| drop(queued.reply.send(Ok(outcome))));
                }
                Ok(Err(error)) => {
                    let error = Arc::new(error);
                    batch.drain(..).for_each(|queued| drop(queued.reply.send(Err(error.clone()))));
                }
                Err(_) => batch.clear(),
            }
        }
    }

    async fn handle(&self, batch: &[Queued]) -> Result<Vec<Option<Outcome>>, Error> {
        let mut tx = self.store.begin(trace::current()).await?;
        let ids = Vec::from_iter(batch.iter().map(|queued| queued.key.session));
        let sessions: HashMap<_, _> =
            tx.session_lock(&ids).await?.into_iter().map(|row| (row.id, row)).collect();
        let mut rows: HashMap<_, _> =
            tx.app_get_in(&ids).await?.into_iter().map(|row| (row.key(), row)).collect();
        let openings = batch.iter().filter_map(|queued| match &queued.command {
            AppCommand::Connect { opening, term, .. } if rows.contains_key(&queued.key) => {
                Some((&**opening, *term))
            }
            _ => None,
        });
        let open = tx.link_record_openings(&Vec::from_iter(openings)).await?;

        let mut effects = Vec::new();
        let mut handle = |Queued { key, command, traceparent, .. }: &Queued| {
            let session = sessions.get(&key.session)?;
            let input = match command {
                AppCommand::Start { .. } if session.state.is_over() => return None,
                AppCommand::Start { instance } => {
                    rows.entry(key.clone()).or_insert_with(|| AppRow::new(key.clone(), instance.clone()));
                    Input::Start
                }
                // Its close has overtaken it, and will not be reported again.
                AppCommand::Connect { opening, .. } if !open.contains(&opening.id) => return None,
                AppCommand::Connect { opening, term, generation } => {
                    Input::Connected(holdfast_machines::app::Attachment {
                        link: opening.id,
                        gateway: term.gateway,
                        generation: *generation,
                    })
                }
                AppCommand::Put(input) => input.clone(),
            };
            let row = rows.get_mut(key)?;
            let mut webhook = None;
            for effect in tx.app_advance(row, input, &self.policy, traceparent.clone()) {
                match effect {
                    Effect::Send(to_send) => webhook = Some(to_send),
                    Effect::Announce(change) => effects.push(change),
                }
            }
            Some(Outcome { row: row.clone(), user: session.user.clone(), webhook })
        };
        let outcomes = batch.iter().map(&mut handle).collect();
        tx.app_put_many(&Vec::from_iter(rows.into_values())).await?;
        tx.commit().await?;
        effects.iter().for_each(|change| self.metrics.count(change));
        Ok(outcomes)
    }
}

struct Metrics {
    starts: Counter<u64>,
    stops: Counter<u64>,
    successes: Counter<u64>,
    failures: Counter<u64>,
    late: Counter<u64>,
    duration: Histogram<f64>,
}

impl Metrics {
    fn new() -> Self {
        use telemetry::{counter, seconds};
        Self {
            starts: counter("holdfast.app_start", "Apps that started"),
            stops: counter("holdfast.app_stop", "Apps that were stopped"),
            successes: counter("holdfast.app_resurrection_success", "Apps that were resurrected"),
            failures: counter("holdfast.app_resurrection_failed", "Tries at a resurrection that failed"),
            late: counter("holdfast.app_late_connection", "Apps that connected after their time was up"),
            duration: seconds("holdfast.app_resurrection_duration", "From the end of grace to the new link"),
        }
    }

    fn count(&self, change: &Change) {
        let (counter, milestone) = match change {
            Change::AppStart(milestone) => (&self.starts, milestone),
            Change::AppStop(milestone) => (&self.stops, milestone),
            Change::AppResurrectionFailed(milestone) => (&self.failures, milestone),
            Change::AppLateConnection(milestone) => (&self.late, milestone),
            Change::AppResurrectionSuccess(milestone) => {
                self.duration.record(milestone.duration_ms.unwrap_or_default() as f64 / 1000.0, &[]);
                (&self.successes, milestone)
            }
            _ => return,
        };
        counter.add(1, &[KeyValue::new("reason", milestone.reason.as_str())]);
    }
}
