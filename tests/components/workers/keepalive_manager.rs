//! Drivers, against doubles of Wolf and moonlight-web.

use holdfast_doubles::wolf::{Build, MoonlightDouble};
use holdfast_tests::{
    eventually,
    lobbies::{Site, forgiving, settings, web_settings},
    until,
};
use serde_json::Value;

use super::{Rig, lobbies::MANAGER};
use crate::stage;

async fn start() -> (Site, Rig) {
    let site = Site::start(forgiving(), Build::Helix);
    let rig = Rig::start(&settings(&[&site.settings("desk")])).await;
    (site, rig)
}

fn all<'a>(kept: &'a [Value], key: &str) -> Vec<&'a Value> {
    kept.iter().map(|keepalive| &keepalive[key]).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_killed_manager_does_not_leave_the_status_active_and_two_replicas_keep_one_keepalive() {
    let (site, rig) = start().await;
    let (wolf, sessions, doomed) =
        (&site.wolf.remote, rig.lobbies("desk", 4).await, rig.worker(MANAGER).await);
    let before = rig.all_kept(wolf, &sessions).await;

    doomed.kill().await;
    rig.execute("UPDATE lobbies SET vouched_until = vouched_until - interval '1 hour'").await;
    for &session in &sessions {
        let keepalive = rig.keepalive(session).await;
        assert_eq!(
            [&keepalive["error"]["code"], &keepalive["keepalive_status"]],
            ["unattended", "reconnecting"]
        );
    }
    assert_eq!(rig.store.lobby_count().await.unwrap().active, 0);
    let doomed = rig.successor(MANAGER, "lobbies").await;
    let between = rig.all_kept(wolf, &sessions).await;

    let _second = rig.worker(MANAGER).await;
    doomed.kill().await;
    let _third = rig.successor(MANAGER, "lobbies").await;
    let after = eventually("new keepalives", async || {
        let kept = rig.all_kept(wolf, &sessions).await;
        kept.iter().zip(&between).all(|(new, old)| new["wolf_session"] != old["wolf_session"]).then_some(kept)
    })
    .await;
    assert_eq!(all(&after, "lobby_id"), all(&before, "lobby_id"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_lobby_whose_driver_died_before_it_stored_the_id_is_found_and_not_made_twice() {
    let (site, rig) = start().await;
    let (wolf, sessions) = (&site.wolf.remote, rig.lobbies("desk", 1).await);
    // A lobby's id is stored together with a row in this table.
    let mut gate = rig.servers.postgres.pool.begin().await.unwrap();
    sqlx::query("LOCK wolf_runners").execute(&mut *gate).await.unwrap();
    let doomed = rig.worker(MANAGER).await;
    rig.servers.postgres.until_blocked(1).await;
    doomed.kill().await;
    gate.commit().await.unwrap();
    let made = wolf.snapshot().await.unwrap().lobbies.remove(0);
    assert_eq!(rig.keepalive(sessions[0]).await["lobby_id"], Value::Null);

    let _successor = rig.successor(MANAGER, "lobbies").await;
    assert_eq!(rig.all_kept(wolf, &sessions).await[0]["lobby_id"], made["id"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_lobby_of_a_session_that_ended_while_no_manager_was_up_is_stopped_and_no_other() {
    let (site, rig) = start().await;
    let (wolf, sessions, doomed) =
        (&site.wolf.remote, rig.lobbies("desk", 2).await, rig.worker(MANAGER).await);
    let before = rig.all_kept(wolf, &sessions).await;
    doomed.kill().await;
    stage::delete(&rig.store, sessions[1]).await;

    let _successor = rig.successor(MANAGER, "lobbies").await;
    assert_eq!(rig.all_kept(wolf, &sessions[..1]).await[0]["lobby_id"], before[0]["lobby_id"]);
    until("the stop to be logged", async || rig.kinds(sessions[1]).await.contains(&"lobby.stopped".into()))
        .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn instances_of_moonlight_web_share_the_load_and_take_over_from_each_other() {
    let mut site = Site::start(forgiving(), Build::Helix);
    let mut other = MoonlightDouble::start(Build::HelixKickoff, &site.wolf.remote);
    let rig = Rig::start(&settings(&[&site.settings("desk"), &web_settings("other", "desk", &other)])).await;
    let (wolf, _manager) = (site.wolf.remote.clone(), rig.worker(MANAGER).await);
    let sessions = rig.lobbies("desk", 6).await;
    let on_other = async || {
        all(&rig.all_kept(&wolf, &sessions).await, "moonlight").iter().filter(|it| **it == "other").count()
    };
    assert!((2..=4).contains(&on_other().await));

    site.web.kill().await;
    until("the other to take all", async || on_other().await == 6).await;
    site.web.revive();
    other.kill().await;
    until("the first to take all", async || on_other().await == 0).await;
}
