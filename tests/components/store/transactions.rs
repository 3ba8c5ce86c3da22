//! A state change, its event and its idempotency key are stored together or not at all.

use holdfast_machines::session::State;
use holdfast_protocol::SessionId;
use holdfast_store::{Claim, IdempotencyKey, Store, Tx, Write};
use holdfast_tests::servers::Postgres;

use super::{NO_EVENTS, start, take_events};
use crate::stage::{self, HOUR, begin, commit, commit_ahead_of};

const KEY: IdempotencyKey = IdempotencyKey { key: [1; 32], request: [2; 32] };

async fn deleting(store: &Store, session: SessionId) -> Tx {
    let mut tx = begin(store).await;
    assert_eq!(stage::delete_in(&mut tx, session).await.unwrap(), Write::Done);
    tx
}

async fn is_active(store: &Store, session: SessionId) -> bool {
    store.session_get(session).await.unwrap().unwrap().state == State::Active
}

#[tokio::test]
async fn a_change_and_its_event_appear_together_at_the_commit() {
    let (postgres, store) = start().await;
    let session = stage::session(&store).await;
    drop(deleting(&store, session).await);

    let tx = deleting(&store, session).await;
    assert!(is_active(&store, session).await);
    assert_eq!(take_events(&postgres).await, NO_EVENTS);
    tx.commit().await.unwrap();
    assert!(!is_active(&store, session).await);
    assert_eq!(take_events(&postgres).await, ["session.ended"]);
}

#[tokio::test]
async fn a_change_whose_event_cannot_be_stored_is_undone() {
    let (postgres, store) = start().await;
    let session = stage::session(&store).await;
    postgres.execute("ALTER TABLE outbox ADD CHECK (false)").await;

    let error = deleting(&store, session).await.commit().await.unwrap_err();
    assert!(!error.is_retryable(), "{error}");
    assert!(is_active(&store, session).await);
}

#[tokio::test]
async fn a_crash_of_postgres_keeps_what_was_committed_and_is_an_error_worth_retrying() {
    let (mut postgres, store) = start().await;
    let (committed, cut_off) = (stage::session(&store).await, stage::session(&store).await);
    stage::delete(&store, committed).await;
    let tx = deleting(&store, cut_off).await;

    postgres.kill().await;
    let error = tx.commit().await.unwrap_err();
    assert!(error.is_retryable(), "{error}");

    postgres.start_again().await;
    assert_eq!([is_active(&store, committed).await, is_active(&store, cut_off).await], [false, true]);
    assert_eq!(take_events(&postgres).await, ["session.ended"]);
}

#[tokio::test]
async fn a_repeat_of_a_key_waits_for_the_first_call_and_gets_its_outcome() {
    let (postgres, store) = start().await;
    let mut first = begin(&store).await;
    assert_eq!(first.idempotency_claim(KEY, "first").await.unwrap(), Claim::First);

    let repeat = commit(&store, async |tx| tx.idempotency_claim(KEY, "second").await);
    assert_eq!(commit_ahead_of(&postgres, first, repeat).await, Claim::Repeat { outcome: "first".into() });
    let other_body = IdempotencyKey { request: [3; 32], ..KEY };
    assert_eq!(
        commit(&store, async |tx| tx.idempotency_claim(other_body, "third").await).await,
        Claim::Conflict
    );
}

#[tokio::test]
async fn a_key_is_free_again_once_its_call_has_failed_or_it_has_been_pruned() {
    let (postgres, store) = start().await;
    let claim = async || commit(&store, async |tx| tx.idempotency_claim(KEY, "kept").await).await;
    let mut failing = begin(&store).await;
    assert_eq!(failing.idempotency_claim(KEY, "undone").await.unwrap(), Claim::First);
    let fail = async {
        postgres.until_blocked(1).await;
        drop(failing);
    };
    assert_eq!(tokio::join!(claim(), fail).0, Claim::First);

    store.idempotency_prune(HOUR).await.unwrap();
    assert_eq!(claim().await, Claim::Repeat { outcome: "kept".into() });
    postgres.execute("UPDATE idempotency_keys SET created_at = now() - interval '2 hours'").await;
    store.idempotency_prune(HOUR).await.unwrap();
    assert_eq!(claim().await, Claim::First);
}

#[tokio::test]
async fn services_migrate_an_empty_database_at_once_and_accept_a_newer_schema() {
    let postgres = Postgres::start_unmigrated().await;
    let stores = [(); 4].map(|()| postgres.store());
    futures_util::future::try_join_all(stores.iter().map(Store::migrate)).await.unwrap();
    assert_eq!(postgres.column::<String>("SELECT id FROM deployment").await.len(), 1);

    let newer = "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
                 VALUES (9999, 'of the next release', true, '', 0)";
    postgres.execute(newer).await;
    stores[0].migrate().await.unwrap();
}
