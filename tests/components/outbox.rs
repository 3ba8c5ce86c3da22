//! The relay that every service runs, here in wolf-health, which has nothing else to do.

use holdfast_protocol::{SessionId, to_json};
use holdfast_tests::{servers::Servers, until};

use crate::bus::{SESSION, event, events};

#[tokio::test]
async fn a_row_that_the_log_can_never_take_is_kept_and_reported_and_holds_up_nobody() {
    let servers = Servers::start("").await;
    let other = SessionId::from_u128(2);
    let too_large = to_json(&event("large", "x".repeat(2 << 20)));
    let rows = [
        (SESSION, to_json(&event("first", 0))),
        (SESSION, "not an event".to_owned()),
        (SESSION, too_large.clone()),
        (SESSION, to_json(&event("last", 0))),
        (other, to_json(&event("other", 0))),
    ];
    for (session, event) in rows {
        let insert = sqlx::query("INSERT INTO outbox (session_id, event) VALUES ($1, $2)");
        insert.bind(session).bind(event).execute(&servers.postgres.pool).await.unwrap();
    }

    let worker = servers.worker("wolf-health").await;
    until("the outbox to empty", async || {
        servers.postgres.column::<i64>("SELECT id FROM outbox").await.is_empty()
    })
    .await;

    let log = servers.backends().await.logs.first().clone();
    assert_eq!(events(&log, other).await, [event("other", 0)]);
    let logged = events(&log, SESSION).await;
    let logged = Vec::from_iter(logged.iter().map(|event| (event.kind.as_str(), event.data.as_json())));
    let lost = |data| ("session.change_lost", data);
    assert_eq!(
        logged,
        [("message", "0"), lost(r#"{"kind":null}"#), lost(r#"{"kind":"message"}"#), ("message", "0")]
    );
    let kept = servers.postgres.column::<String>("SELECT event FROM outbox_rejects ORDER BY id").await;
    assert!(kept == ["not an event", &too_large]);
    worker.process.says("is kept in outbox_rejects").await;
    let said = String::from_utf8(servers.cli(&["doctor"]).output().unwrap().stdout).unwrap();
    assert!(said.contains("warning the outbox: 2 state changes"), "{said}");
}

#[tokio::test]
async fn a_tenants_change_is_not_relayed_behind_anothers_backlog() {
    let servers = Servers::start("").await;
    let (store, pool, quiet) =
        (servers.backends().await.store, &servers.postgres.pool, SessionId::from_u128(2));
    for (session, changes) in [(SESSION, 500), (quiet, 1)] {
        let insert =
            sqlx::query("INSERT INTO outbox (session_id, event) SELECT $1, $2 FROM generate_series(1, $3)");
        insert.bind(session).bind(to_json(&event("a", 0))).bind(changes).execute(pool).await.unwrap();
    }
    sqlx::query("UPDATE outbox SET tenant = session_id").execute(pool).await.unwrap();
    let batch = store.outbox_take(3, &[0]).await.unwrap().unwrap();
    assert_eq!(Vec::from_iter(batch.rows.iter().map(|row| row.session)), [SESSION, quiet, SESSION]);
}
