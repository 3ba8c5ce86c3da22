//! wolf-health with no container engine: what is a crash, what is not, and restarts by command.

use std::fs;

use holdfast_doubles::wolf::{Build, Misbehaviour, Options, Order, Port};
use holdfast_tests::{
    Api, Stack,
    lobbies::{Site, forgiving, settings},
    until,
};
use serde_json::Value;

use super::logs;

/// A command that only counts its runs. The test does the restart, if it wants one.
fn counted(name: &str, site: &Site) -> String {
    let file = site.folder.path().join("asked; to $restart");
    format!("{}\nwolf.hosts.{name}.command = ['sh', '-c', 'echo >> \"$0\"', {file:?}]", site.settings(name))
}

fn asked(site: &Site) -> usize {
    fs::read(site.folder.path().join("asked; to $restart")).map_or(0, |lines| lines.len())
}

async fn shows(admin: &Api, host: &str, status: &str, code: &str) -> Value {
    let code = Some(code).filter(|code| !code.is_empty());
    admin
        .wolf_host_where(host, &format!("{status} {code:?}"), |it| {
            it["status"] == status && it["error"]["code"].as_str() == code
        })
        .await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn errors_are_not_crashes_and_each_kind_of_hang_brings_one_restart() {
    let https = Port::reserve();
    let mut site = Site::start(Options { https: Some(https.address()), ..forgiving() }, Build::Helix);
    let more = format!(
        "wolf.hosts.desk.https = '{}'
         wolf.probe_interval = '100ms'
         wolf.probe_timeout = '2s'
         wolf.report_interval = '100ms'
         wolf.restart_backoff = '1ms'
         wolf.start_timeout = '10m'",
        https.address()
    );
    let stack = Stack::start(1, &settings(&[&counted("desk", &site), &more])).await;
    let (admin, wolf) = (stack.admin(), site.wolf.remote.clone());
    let sessions = admin.create_lobbies("desk", 1).await;
    admin.all_kept(&wolf, &sessions).await;

    for (how, code) in [(Misbehaviour::Refuse, "wolf_refused"), (Misbehaviour::NotHttp, "wolf_garbled")] {
        wolf.misbehave("lobbies", how, u32::MAX).await;
        for _ in 0..5 {
            let last = shows(&admin, "desk", "degraded", code).await;
            admin.wolf_host_where("desk", "another probe", |it| it["checked_at"] != last["checked_at"]).await;
        }
    }
    wolf.misbehave("lobbies", Misbehaviour::Refuse, 0).await;
    wolf.order(Order::Report("degraded".into())).await;
    shows(&admin, "desk", "degraded", "threads_stuck").await;
    assert_eq!(asked(&site), 0);

    let hangs =
        [(Order::Report("critical".into()), "pipelines_blocked"), (Order::HangHttps, "streamer_hung")];
    for (before, (order, code)) in hangs.into_iter().enumerate() {
        wolf.order(order).await;
        shows(&admin, "desk", "restarting", code).await;
        until("the command", async || asked(&site) > before).await;
        site.wolf.restart().await;
        assert_eq!(shows(&admin, "desk", "healthy", "").await["restarts_seen"], before + 1);
        admin.all_kept(&wolf, &sessions).await;
    }
    assert_eq!(asked(&site), 2);
    logs(&admin, &sessions[0], &["wolf.down", "wolf.restarted", "wolf.down", "wolf.restarted"]).await;
}
