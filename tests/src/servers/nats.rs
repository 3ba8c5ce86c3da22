use std::{fs, path::PathBuf};

use super::server::Server;
use crate::{Process, Signal, cached};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NatsProgram {
    /// The one that `scripts/install-nats` fetches.
    Current,
    /// Debian 12's package, 2.9.10, which is the oldest that Holdfast supports.
    Debian,
}

impl NatsProgram {
    pub fn path(self) -> PathBuf {
        let path = match self {
            Self::Current => cached("nats/nats-server"),
            Self::Debian => "/usr/sbin/nats-server".into(),
        };
        assert!(path.is_file(), "there is no {}; `./dev test` installs it", path.display());
        path
    }
}

/// One NATS server with JetStream.
pub struct Nats {
    server: Server,
    /// Read at each start, so a test may change it while the server is down.
    pub program: NatsProgram,
    /// Added to the configuration file at each start. It may have a `jetstream` block, without `store_dir`.
    pub config: String,
    /// The `user:password` of [`Self::url`], for a `config` that asks for one.
    pub login: Option<String>,
}

impl Nats {
    pub async fn start() -> Self {
        Self::start_with(NatsProgram::Current, "").await
    }

    pub async fn start_with(program: NatsProgram, config: &str) -> Self {
        let mut nats = Self { server: Server::new("nats"), program, config: config.into(), login: None };
        nats.start_again().await;
        nats
    }

    pub fn url(&self) -> String {
        let login = self.login.as_ref().map(|login| format!("{login}@")).unwrap_or_default();
        format!("nats://{login}127.0.0.1:{}", self.server.port)
    }

    /// Where JetStream stores its streams, and nothing else is.
    pub fn folder(&self) -> PathBuf {
        self.server.folder.path().join("data")
    }

    /// For its id, its output since the last start, and signals.
    pub fn process(&self) -> &Process {
        self.server.process()
    }

    /// With SIGKILL.
    pub async fn kill(&mut self) {
        self.server.end(Signal::KILL).await;
    }

    /// Lets it write out all that it has first.
    pub async fn stop(&mut self) {
        self.server.end(Signal::INT).await;
    }

    /// On the same port and folder.
    pub async fn start_again(&mut self) {
        let config = format!("listen: \"127.0.0.1:{}\"\n{}\n", self.server.port, self.config);
        fs::write(self.server.folder.path().join("nats.conf"), config).unwrap();
        let mut command = Process::command(self.program.path());
        command.args(["--config", "nats.conf", "--jetstream", "--store_dir"]).arg(self.folder());
        self.server.start(&mut command, "Server is ready").await;
    }

    /// A plain client, to look behind Holdfast's back.
    pub async fn client(&self) -> async_nats::Client {
        let options = match self.login.as_ref().and_then(|login| login.split_once(':')) {
            Some((user, password)) => {
                async_nats::ConnectOptions::with_user_and_password(user.into(), password.into())
            }
            None => async_nats::ConnectOptions::new(),
        };
        options.connect(self.url()).await.unwrap()
    }
}
