//! Doubles of a Wolf and its moonlight-web, the settings that name them, and waits on both sides of a lobby.

use holdfast_doubles::wolf::{
    Build, CREDENTIALS, MoonlightDouble, Options, PAIRING_PIN, Remote, Snapshot, UPSTREAM_HOST_IDS,
    WolfDouble,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Api, eventually, text};

pub const PIN_KEY: &str = "a key for this test's PINs, and for no other use";

/// Helix's Wolf, which lets whoever comes into a lobby that has been emptied.
pub fn forgiving() -> Options {
    Options { helix: true, ..Options::default() }
}

/// Helix's Wolf, which crashes if anyone does.
pub fn fragile() -> Options {
    Options { crash_on_rejoin: true, ..forgiving() }
}

/// `quick` settings, then `more`. A key in `more` replaces the quick one.
pub fn settings(more: &[&str]) -> String {
    let quick = [
        format!("lobbies.pin_key = \"{PIN_KEY}\""),
        format!("lobbies.pairing_pin = '{PAIRING_PIN}'"),
        "lobbies.join_delay = '1ms'".into(),
        "lobbies.retry_after = '50ms'".into(),
        "lobbies.handover_timeout = '1ms'".into(),
        "wolf.probe_interval = '250ms'".into(),
    ];
    let more = more.join("\n");
    let is_replaced = |line: &String| more.contains(line.split_inclusive('=').next().unwrap());
    format!("{}\n{more}", Vec::from_iter(quick.into_iter().filter(|line| !is_replaced(line))).join("\n"))
}

/// A host, a moonlight-web and a template, all called `name`.
pub fn site_settings(name: &str, wolf: &Remote, web: &MoonlightDouble) -> String {
    format!(
        "wolf.hosts.{name}.socket = {:?}
         lobbies.templates.{name}.image = 'example/desktop:1'
         lobbies.templates.{name}.hosts = ['{name}']
         {}",
        wolf.socket(),
        web_settings(name, name, web),
    )
}

pub fn web_settings(name: &str, host: &str, web: &MoonlightDouble) -> String {
    let kind = match web.build() {
        Build::Upstream => format!("kind = 'upstream', user = 'holdfast', host_ids = {UPSTREAM_HOST_IDS:?},"),
        _ => String::new(),
    };
    format!(
        "lobbies.moonlight.{name} = {{ {kind} url = '{}', host = '{host}', credentials = '{CREDENTIALS}' }}",
        web.url()
    )
}

pub struct Site {
    pub wolf: WolfDouble,
    pub web: MoonlightDouble,
    pub folder: TempDir,
}

impl Site {
    pub fn start(options: Options, build: Build) -> Self {
        let folder = TempDir::new().unwrap();
        let wolf = WolfDouble::start(folder.path(), options);
        Self { web: MoonlightDouble::start(build, &wolf.remote), wolf, folder }
    }

    pub fn settings(&self, name: &str) -> String {
        site_settings(name, &self.wolf.remote, &self.web)
    }
}

pub async fn wolf_shows(wolf: &Remote, what: &str, wanted: impl Fn(&Snapshot) -> bool) -> Snapshot {
    let snapshot = eventually(what, async || wolf.snapshot().await.filter(&wanted)).await;
    assert_eq!(snapshot.violations, [""; 0]);
    snapshot
}

impl Api {
    /// Returns the sessions' ids.
    pub async fn create_lobbies(&self, template: &str, count: usize) -> Vec<String> {
        let mut sessions = Vec::new();
        for _ in 0..count {
            sessions.push(self.create(json!({ "lobby": template })).await);
        }
        sessions
    }

    pub async fn keepalive(&self, session: &str) -> Value {
        self.get(&format!("/sessions/{session}/keepalive")).await.ok()
    }

    pub async fn keepalive_where(&self, session: &str, what: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually(what, async || Some(self.keepalive(session).await).filter(&wanted)).await
    }

    pub async fn keepalive_is(&self, session: &str, status: &str) -> Value {
        self.keepalive_where(session, &format!("the keepalive to be {status}"), |it| {
            it["keepalive_status"] == status
        })
        .await
    }

    /// Waits for an error of this code, and returns the status that goes with it.
    pub async fn keepalive_meets(&self, session: &str, code: &str) -> String {
        text(&self.keepalive_where(session, code, |it| it["error"]["code"] == code).await["keepalive_status"])
    }

    /// Waits until each session has one lobby with one keepalive in it, by Holdfast's account and by
    /// Wolf's, and Wolf has no other lobby or session. For an admin.
    pub async fn all_kept(&self, wolf: &Remote, sessions: &[String]) -> Vec<Value> {
        eventually("one keepalive in each lobby", async || {
            let snapshot = wolf.snapshot().await?;
            assert_eq!(snapshot.violations, [""; 0]);
            let is_full = |lobby: &Value| lobby["connected_sessions"].as_array().unwrap().len() == 1;
            let counts = [snapshot.lobbies.len(), snapshot.sessions.len()];
            (counts == [sessions.len(); 2] && snapshot.lobbies.iter().all(is_full)).then_some(())?;

            let page = self.get("/lobbies?limit=1000").await.ok();
            let kept = |session: &String| {
                let ours = page["lobbies"].as_array()?.iter().find(|it| it["session_id"] == *session)?;
                let lobby = snapshot.lobbies.iter().find(|lobby| lobby["id"] == ours["lobby_id"])?;
                let agrees =
                    lobby["connected_sessions"][0] == ours["wolf_session"] && ours["error"].is_null();
                (agrees && ours["keepalive_status"] == "active").then(|| ours.clone())
            };
            sessions.iter().map(kept).collect()
        })
        .await
    }

    /// For an admin.
    pub async fn wolf_host_where(&self, name: &str, what: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually(what, async || {
            let summary = self.get("/lobbies/summary").await.ok();
            summary["hosts"].as_array()?.iter().find(|host| host["name"] == name && wanted(host)).cloned()
        })
        .await
    }
}
