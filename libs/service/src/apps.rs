//! Puts inputs to apps' state machines, many to a transaction.
//!
//! A gateway does this itself, so an app is let in even while app-lifecycle is down. When one server
//! crashes all its apps change at once, and the inputs that gather during one commit share the next.

use std::{collections::HashMap, convert::Infallible, sync::Arc};

use holdfast_bus::trace;
use holdfast_machines::app::{Effect, Input, Policy, Webhook};
use holdfast_protocol::{Change, LinkOpening, Name, messages::GatewayTerm};
use holdfast_store::{AppKey, AppRow, Error};
use opentelemetry::{
    KeyValue,
    metrics::{Counter, Histogram},
};
use tokio::sync::{Mutex, mpsc, oneshot};

use crate::{Backends, telemetry};

const BATCH: usize = 256;
/// A server that vanishes in mid-query never answers, and must not close the desk for good.
const BATCH_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(20);

pub enum Errand {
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

struct Ticket {
    key: AppKey,
    errand: Errand,
    traceparent: Option<String>,
    reply: oneshot::Sender<Reply>,
}

pub struct Desk {
    backends: Backends,
    policy: Policy,
    metrics: Metrics,
    queue: mpsc::Sender<Ticket>,
    tickets: Mutex<mpsc::Receiver<Ticket>>,
}

impl Desk {
    pub fn new(backends: &Backends) -> Self {
        let (queue, tickets) = mpsc::channel(4 * BATCH);
        let policy = backends.settings.app_policy();
        Self { backends: backends.clone(), policy, metrics: Metrics::new(), queue, tickets: tickets.into() }
    }

    /// Returns once the outcome is stored. After an error, it may or may not be.
    pub async fn submit(&self, key: AppKey, errand: Errand) -> Reply {
        let (reply, answer) = oneshot::channel();
        let _ = self.queue.send(Ticket { key, errand, traceparent: trace::current(), reply }).await;
        answer.await.unwrap_or_else(|_| Err(Error::timed_out().into()))
    }

    pub async fn put(&self, key: AppKey, input: Input) -> Reply {
        self.submit(key, Errand::Put(input)).await
    }

    pub async fn run(&self) -> Infallible {
        let (mut tickets, mut batch) = (self.tickets.lock().await, Vec::new());
        loop {
            tickets.recv_many(&mut batch, BATCH).await;
            match tokio::time::timeout(BATCH_TIMEOUT, self.handle(&batch)).await {
                Ok(Ok(outcomes)) => {
                    batch
                        .drain(..)
                        .zip(outcomes)
                        .for_each(|(ticket, outcome)| drop(ticket.reply.send(Ok(outcome))));
                }
                Ok(Err(error)) => {
                    let error = Arc::new(error);
                    batch.drain(..).for_each(|ticket| drop(ticket.reply.send(Err(error.clone()))));
                }
                Err(_) => batch.clear(),
            }
        }
    }

    async fn handle(&self, batch: &[Ticket]) -> Result<Vec<Option<Outcome>>, Error> {
        let mut tx = self.backends.begin().await?;
        let ids = Vec::from_iter(batch.iter().map(|ticket| ticket.key.session));
        let sessions: HashMap<_, _> =
            tx.session_lock(&ids).await?.into_iter().map(|row| (row.id, row)).collect();
        let mut rows: HashMap<_, _> =
            tx.app_get_in(&ids).await?.into_iter().map(|row| (row.key(), row)).collect();
        let openings = batch.iter().filter_map(|ticket| match &ticket.errand {
            Errand::Connect { opening, term, .. } if rows.contains_key(&ticket.key) => {
                Some((&**opening, *term))
            }
            _ => None,
        });
        let open = tx.link_record_openings(&Vec::from_iter(openings)).await?;

        let mut effects = Vec::new();
        let mut handle = |Ticket { key, errand, traceparent, .. }: &Ticket| {
            let session = sessions.get(&key.session)?;
            let input = match errand {
                Errand::Start { .. } if session.state.is_over() => return None,
                Errand::Start { instance } => {
                    rows.entry(key.clone()).or_insert_with(|| AppRow::new(key.clone(), instance.clone()));
                    Input::Start
                }
                // Its close has overtaken it, and will not be reported again.
                Errand::Connect { opening, .. } if !open.contains(&opening.id) => return None,
                Errand::Connect { opening, term, generation } => {
                    Input::Connected(holdfast_machines::app::Attachment {
                        link: opening.id,
                        gateway: term.gateway,
                        generation: *generation,
                    })
                }
                Errand::Put(input) => input.clone(),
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
