//! A waiter is woken by the commit that it waits for. The backstop is an hour here, so it wakes nobody.

use std::time::Duration;

use futures_util::FutureExt;
use holdfast_machines::{app, sandbox::Request};
use holdfast_protocol::{LinkId, Timestamp};
use holdfast_store::{RevocationRow, Store, Subscription, Topic};
use holdfast_tests::{servers::Postgres, within};

use super::start;
use crate::stage::{self, HOUR, name};

const LISTENERS: &str = "SELECT pid FROM pg_stat_activity WHERE query LIKE 'LISTEN%'";

async fn woken(subscription: &Subscription) {
    within("a notification", subscription.changed_or_after(HOUR)).await;
}

/// A store whose listener is connected, so that only a notification wakes its next subscribers.
async fn start_listening() -> (Postgres, Store) {
    let (postgres, store) = start().await;
    woken(&store.subscribe(Topic::Revocations)).await;
    (postgres, store)
}

/// Notifications arrive in the order of their commits, so after this one all earlier ones have been delivered.
async fn flush(store: &Store) {
    let revoked = store.subscribe(Topic::Revocations);
    let row = RevocationRow { tenant: name("acme"), user: name("ann"), revoked_at: Timestamp::UNIX_EPOCH };
    store.revocation_put(&row).await.unwrap();
    woken(&revoked).await;
}

async fn was_notified(store: &Store, subscription: &Subscription) -> bool {
    flush(store).await;
    subscription.nudge().notified().now_or_never().is_some()
}

#[tokio::test]
async fn an_answer_wakes_all_who_wait_for_it_and_nobody_else() {
    let (postgres, store) = start_listening().await;
    let session = stage::sandbox(&store, "process").await;
    let wake = stage::request(&store, session, Request::Wake).await;
    let snapshot = stage::request(&store, session, Request::Snapshot).await;
    let [first, gone, second, other] =
        [wake, wake, wake, snapshot].map(|id| store.subscribe(Topic::RequestAnswered(id)));
    drop(gone);

    let answer = "UPDATE sandbox_requests SET answer = '{}', answered_at = now()
                  WHERE id = (SELECT min(id) FROM sandbox_requests)";
    tokio::join!(woken(&first), woken(&second), postgres.execute(answer));

    assert!(!was_notified(&store, &other).await);
    assert_eq!(postgres.column::<i32>(LISTENERS).await.len(), 1);
}

#[tokio::test]
async fn a_change_between_subscribing_and_waiting_is_not_lost() {
    let (_postgres, store) = start_listening().await;
    let session = stage::session(&store).await;
    let settled = store.subscribe(Topic::AppSettled(session));
    let [start, connected] = stage::app_starts_on(LinkId::generate());
    stage::app(&store, session, [start]).await;
    assert!(!was_notified(&store, &settled).await);

    stage::app(&store, session, [connected]).await;
    flush(&store).await;

    woken(&settled).await;
    stage::app(&store, session, [app::Input::Start]).await;
    assert!(!was_notified(&store, &settled).await);
}

#[tokio::test]
async fn a_killed_listener_wakes_every_waiter_and_listens_again() {
    let (postgres, store) = start_listening().await;
    let waiters = [Topic::LobbyDue, Topic::RunningSandboxes].map(|topic| store.subscribe(topic));
    let killed = postgres.column::<i32>(LISTENERS).await[0];

    postgres.execute(&format!("SELECT pg_terminate_backend({killed})")).await;

    for waiter in &waiters {
        woken(waiter).await;
    }
    assert!(!was_notified(&store, &waiters[0]).await);
}

#[tokio::test]
async fn nothing_listens_until_someone_subscribes_and_the_pool_keeps_its_connections() {
    let postgres = Postgres::start().await;
    let store = Store::new(&postgres.url(), "tests", 1).unwrap();
    store.now().await.unwrap();
    assert!(postgres.column::<i32>(LISTENERS).await.is_empty());

    woken(&store.subscribe(Topic::LobbyDue)).await;

    store.now().await.unwrap();
    assert_eq!(postgres.column::<i32>(LISTENERS).await.len(), 1);
}

#[tokio::test]
async fn the_backstop_ends_a_wait_while_postgres_is_away() {
    let (mut postgres, store) = start().await;
    postgres.kill().await;
    let due = store.subscribe(Topic::LobbyDue);

    within("the backstop", due.changed_or_after(Duration::from_millis(10))).await;

    postgres.start_again().await;
    woken(&due).await;
}

#[tokio::test]
async fn each_topic_is_notified_of_its_changes_and_not_of_renewals() {
    let (postgres, store) = start_listening().await;
    let session = stage::sandbox(&store, "process").await;
    let due = store.subscribe(Topic::LobbyDue);
    let _ = stage::commit(&store, async |tx| stage::lobby_in(tx, session, "den", vec![], None).await).await;
    assert!(was_notified(&store, &due).await);
    let leases = "INSERT INTO tool_calls SELECT session_id, 'tool', 'call', now() FROM sandboxes;
                  INSERT INTO wolf_locks VALUES ('den', 'start', 1, now())";
    postgres.execute(leases).await;

    let (tool_call, wolf_start) = (Topic::ToolCallEnded(session), Topic::WolfStartReleased("den"));
    for (topic, change, notifies) in [
        (tool_call, "tool_calls SET running_until = now() + '1h'", false),
        (tool_call, "tool_calls SET running_until = now()", true),
        (tool_call, "tool_calls SET running_until = now() + '1h', result = '{}'", true),
        (Topic::RunningSandboxes, "sandboxes SET status = 'running'", true),
        (Topic::RunningSandboxes, "sandboxes SET status = 'running', locked_until = now() + '1h'", false),
        (Topic::RunningSandboxes, "sandboxes SET status = 'pausing'", true),
        (Topic::LobbyDue, "lobbies SET locked_until = now() + '1h'", false),
        (Topic::LobbyDue, "lobbies SET asked = asked + 1", true),
        (Topic::LobbyAnswered, "lobbies SET answered = asked", true),
        (Topic::LobbyDue, "lobbies SET locked_until = '-infinity'", true),
        (wolf_start, "wolf_locks SET locked_until = now() + '1h'", false),
        (wolf_start, "wolf_locks SET locked_until = now()", true),
    ] {
        let subscription = store.subscribe(topic);
        assert_eq!(postgres.execute(&format!("UPDATE {change}")).await, 1);
        assert_eq!(was_notified(&store, &subscription).await, notifies, "{change}");
    }
}
