//! The stack's own NATS: which program, and with what configuration.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

use holdfast_protocol::schemas::nats_users_sharing;

use super::{
    folder::{Folder, make_private_dir, write_private},
    port::Port,
    process::{Spec, Tier, find_program},
    supervisor::say,
};

pub const NAME: &str = "nats";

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
        let found = fetched.into_iter().chain(find_program("nats-server"));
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
