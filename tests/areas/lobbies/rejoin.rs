//! The crash that keepalives are for.

use holdfast_doubles::wolf::{Build, Snapshot};
use holdfast_tests::{
    Stack,
    lobbies::{Site, fragile, settings, wolf_shows},
    within,
};

use super::{join, logs, viewer};

fn is_in_a_lobby(snapshot: &Snapshot, viewer: &str) -> bool {
    let mut members =
        snapshot.lobbies.iter().flat_map(|lobby| lobby["connected_sessions"].as_array().unwrap());
    members.any(|member| *member == viewer)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_viewer_rejoins_ten_times_with_a_keepalive_and_crashes_wolf_without_one() {
    let mut site = Site::start(fragile(), Build::Helix);
    let bare = "lobbies.templates.bare = { image = 'example/desktop:1', keepalive = false }";
    let stack = Stack::start(1, &settings(&[&site.settings("desk"), bare])).await;
    let (ann, wolf) = (stack.user("ann").await, site.wolf.remote.clone());

    for (template, status, visits) in [("desk", "active", 11), ("bare", "disabled", 1)] {
        let session = ann.create_lobbies(template, 1).await.remove(0);
        ann.keepalive_where(&session, status, |it| {
            it["keepalive_status"] == status && it["lobby_status"] == "running"
        })
        .await;
        let mut survived = 0;
        while survived < 11 {
            let streaming = viewer(&wolf, 1).await;
            if join(&ann, &session, 1).await.status != 200 {
                break;
            }
            assert!(is_in_a_lobby(&wolf.snapshot().await.unwrap(), "1"));
            drop(streaming);
            wolf_shows(&wolf, "the viewer to leave", |snapshot| !is_in_a_lobby(snapshot, "1")).await;
            survived += 1;
        }
        assert_eq!(survived, visits, "{template}");
    }
    assert_eq!(within("the crash", site.wolf.exit_code()).await, 11);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn viewers_are_kept_out_of_an_emptied_lobby_and_if_the_keepalive_crashes_wolf_it_is_made_again() {
    let mut site = Site::start(fragile(), Build::Helix);
    let stack = Stack::start(1, &settings(&[&site.settings("desk")])).await;
    let (admin, wolf) = (stack.admin(), site.wolf.remote.clone());
    let sessions = admin.create_lobbies("desk", 1).await;
    admin.all_kept(&wolf, &sessions).await;
    admin.wolf_host_where("desk", "a probe", |host| host["status"] == "healthy").await;

    site.web.kill().await;
    admin.keepalive_is(&sessions[0], "reconnecting").await;
    let _streaming = viewer(&wolf, 1).await;
    let refused = join(&admin, &sessions[0], 1).await;
    assert_eq!(refused.refusal(), (503, "unavailable"));
    assert!(refused.body.to_string().contains("could crash Wolf"), "{refused:?}");

    site.web.revive();
    assert_eq!(within("the crash", site.wolf.exit_code()).await, 11);
    site.wolf.restart().await;
    admin.all_kept(&wolf, &sessions).await;
    logs(&admin, &sessions[0], &["lobby.created", "lobby.lost", "lobby.created", "keepalive.active"]).await;
    logs(&admin, &sessions[0], &["wolf.restarted"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn an_emptied_lobby_can_be_made_anew_so_that_wolf_never_crashes() {
    let mut site = Site::start(fragile(), Build::Helix);
    let stack =
        Stack::start(1, &settings(&[&site.settings("desk"), "lobbies.when_emptied = 'recreate'"])).await;
    let (admin, wolf) = (stack.admin(), site.wolf.remote.clone());
    let sessions = admin.create_lobbies("desk", 1).await;
    let before = admin.all_kept(&wolf, &sessions).await;

    site.web.kill().await;
    admin.keepalive_is(&sessions[0], "reconnecting").await;
    site.web.revive();
    assert_ne!(admin.all_kept(&wolf, &sessions).await[0]["lobby_id"], before[0]["lobby_id"]);
}
