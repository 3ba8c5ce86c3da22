//! Keepalives outlive moonlight-web, keepalive-manager and the servers.

use std::time::Duration;

use holdfast_doubles::wolf::{Build, Order};
use holdfast_tests::{
    Signal, Stack,
    lobbies::{Site, forgiving, fragile, settings, wolf_shows},
    signal, until,
};
use serde_json::Value;

use super::logs;

/// No timer is left that could correct a status, or end a backoff.
const NO_TIMERS: &str = "lobbies.reconcile_interval = '1h'
                         lobbies.check_interval = '1h'
                         lobbies.retry_after = '1h'
                         lobbies.max_retry_after = '1h'";
const LEASE: Duration = Duration::from_secs(2);

fn all<'a>(kept: &'a [Value], key: &str) -> Vec<&'a Value> {
    kept.iter().map(|keepalive| &keepalive[key]).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_status_follows_moonlight_web_down_and_up_with_no_timer() {
    let mut site = Site::start(forgiving(), Build::Helix);
    let stack = Stack::start(1, &settings(&[&site.settings("desk"), NO_TIMERS])).await;
    let (admin, wolf) = (stack.admin(), site.wolf.remote.clone());
    let sessions = admin.create_lobbies("desk", 3).await;
    let before = admin.all_kept(&wolf, &sessions).await;

    site.web.kill().await;
    for session in &sessions {
        let lost = |it: &Value| {
            it["keepalive_status"] == "reconnecting" && it["error"]["code"] == "moonlight_unreachable"
        };
        admin.keepalive_where(session, "the loss to show", lost).await;
    }
    let trigger = async || admin.get("/lobbies/summary").await.ok()["last_reconciliation"]["trigger"].take();
    until("a reconciliation", async || trigger().await == "moonlight_probe").await;
    site.web.revive();
    let after = admin.all_kept(&wolf, &sessions).await;
    assert_eq!(all(&after, "lobby_id"), all(&before, "lobby_id"));
    wolf_shows(&wolf, "the old pairings to go", |snapshot| snapshot.paired == 3).await;
    logs(
        &admin,
        &sessions[0],
        &["keepalive.starting", "keepalive.active", "keepalive.reconnecting", "keepalive.active"],
    )
    .await;

    // Here only Wolf's event tells, since the socket stays open and silent.
    wolf.order(Order::EndRunner(after[0]["lobby_id"].as_str().unwrap().into())).await;
    admin
        .keepalive_where(&sessions[0], "the loss to show", |it| it["lobby_id"] != after[0]["lobby_id"])
        .await;
}

/// This Wolf crashes if a lobby is empty for an instant.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn no_lobby_is_emptied_by_a_handover_a_frozen_replica_or_the_loss_of_a_server() {
    let site = Site::start(fragile(), Build::Helix);
    let more = format!("redis.lease = '{LEASE:?}'\nlobbies.handover_timeout = '10m'");
    let stack = Stack::start(1, &settings(&[&site.settings("desk"), &more])).await;
    let (admin, wolf) = (stack.admin(), &site.wolf.remote);
    let sessions = admin.create_lobbies("desk", 3).await;
    let mut kept = admin.all_kept(wolf, &sessions).await;
    let mut all_replaced = async || {
        for (session, old) in sessions.iter().zip(&kept) {
            let is_new =
                |it: &Value| it["wolf_session"].is_string() && it["wolf_session"] != old["wolf_session"];
            admin.keepalive_where(session, "a new keepalive", is_new).await;
        }
        kept = admin.all_kept(wolf, &sessions).await;
    };

    let (first, mut second) =
        (stack.pids("keepalive-manager")[0], stack.replica("keepalive-manager", "lobbies").await);
    signal(first, Signal::STOP);
    all_replaced().await;
    second.signal(Signal::TERM);
    signal(first, Signal::CONT);
    assert!(second.exit().await.success());
    all_replaced().await;

    stack.empty_redis().await;
    stack.without("postgres", tokio::time::sleep(LEASE * 3 / 2)).await;
    admin.all_kept(wolf, &sessions).await;
    for session in &sessions {
        admin.delete(&format!("/sessions/{session}")).await.ok();
    }
    admin.all_kept(wolf, &[]).await;
}
