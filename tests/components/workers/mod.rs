//! Each worker as a real process, with no gateway. The test writes the rows and reads them back.

mod app_lifecycle;
mod heartbeat;
mod keepalive_manager;
mod lobbies;
mod log_keeper;
mod orphan_sweeper;
mod sandboxes;
mod snapshot_controller;
mod task_runner;
mod wolf_health;

use holdfast_bus::Scope;
use holdfast_fencing::{Hold, Holds};
use holdfast_protocol::SessionId;
use holdfast_service::Backends;
use holdfast_store::Store;
use holdfast_tests::{
    servers::{Servers, Worker},
    text, until,
};
use serde_json::{Value, json};

use crate::{fencing::settle, stage::expire_locks};

/// Under it no lock or lease runs out by itself, however slow the machine is.
const LONG_LEASE: &str = "redis.lease = '1h'";

/// The servers, with Redis sure of what it says, and the test's own handles on them.
struct Rig {
    backends: Backends,
    store: Store,
    holds: Holds,
    servers: Servers,
}

impl Rig {
    async fn start(settings: &str) -> Self {
        let servers = Servers::start(&format!("{LONG_LEASE}\n{settings}")).await;
        settle(&servers.redis).await;
        let backends = servers.backends().await;
        let holds = backends.fencing.holds();
        Self { store: backends.store.clone(), backends, holds, servers }
    }

    async fn worker(&self, name: &str) -> Worker {
        self.servers.worker(name).await
    }

    /// Starts a worker in place of one that is dead or frozen, as if that one's locks in `table` had run out.
    async fn successor(&self, name: &str, table: &str) -> Worker {
        expire_locks(&self.servers.postgres, table).await;
        self.worker(name).await
    }

    async fn execute(&self, statements: &str) {
        assert_ne!(self.servers.postgres.execute(statements).await, 0, "no row for {statements}");
    }

    /// Takes a hold in Redis, as a gateway does. It is in force until the test ends.
    async fn hold(&self, session: SessionId, name: &str) -> Hold {
        let hold = self.holds.take(session, name);
        tokio::select! {
            never = self.holds.mirror() => match never {},
            () = until("a hold to reach Redis", async || self.holds.confirm().await) => hold,
        }
    }

    /// The session's log, with all that has been committed so far. A worker must be running, to relay it.
    async fn events(&self, session: SessionId) -> Vec<Value> {
        let postgres = &self.servers.postgres;
        let last = postgres.column::<i64>("SELECT coalesce(max(id), 0) FROM outbox").await[0];
        let waiting = format!("SELECT id FROM outbox WHERE id <= {last}");
        until("the outbox to be relayed", async || postgres.column::<i64>(&waiting).await.is_empty()).await;

        let (log, mut events) = (self.backends.logs.of(session), Vec::new());
        let extent = log.extent().await.unwrap();
        let mut after = extent.dropped_through;
        loop {
            let page = log.read(Scope::Session(session), after, extent.last, 1024).await.unwrap();
            let Some(last) = page.last() else { return events };
            after = last.position.sequence;
            events.extend(page.into_iter().filter_map(|stored| Some(json!(stored.content?.1))));
        }
    }

    async fn kinds(&self, session: SessionId) -> Vec<String> {
        self.events(session).await.iter().map(|event| text(&event["kind"])).collect()
    }
}
