//! Writes the rows that a gateway would, and stages rivals.

use std::{pin::pin, time::Duration};

use holdfast_machines::{app, lobby::Lobby, sandbox::Request, session, task::Task};
use holdfast_protocol::{
    GatewayId, LinkId, LinkOpening, Name, Peer, SessionId, TaskId, Timestamp, Transport,
    messages::GatewayTerm,
    sandbox::ChangeCause,
    task::{Budget, NewTask},
};
use holdfast_settings::Settings;
use holdfast_store::{AppKey, AppRow, Asked, NewLobby, NewTaskRow, RequestId, Store, Tx, Write};
use holdfast_tests::servers::Postgres;

/// A period that no test waits out. A test that wants it over changes the stored deadline.
pub const HOUR: Duration = Duration::from_hours(1);
/// The only agent, and so the only lane.
pub const LANE: &str = "claw";

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub async fn begin(store: &Store) -> Tx {
    store.begin(None).await.unwrap()
}

/// Runs `writes` in a transaction, and commits it.
pub async fn commit<T>(store: &Store, writes: impl AsyncFnOnce(&mut Tx) -> holdfast_store::Result<T>) -> T {
    let mut tx = begin(store).await;
    let outcome = writes(&mut tx).await.unwrap();
    tx.commit().await.unwrap();
    outcome
}

/// Runs `rival` until it waits for one of `first`'s locks, then commits `first` and lets `rival` finish.
pub async fn commit_ahead_of<T>(postgres: &Postgres, first: Tx, rival: impl Future<Output = T>) -> T {
    let mut rival = pin!(rival);
    tokio::select! {
        _ = &mut rival => panic!("the rival did not wait"),
        () = postgres.until_blocked(1) => first.commit().await.unwrap(),
    }
    rival.await
}

/// Has every lock in `table` run out, as if its holder had been dead or frozen for a lease.
pub async fn expire_locks(postgres: &Postgres, table: &str) {
    postgres.execute(&format!("UPDATE {table} SET locked_until = now() WHERE locked_until > now()")).await;
}

async fn insert_session(
    tx: &mut Tx,
    grace: Option<Duration>,
    has_sandbox: bool,
) -> holdfast_store::Result<SessionId> {
    let policy = session::Policy { end_when_gone: grace.is_some(), grace: grace.unwrap_or_default() };
    let owner = (&name("acme"), &name("ann"));
    Ok(tx.session_insert(SessionId::generate(), owner, None, policy, has_sandbox).await?.id)
}

pub async fn session(store: &Store) -> SessionId {
    commit(store, async |tx| insert_session(tx, None, false).await).await
}

/// A session that ends when its user is gone, and whose user has not come yet.
pub async fn session_in_grace(store: &Store, left: Duration) -> SessionId {
    commit(store, async |tx| insert_session(tx, Some(left), false).await).await
}

pub async fn delete_in(tx: &mut Tx, session: SessionId) -> holdfast_store::Result<Write> {
    let row = tx.session_lock(&[session]).await?.remove(0);
    tx.session_advance(&row, session::Input::Delete, HOUR).await
}

pub async fn delete(store: &Store, session: SessionId) {
    assert_eq!(commit(store, async |tx| delete_in(tx, session).await).await, Write::Done);
}

pub fn gateway() -> GatewayTerm {
    GatewayTerm { gateway: GatewayId::generate(), term: 1 }
}

pub fn opening(session: SessionId) -> LinkOpening {
    LinkOpening {
        id: LinkId::generate(),
        session,
        user: name("ann"),
        transport: Transport::WebSocket,
        peer: Peer::Client,
        opened_at: Timestamp::UNIX_EPOCH,
        replaces: None,
    }
}

/// Puts a link on record, with its gateway.
pub async fn link(store: &Store, session: SessionId, gateway: GatewayTerm) -> LinkOpening {
    let opening = opening(session);
    commit(store, async |tx| tx.link_record_openings(&[(&opening, gateway)]).await).await;
    opening
}

/// A session with a sandbox of the template `counter`, which nobody has started yet.
pub async fn sandbox(store: &Store, provider: &str) -> SessionId {
    commit(store, async |tx| {
        let session = insert_session(tx, None, true).await?;
        tx.sandbox_insert(session, &name("counter"), provider, &name("ann")).await.map(|()| session)
    })
    .await
}

/// Stores a request to a sandbox. No nudge follows, as if the gateway had died.
pub async fn request(store: &Store, session: SessionId, request: Request) -> RequestId {
    match commit(store, async |tx| tx.request_insert(session, request, ChangeCause::Requested).await).await {
        Asked::Queued(id) => id,
        refused => panic!("{request:?}: {refused:?}"),
    }
}

/// Adds a task to [`LANE`], with the size and the limits that `settings` give it.
pub async fn task_in(
    tx: &mut Tx,
    settings: &Settings,
    session: SessionId,
    prompt: &str,
) -> holdfast_store::Result<TaskId> {
    let (limits, max_active) = (settings.tasks.limits(Budget::Long), settings.lane_size(LANE).max_active);
    let state = Task::new(TaskId::generate(), limits, tx.now());
    let labels = Default::default();
    tx.admission_lock(session, LANE).await?;
    tx.task_insert(NewTaskRow {
        session,
        lane: LANE,
        labels: &labels,
        request: &NewTask { prompt: prompt.into(), ..NewTask::default() },
        by: &name("ann"),
        state: &state,
    })
    .await?;
    tx.admission_settle(LANE, max_active).await.map(|_| state.id)
}

pub async fn task(store: &Store, settings: &Settings, session: SessionId, prompt: &str) -> TaskId {
    commit(store, async |tx| task_in(tx, settings, session, prompt).await).await
}

/// Puts inputs to the session's app `echo`, under the default settings.
pub async fn app(store: &Store, session: SessionId, inputs: impl IntoIterator<Item = app::Input>) -> AppKey {
    let key = AppKey { session, package: "echo".parse().unwrap() };
    let policy = app::Policy { grace: HOUR, user_grace: HOUR, ..Settings::default().app_policy() };
    commit(store, async |tx| {
        tx.session_lock(&[session]).await?;
        let known = tx.app_get_in(&[session]).await?.pop();
        let mut row = known.unwrap_or_else(|| AppRow::new(key.clone(), session.to_string()));
        for input in inputs {
            tx.app_advance(&mut row, input, &policy, None);
        }
        tx.app_put_many([&row]).await
    })
    .await;
    key
}

/// What takes an app from nothing to running on `link`.
pub fn app_starts_on(link: LinkId) -> [app::Input; 2] {
    let attachment = app::Attachment { link, gateway: GatewayId::generate(), generation: 0 };
    [app::Input::Start, app::Input::Connected(attachment)]
}

/// A lobby whose host and template have the same name.
pub async fn lobby_in(
    tx: &mut Tx,
    session: SessionId,
    host: &str,
    recipe: Vec<u8>,
    adopt: Option<Name>,
) -> holdfast_store::Result<Write> {
    let (template, state) = (&name(host), Lobby::new(true, adopt));
    tx.lobby_insert(NewLobby { session, template, host: host.into(), recipe, state, patience: HOUR }).await
}
