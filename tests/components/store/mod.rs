//! Guarded writes, locks and transactions, against Postgres alone.

mod links;
mod lobbies;
mod notifications;
mod sandboxes;
mod sessions;
mod tasks;
mod transactions;

use holdfast_protocol::Event;
use holdfast_store::Store;
use holdfast_tests::servers::Postgres;

async fn start() -> (Postgres, Store) {
    let postgres = Postgres::start().await;
    let store = postgres.store();
    (postgres, store)
}

/// The kinds of the events that were committed since the last call, in order.
async fn take_events(postgres: &Postgres) -> Vec<String> {
    let take = "WITH taken AS (DELETE FROM outbox RETURNING id, event)
                SELECT event FROM taken ORDER BY id";
    let kind = |event: String| serde_json::from_str::<Event>(&event).unwrap().kind;
    postgres.column(take).await.into_iter().map(kind).collect()
}

const NO_EVENTS: [&str; 0] = [];
