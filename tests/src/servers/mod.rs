//! Real servers without the stack, for tests of one library or one worker.
//!
//! Each belongs to one test, listens on loopback without a password, and stops when it is dropped. A test
//! starts only those that it needs; [`Servers`] is all three.

mod nats;
mod postgres;
mod redis;
mod server;
mod trap;
mod worker;

use std::{fs, path::PathBuf};

use holdfast_provider_process::{Config, ProcessProvider};
use holdfast_sandbox::Provider;
use holdfast_service::Backends;
use holdfast_settings::Settings;

pub use self::{
    nats::{Nats, NatsProgram},
    postgres::Postgres,
    redis::Redis,
    server::Folder,
    trap::{Moment, Trap},
    worker::Worker,
};

pub struct Servers {
    pub postgres: Postgres,
    pub redis: Redis,
    pub nats: Nats,
    folder: Folder,
}

impl Servers {
    /// `settings` is the text of a settings file, without the servers' URLs.
    pub async fn start(settings: &str) -> Self {
        Self::start_with(Nats::start(), settings).await
    }

    /// With a NATS of the caller's choice, as from [`Nats::start_with`].
    pub async fn start_with(nats: impl Future<Output = Nats>, settings: &str) -> Self {
        let (nats, redis, postgres) = tokio::join!(nats, Redis::start(), Postgres::start());
        let servers = Self { postgres, redis, nats, folder: Folder::new("workers") };
        servers.set_settings(settings);
        servers
    }

    /// For the backends and workers that are made from now on.
    pub fn set_settings(&self, settings: &str) {
        fs::write(self.settings_file(), settings).unwrap();
    }

    pub fn settings(&self) -> Settings {
        Settings::load_with(Some(&self.settings_file()), self.variables()).unwrap()
    }

    /// A service's handles, on connections of their own. The log is kept open; the outbox is not relayed.
    pub async fn backends(&self) -> Backends {
        let backends = Backends::new("tests", self.settings()).await.unwrap();
        let logs = backends.logs.clone();
        tokio::spawn(async move { logs.keep_open().await });
        crate::until("the log to be open", async || backends.logs.check().is_ok()).await;
        backends
    }

    /// The command line, aimed at these servers.
    pub fn cli(&self, args: &[&str]) -> std::process::Command {
        let mut command = crate::Process::command(crate::binary("holdfast"));
        command.envs(self.variables()).env("HOLDFAST_CONFIG", self.settings_file()).args(args);
        command
    }

    /// A path in the workers' working folder.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The root folder of the process provider.
    pub fn sandboxes(&self) -> PathBuf {
        self.scratch("sandboxes")
    }

    fn settings_file(&self) -> PathBuf {
        self.scratch("holdfast.toml")
    }

    fn variables(&self) -> [(String, String); 4] {
        [
            ("HOLDFAST_POSTGRES__URL", self.postgres.url()),
            ("HOLDFAST_REDIS__URL", self.redis.url()),
            ("HOLDFAST_NATS__URL", self.nats.url()),
            ("HOLDFAST_SANDBOXES__PROCESS__ROOT", self.sandboxes().display().to_string()),
        ]
        .map(|(name, value)| (name.to_owned(), value))
    }
}

/// Process sandboxes outlive whoever started them.
impl Drop for Servers {
    fn drop(&mut self) {
        let halt_all = async |root: PathBuf| {
            for deployment in ProcessProvider::deployments_in(&root)? {
                let provider = ProcessProvider::new(deployment, Config::new(&root))?;
                for listed in provider.list().await?.sandboxes {
                    provider.halt(&listed.name).await?;
                }
            }
            Ok::<_, holdfast_sandbox::Error>(())
        };
        let root = self.sandboxes();
        if root.exists() {
            // On another thread, since this one is within the test's runtime.
            let halted =
                std::thread::spawn(move || tokio::runtime::Runtime::new().unwrap().block_on(halt_all(root)));
            if let Ok(Err(error)) = halted.join() {
                eprintln!("A sandbox may be left running: {error}");
            }
        }
    }
}
