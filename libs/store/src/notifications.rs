//! Wakes whoever waits for a row to change, by Postgres's `LISTEN` and `NOTIFY`.
//!
//! Subscribe first, then read, then wait. A change between the read and the wait is then not lost:
//!
//! ```text
//! let answered = store.subscribe(Topic::RequestAnswered(id));
//! loop {
//!     if let Some(answer) = store.request_get_answer(id).await? {
//!         return Ok(answer);
//!     }
//!     answered.changed_or_after(BACKSTOP).await;
//! }
//! ```
//!
//! A reconcile loop passes [`Subscription::nudge`] to `every_or_when` instead, and its period is the backstop.
//!
//! A notification only says "read again": it may come when nothing has changed, and it may not come. None is sent
//! when a lease or a deadline runs out, and none arrives through a pooler that does not carry `LISTEN`. So choose
//! a backstop with which the waiter is still correct, only slower.
//!
//! The first subscription opens the process's one listening connection, which is not from the pool. The triggers
//! of the migrations send the notifications, and a new [`Topic`] needs a new one.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, OnceLock},
    time::Duration,
};

use holdfast_protocol::SessionId;
use holdfast_telemetry::FailureLog;
use parking_lot::Mutex;
use sqlx::{
    Acquire, Connection,
    postgres::{PgConnectOptions, PgListener, PgPoolOptions},
    types::Uuid,
};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use crate::{Error, RequestId, Result, Store};

const CHANNEL: &str = "holdfast";
const RECONNECT_AFTER: Duration = Duration::from_millis(500);
/// A connection that only listens would never learn that its server has vanished.
const PING_AFTER: Duration = Duration::from_secs(30);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// A change that can be waited for.
#[derive(Clone, Copy, Debug)]
pub enum Topic<'a> {
    /// This request to a sandbox has its answer.
    RequestAnswered(RequestId),
    /// One of the session's apps has left `connecting` or `stopping`.
    AppSettled(SessionId),
    /// One of the session's tool calls has its result, or was given up by the gateway that was making it.
    ToolCallEnded(SessionId),
    /// Some tokens were revoked, or some tenant has changed.
    Revocations,
    /// Some sandbox has entered or left `running`.
    RunningSandboxes,
    /// The session's sandbox has another status.
    SandboxStatus(SessionId),
    /// One of the session's previews was revoked.
    PreviewRevoked(SessionId),
    /// Some lobby is new, was released by its driver, or has a new request for its driver.
    LobbyDue,
    /// Some lobby's driver has answered its requests, or the lobby has begun to end.
    LobbyAnswered,
    /// The lease on starting a stream at this Wolf host was released.
    WolfStartReleased(&'a str),
}

impl Topic<'_> {
    /// As the trigger writes it.
    fn payload(self) -> String {
        let uuid = |session: SessionId| Uuid::from_u128(session.as_u128());
        match self {
            Self::RequestAnswered(RequestId(id)) => format!("request_answered {id}"),
            Self::AppSettled(session) => format!("app_settled {}", uuid(session)),
            Self::ToolCallEnded(session) => format!("tool_call_ended {}", uuid(session)),
            Self::Revocations => "revocations".into(),
            Self::RunningSandboxes => "running_sandboxes".into(),
            Self::SandboxStatus(session) => format!("sandbox_status {}", uuid(session)),
            Self::PreviewRevoked(session) => format!("preview_revoked {}", uuid(session)),
            Self::LobbyDue => "lobby_due".into(),
            Self::LobbyAnswered => "lobby_answered".into(),
            Self::WolfStartReleased(host) => format!("wolf_start_released {host}"),
        }
    }
}

/// By payload. Only a live [`Subscription`] has an entry, and it remembers at most one notification.
type Waiters = Mutex<HashMap<String, Vec<Arc<Notify>>>>;

#[derive(Default)]
pub(crate) struct Notifications {
    waiters: Arc<Waiters>,
    listener: OnceLock<AbortOnDropHandle<Infallible>>,
}

impl Store {
    /// Call it before reading what you will wait for. It does no I/O.
    pub fn subscribe(&self, topic: Topic<'_>) -> Subscription {
        let Notifications { waiters, listener } = &*self.notifications;
        let (payload, changed) = (topic.payload(), Arc::new(Notify::new()));
        waiters.lock().entry(payload.clone()).or_default().push(changed.clone());
        listener.get_or_init(|| {
            AbortOnDropHandle::new(tokio::spawn(keep_listening(self.pool.connect_options(), waiters.clone())))
        });
        Subscription { waiters: waiters.clone(), payload, changed }
    }
}

/// One waiter's interest in a topic, until it is dropped.
#[must_use]
pub struct Subscription {
    waiters: Arc<Waiters>,
    payload: String,
    changed: Arc<Notify>,
}

impl Subscription {
    /// Returns when there may have been a change since the last call, or since subscribing, and at the latest
    /// after `backstop`.
    pub async fn changed_or_after(&self, backstop: Duration) {
        let _ = timeout(backstop, self.changed.notified()).await;
    }

    /// For a reconcile loop, which has a period of its own.
    pub fn nudge(&self) -> &Notify {
        &self.changed
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut waiters = self.waiters.lock();
        let Some(of_topic) = waiters.get_mut(&self.payload) else { return };
        of_topic.retain(|waiter| !Arc::ptr_eq(waiter, &self.changed));
        if of_topic.is_empty() {
            waiters.remove(&self.payload);
        }
    }
}

async fn keep_listening(options: Arc<PgConnectOptions>, waiters: Arc<Waiters>) -> Infallible {
    let mut failures = FailureLog::new("listening to Postgres");
    loop {
        if let Some(listener) = failures.note(in_time(connect(&options)).await) {
            // Whatever was sent while nobody listened is lost.
            waiters.lock().values().flatten().for_each(|waiter| waiter.notify_one());
            failures.note(deliver(listener, &waiters).await);
        }
        sleep(RECONNECT_AFTER).await;
    }
}

async fn connect(options: &PgConnectOptions) -> sqlx::Result<PgListener> {
    // `PgListener` takes its connection from a pool, so it gets one to itself.
    let pool = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
    let mut listener = PgListener::connect_with(&pool.connect_lazy_with(options.clone())).await?;
    listener.eager_reconnect(false);
    listener.listen(CHANNEL).await?;
    Ok(listener)
}

/// Returns when the connection is lost.
async fn deliver(mut listener: PgListener, waiters: &Waiters) -> Result<()> {
    loop {
        let Ok(received) = timeout(PING_AFTER, listener.try_recv()).await else {
            in_time(async { listener.acquire().await?.ping().await }).await?;
            continue;
        };
        let Some(notification) = received? else { return Ok(()) };
        if let Some(of_topic) = waiters.lock().get(notification.payload()) {
            of_topic.iter().for_each(|waiter| waiter.notify_one());
        }
    }
}

async fn in_time<T>(call: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    Ok(timeout(ANSWER_TIMEOUT, call).await.map_err(|_| Error::timed_out())??)
}
