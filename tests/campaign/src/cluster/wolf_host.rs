//! Doubles of a Wolf and its moonlight-web, and the engine that restarts that Wolf when asked to.

use std::{
    convert::Infallible,
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use holdfast_doubles::wolf::{Build, MoonlightDouble, Remote, WolfDouble};
use holdfast_tests::lobbies::{forgiving, settings, site_settings};
use tokio::{sync::Mutex, time::sleep};

use crate::history::{Fact, History};

pub const TEMPLATE: &str = "desk";

pub struct WolfHost {
    pub remote: Remote,
    pub wolf: Mutex<WolfDouble>,
    pub web: Mutex<MoonlightDouble>,
    pub settings: String,
    /// wolf-health's restart command makes this file.
    restart_asked: PathBuf,
}

impl WolfHost {
    pub fn start(folder: &Path) -> Self {
        let wolf = WolfDouble::start(folder, forgiving());
        let (remote, restart_asked) = (wolf.remote.clone(), folder.join("restart"));
        let web = MoonlightDouble::start(Build::Helix, &remote);
        let quick = format!(
            "wolf.hosts.{TEMPLATE}.command = ['touch', {restart_asked:?}]
             wolf.start_timeout = '5s'
             wolf.restart_backoff = '1s'
             wolf.restart_window = '10s'
             lobbies.handover_timeout = '15s'
             lobbies.create_timeout = '5s'
             lobbies.max_retry_after = '2s'
             lobbies.reconcile_interval = '5s'"
        );
        let settings = settings(&[&site_settings(TEMPLATE, &remote, &web), &quick]);
        Self { remote, wolf: wolf.into(), web: web.into(), settings, restart_asked }
    }

    pub async fn obey_restarts(&self, history: &History) -> Infallible {
        loop {
            if fs::remove_file(&self.restart_asked).is_ok() {
                let mut wolf = self.wolf.lock().await;
                history.record(Fact::WolfRestarted { was_running: self.remote.snapshot().await.is_some() });
                wolf.restart().await;
            }
            sleep(Duration::from_millis(100)).await;
        }
    }

    pub async fn leftovers(&self) -> Vec<String> {
        let Some(listed) = self.remote.snapshot().await else { return vec!["Wolf, which is down".into()] };
        let lobbies = listed.lobbies.iter().map(|lobby| format!("the lobby {}", lobby["name"]));
        let streams = listed.sessions.iter().map(|it| format!("the stream {}", it["client_unique_id"]));
        lobbies.chain(streams).collect()
    }
}
