//! The stack's own NATS: which program, with what configuration, and its restart after a full disk.

use std::{
    convert::Infallible,
    env,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use holdfast_bus::{Bus, Error, Log, LogOptions};
use holdfast_protocol::{messages::INBOX_PREFIX, schemas::nats_users_sharing};
use holdfast_settings::Settings;
use holdfast_store::Store;
use serde_json::Value;

use super::{
    folder::{Folder, make_private_dir, write_private},
    port::Port,
    process::{Spec, Tier},
    servers::{self, Servers},
    supervisor::{Supervisor, say},
};

pub const NAME: &str = "nats";
const CHECK_EVERY: Duration = Duration::from_secs(2);
/// With less, the disk would be full again at once.
const ROOM_TO_RESTART: u64 = 1 << 20;

pub struct Program {
    path: PathBuf,
    version: Vec<u32>,
}

impl Program {
    /// The newer of the one on `PATH` and the one that `scripts/install-nats` fetches.
    pub fn find() -> Option<Self> {
        let cache = env::var_os("XDG_CACHE_HOME").filter(|folder| !folder.is_empty()).map(PathBuf::from);
        let cache = cache.or_else(|| Some(env::home_dir()?.join(".cache")));
        let fetched =
            cache.map(|cache| cache.join("holdfast/nats/nats-server")).filter(|path| path.is_file());
        let found = fetched.into_iter().chain(servers::find("nats-server"));
        found.map(|path| Self { version: version(&path), path }).max_by(|a, b| a.version.cmp(&b.version))
    }

    /// `sync` is how often it writes the log through to the disk.
    pub fn spec(&self, folder: &Folder, port: &Port, sync: &str) -> anyhow::Result<Spec> {
        let (config, data) = (folder.run().join("nats.conf"), folder.path.join(NAME));
        make_private_dir(&data)?;
        // The streams have limits of their own. Without one here, NATS takes the disk's free space at its
        // start, and leaves a log unopened whose limit is more than that.
        let mut jetstream = String::from("max_file_store: 1024TB");
        if self.version >= vec![2, 10] {
            jetstream += &format!(", sync_interval: \"{sync}\"");
        } else {
            anyhow::ensure!(sync != "always", "--nats-sync always needs nats-server 2.10 or later");
            say(format_args!("{} is old, and syncs to disk only once a minute", self.path.display()));
        }
        let users = nats_users_sharing(&folder.secrets.nats_password);
        write_private(
            &config,
            &format!("listen: \"{}\"\njetstream {{ {jetstream} }}\n{users}", port.address()),
        )?;
        Ok(Spec::new(NAME, Tier::Server, &self.path)
            .args(["--store_dir"])
            .args([data])
            .args(["--config"])
            .args([config]))
    }
}

/// From `nats-server: v2.15.1`. Empty for a program that says something else.
fn version(program: &Path) -> Vec<u32> {
    let said =
        Command::new(program).arg("--version").output().map(|output| output.stdout).unwrap_or_default();
    let said = String::from_utf8_lossy(&said);
    let numbers = said.rsplit([' ', 'v']).next().unwrap_or_default().trim().split(['.', '-']);
    numbers.map_while(|number| number.parse().ok()).collect()
}

/// Reads `--nats-sync` into the form that NATS takes.
pub fn parse_sync(text: &str) -> Result<String, String> {
    match humantime::parse_duration(text).map(|interval| interval.as_millis()) {
        _ if text == "always" => Ok(text.into()),
        Ok(millis @ 10..=3_600_000) => Ok(format!("{millis}ms")),
        _ => Err("give `always`, or a time from 10ms to 1h".into()),
    }
}

/// Once a write has found the disk full, NATS stores nothing more until it is restarted.
pub async fn restart_after_a_full_disk(
    folder: &Folder,
    servers: &Servers,
    settings: &Settings,
    gateways: &[String],
    supervisor: &Supervisor,
) -> anyhow::Result<Infallible> {
    let http = reqwest::Client::builder().no_proxy().timeout(CHECK_EVERY).build()?;
    let lacks_nats = async |gateway: &String| {
        let readiness = async { http.get(format!("{gateway}/readyz")).send().await?.json::<Value>().await };
        readiness.await.is_ok_and(|readiness| readiness["nats"] == false)
    };
    let has_room = || {
        let disk = rustix::fs::statvfs(folder.path.join(NAME));
        disk.is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) >= ROOM_TO_RESTART)
    };
    let mut log = None;
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let lacking = futures_util::future::join_all(gateways.iter().map(&lacks_nats)).await;
        if !lacking.contains(&true) || !has_room() {
            continue;
        }
        let (bus, log) = match &log {
            Some(connected) => connected,
            None => log.insert(connect(servers, settings).await?),
        };
        let cannot_store = async || {
            let write = async {
                log.open_existing().await?;
                log.check_writes().await
            };
            // A server that is frozen, or starting, does not answer a ping either.
            matches!(write.await, Err(Error::CannotStore(_) | Error::Unavailable(_)))
                && bus.ping().await.is_ok()
        };
        // Twice, because the server may have come back between a write and its ping.
        if cannot_store().await && cannot_store().await {
            say(format_args!("nats runs and cannot store, as after a full disk; restarting it"));
            supervisor.restart(NAME);
        }
    }
}

async fn connect(servers: &Servers, settings: &Settings) -> anyhow::Result<(Bus, Log)> {
    let options = holdfast_bus::Options {
        name: "holdfast up".into(),
        inbox_prefix: format!("{INBOX_PREFIX}.holdfast"),
        urls: servers.nats_url("holdfast"),
        ca_file: None,
        client_certificate: None,
        credentials_file: None,
        replicas: 1,
    };
    let bus = Bus::connect(options, Store::new(servers.postgres_url(), "holdfast up", 1)?).await?;
    let options = LogOptions { max_bytes: settings.log.max_size, dedupe_window: settings.log.dedupe_window };
    Ok((bus.clone(), Log::new(bus, options)))
}
