//! Each pairing of upstream and forked servers, as several hosts of one deployment.

use holdfast_doubles::wolf::{APP, Build, Client, Options};
use holdfast_tests::{
    Stack,
    lobbies::{Site, forgiving, settings, wolf_shows},
    text,
};

use super::{join, viewer};

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn every_kind_of_wolf_and_moonlight_web_is_kept_through_a_crash_and_left_clean() {
    let sites = [
        ("upstream", Site::start(Options::default(), Build::Upstream)),
        ("paired", Site::start(Options::default(), Build::Helix)),
        ("mixed", Site::start(forgiving(), Build::Upstream)),
        ("closing", Site::start(forgiving(), Build::HelixClosing)),
    ];
    let hosts = sites.each_ref().map(|(name, site)| site.settings(name)).join("\n");
    let more = "redis.lease = '2s'\nlobbies.templates.any.image = 'example/desktop:1'";
    let stack = Stack::start(1, &settings(&[&hosts, more])).await;
    let (admin, _second) = (stack.admin(), stack.replica("keepalive-manager", "lobbies").await);

    let mut sessions = Vec::new();
    for (name, _) in &sites {
        sessions.push(admin.create_lobbies(name, 2).await);
    }
    for session in admin.create_lobbies("any", 4).await {
        let host = text(&admin.keepalive(&session).await["host"]);
        sessions[sites.iter().position(|(name, _)| *name == host).unwrap()].push(session);
    }
    assert!(sessions.iter().all(|on_host| on_host.len() == 3), "{sessions:?}");
    let all_kept = async || {
        for ((_, site), sessions) in sites.iter().zip(&sessions) {
            admin.all_kept(&site.wolf.remote, sessions).await;
        }
    };
    all_kept().await;
    stack.crash("keepalive-manager", 0).await;
    all_kept().await;

    // Upstream moonlight-web has one Wolf session for each of its host ids, and these three are in use.
    let (wolf, fourth) = (&sites[0].1.wolf.remote, admin.create_lobbies("upstream", 1).await.remove(0));
    admin.keepalive_meets(&fourth, "no_free_host_id").await;
    admin.delete(&format!("/sessions/{fourth}")).await.ok();

    // A person at Wolf's menu is not mistaken for the nameless stream that a dead driver left.
    let _watching = viewer(wolf, 1).await;
    drop(
        wolf.stream(Client {
            certificate: 2,
            unique_id: String::new(),
            app: APP,
            video: [640, 360, 15],
            pair_with: None,
        })
        .await,
    );
    admin.post("/sessions/reconcile-keepalive", serde_json::json!({})).await.ok();
    wolf_shows(wolf, "the stray to go", |it| it.sessions.iter().all(|session| session["client_id"] != "2"))
        .await;
    for _ in 0..2 {
        join(&admin, &sessions[0][0], 1).await.ok();
    }
    let lobbies = wolf.snapshot().await.unwrap().lobbies;
    assert_eq!(
        lobbies
            .iter()
            .flat_map(|it| it["connected_sessions"].as_array().unwrap())
            .filter(|id| *id == "1")
            .count(),
        1
    );

    for session in sessions.iter().flatten() {
        admin.delete(&format!("/sessions/{session}")).await.ok();
    }
    for (_, site) in &sites {
        admin.all_kept(&site.wolf.remote, &[]).await;
    }
}
