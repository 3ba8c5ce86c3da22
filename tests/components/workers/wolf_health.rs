//! Watchers, against a double of Wolf and a restart command that only counts its runs.

use holdfast_doubles::wolf::{Build, Options};
use holdfast_store::{LeaseKey, WolfDuty, WolfKey};
use holdfast_tests::{
    eventually,
    lobbies::{Site, forgiving, settings, wolf_shows},
    until,
};
use serde_json::{Value, json};

use super::{Rig, lobbies::MANAGER};
use crate::stage::{HOUR, expire_locks};

const WATCHER: &str = "wolf-health";

/// The test does the restart itself, if it wants one.
fn with_command(name: &str, site: &Site) -> String {
    let command = format!("['mktemp', '--tmpdir={}', 'asked.XXXXXX']", site.folder.path().display());
    format!("{}\nwolf.hosts.{name}.command = {command}", site.settings(name))
}

fn restarts_asked(site: &Site) -> usize {
    let files = std::fs::read_dir(&site.folder).unwrap().map(|entry| entry.unwrap().file_name());
    files.filter(|name| name.to_string_lossy().starts_with("asked.")).count()
}

async fn start() -> (Site, Rig) {
    let site = Site::start(forgiving(), Build::Helix);
    let more = "wolf.probe_interval = '50ms'\nwolf.restart_backoff = '1ms'\nwolf.start_timeout = '1h'";
    let rig = Rig::start(&settings(&[&with_command("desk", &site), more])).await;
    (site, rig)
}

impl Rig {
    async fn host_where(&self, name: &str, what: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        let host = async || json!(self.store.wolf_describe(&[name], HOUR).await.unwrap()[0]);
        eventually(what, async || Some(host().await).filter(&wanted)).await
    }

    async fn host_is(&self, name: &str, status: &str, code: Option<&str>) -> Value {
        self.host_where(name, status, |it| it["status"] == status && it["error"]["code"].as_str() == code)
            .await
    }

    async fn until_probed_again(&self, name: &str) {
        let last = self.host_where(name, "the host", |_| true).await["failed_probes"].as_u64().unwrap();
        self.host_where(name, "more probes", |it| it["failed_probes"].as_u64() > Some(last + 3)).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_restart_that_a_dead_watcher_asked_for_is_not_asked_for_again_and_is_announced_once() {
    let (mut site, rig) = start().await;
    let (session, doomed) = (rig.lobbies("desk", 1).await[0], rig.worker(WATCHER).await);
    rig.host_is("desk", "healthy", None).await;
    site.wolf.crash().await;
    until("the command", async || restarts_asked(&site) == 1).await;
    doomed.kill().await;

    let _successor = rig.successor(WATCHER, "wolf_locks").await;
    rig.until_probed_again("desk").await;
    site.wolf.restart().await;
    let host = rig.host_is("desk", "healthy", None).await;
    assert_eq!((restarts_asked(&site), &host["restarts"], &host["restarts_seen"]), (1, &json!(1), &json!(1)));
    assert_eq!(rig.kinds(session).await[1..], ["wolf.down", "wolf.restarted"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_watcher_that_loses_its_lock_as_it_decides_on_a_restart_restarts_nothing() {
    let (mut site, rig) = start().await;
    let (session, stale) = (rig.lobbies("desk", 1).await[0], rig.worker(WATCHER).await);
    rig.host_is("desk", "healthy", None).await;
    // A watcher locks the host's lobbies only in the write that declares it down.
    let mut gate = rig.servers.postgres.pool.begin().await.unwrap();
    sqlx::query("SELECT FROM lobbies FOR UPDATE").execute(&mut *gate).await.unwrap();
    site.wolf.crash().await;
    rig.servers.postgres.until_blocked(1).await;
    expire_locks(&rig.servers.postgres, "wolf_locks").await;
    WolfKey { host: "desk".into(), duty: WolfDuty::Watch }.take(&rig.store, HOUR).await.unwrap().unwrap();
    gate.commit().await.unwrap();

    stale.process.says("another replica has taken over").await;
    assert_eq!(rig.host_where("desk", "the host", |_| true).await["restarts"], 0);
    assert_eq!((restarts_asked(&site), rig.kinds(session).await), (0, vec!["keepalive.starting".into()]));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn restarts_stop_at_the_cap_across_replicas_and_one_that_nobody_saw_is_noticed() {
    let (mut dead, mut quiet) =
        (Site::start(forgiving(), Build::Helix), Site::start(Options::default(), Build::Helix));
    let more = "wolf.probe_interval = '100ms'
                wolf.restart_backoff = '50ms'
                wolf.start_timeout = '100ms'
                wolf.max_restarts = 3";
    let sites = [with_command("dead", &dead), with_command("quiet", &quiet)];
    let rig = Rig::start(&settings(&[&sites[0], &sites[1], more])).await;
    let (wolf, sessions) = (quiet.wolf.remote.clone(), rig.lobbies("quiet", 1).await);
    let (_manager, doomed) = (rig.worker(MANAGER).await, rig.worker(WATCHER).await);
    rig.all_kept(&wolf, &sessions).await;
    rig.host_is("dead", "healthy", None).await;
    rig.host_is("quiet", "healthy", None).await;

    dead.wolf.crash().await;
    let capped = rig.host_is("dead", "failed", Some("wolf_unreachable")).await;
    assert!(capped["restarts"] == 3 && capped["next_restart_at"].is_string(), "{capped}");

    // No probe sees this Wolf down. The next watcher knows only what was stored.
    doomed.kill().await;
    quiet.wolf.restart().await;
    wolf_shows(&wolf, "the lobby again", |snapshot| snapshot.lobbies.len() == 1).await;
    let _successor = rig.successor(WATCHER, "wolf_locks").await;
    rig.host_where("quiet", "the restart", |it| it["restarts_seen"] == 1).await;
    assert!(rig.kinds(sessions[0]).await.contains(&"wolf.restarted".into()));

    rig.until_probed_again("dead").await;
    rig.host_is("dead", "failed", Some("wolf_unreachable")).await;
    assert_eq!((restarts_asked(&dead), restarts_asked(&quiet)), (3, 0));
    dead.wolf.restart().await;
    rig.host_is("dead", "healthy", None).await;
}
