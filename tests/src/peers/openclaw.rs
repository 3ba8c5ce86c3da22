//! The real OpenClaw, as `scripts/install-openclaw` installs it.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use holdfast_doubles::openclaw::TOKEN;
use holdfast_openclaw::{Config, OpenClaw};
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

const VERSION: &str = "2026.9.6";
const START_TIMEOUT: Duration = Duration::from_secs(180);

/// Standard input closes when the test process dies, however it dies, and that ends the process group.
const TIED_TO_STDIN: &str = r#"exec 3<&0; (read -r _ <&3; kill -KILL 0) & exec "$@" </dev/null 3<&-"#;
/// Node writes its compile cache when it exits, which a killed process never does.
const FLUSH_COMPILE_CACHE: &str =
    "data:text/javascript,import m from 'node:module'; setInterval(m.flushCompileCache, 3000).unref()";
const SWITCHES: [&str; 10] = [
    "DO_NOT_TRACK",
    "OPENCLAW_DISABLE_BONJOUR",
    "OPENCLAW_NO_AUTO_UPDATE",
    "OPENCLAW_NO_RESPAWN",
    "OPENCLAW_PACKAGED_COMPILE_CACHE_RESPAWNED",
    "OPENCLAW_SKIP_BROWSER_CONTROL_SERVER",
    "OPENCLAW_SKIP_CANVAS_HOST",
    "OPENCLAW_SKIP_CHANNELS",
    "OPENCLAW_SKIP_CRON",
    "OPENCLAW_SKIP_GMAIL_WATCHER",
];

/// Its agent `main` has one tool, `write`, which takes a `path` and a `content`.
pub struct Gateway {
    folder: TempDir,
    port: u16,
    process: Option<Child>,
}

impl Gateway {
    /// `model` serves `POST /v1/chat/completions`.
    pub async fn start(model: SocketAddr) -> Self {
        let installed = installation().join("installed").exists();
        assert!(installed, "OpenClaw {VERSION} is not installed: run scripts/install-openclaw");
        let free = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|listener| listener.local_addr());
        let folder = TempDir::with_prefix("openclaw-").expect("a temporary folder");
        let mut gateway = Self { folder, port: free.expect("a free port").port(), process: None };
        fs::write(gateway.path("openclaw.json"), gateway.settings(model).to_string()).expect("the settings");
        gateway.restart().await;
        gateway
    }

    pub fn url(&self) -> String {
        format!("ws://127.0.0.1:{}", self.port)
    }

    pub fn token(&self) -> String {
        TOKEN.into()
    }

    /// Sends SIGKILL to all of its processes.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = kill_process_group(Pid::from_child(&process), Signal::KILL);
            let _ = process.wait();
        }
    }

    /// Kills it if it is running, starts it on the same state and port, and waits until it takes clients.
    pub async fn restart(&mut self) {
        self.kill();
        self.process = Some(self.command().spawn().expect("OpenClaw to start"));

        let config =
            Config { url: self.url(), token: Some(self.token()), agent: "main".into(), device_seed: [0; 32] };
        let (client, began) = (OpenClaw::new(config), Instant::now());
        while let Err(error) = client.check_connection().await {
            let is_alive =
                self.process.as_mut().is_some_and(|process| matches!(process.try_wait(), Ok(None)));
            assert!(
                is_alive && began.elapsed() < START_TIMEOUT,
                "OpenClaw did not start: {error}\n{}",
                self.log()
            );
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("output")).unwrap_or_default()
    }

    fn command(&self) -> Command {
        let installation = installation();
        let output =
            || fs::File::options().create(true).append(true).open(self.path("output")).expect("a log");
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", TIED_TO_STDIN, "sh", "node", "--import", FLUSH_COMPILE_CACHE])
            .arg(installation.join("package/node_modules/openclaw/openclaw.mjs"))
            .arg("gateway")
            .current_dir(&self.folder)
            .env_clear()
            .env("PATH", format!("{}/bin:/usr/bin:/bin", installation.display()))
            .envs(["HOME", "TMPDIR", "OPENCLAW_STATE_DIR"].map(|name| (name, self.folder.path())))
            .env("OPENCLAW_CONFIG_PATH", self.path("openclaw.json"))
            .env("OPENCLAW_EXEC_SHELL_SNAPSHOT", "0")
            .env("NODE_COMPILE_CACHE", installation.join("compile-cache"))
            .envs(SWITCHES.map(|name| (name, "1")))
            .stdin(Stdio::piped())
            .stdout(output())
            .stderr(output())
            .process_group(0);
        command
    }

    fn settings(&self, model: SocketAddr) -> Value {
        let provider = json!({
            "baseUrl": format!("http://{model}/v1"),
            "apiKey": "unused",
            "api": "openai-completions",
            "models": [{ "id": "scripted", "name": "scripted", "reasoning": true, "contextWindow": 1_000_000, "maxTokens": 4096 }],
        });
        json!({
            "gateway": {
                "mode": "local",
                "bind": "loopback",
                "port": self.port,
                "auth": { "mode": "token", "token": TOKEN },
                "controlUi": { "enabled": false },
            },
            "agents": { "defaults": {
                "workspace": self.path("workspace"),
                "model": { "primary": "test/scripted" },
                "thinkingDefault": "low",
                "skipBootstrap": true,
                "heartbeat": { "every": "0m" },
            } },
            "models": { "mode": "replace", "catalogRefresh": { "enabled": false }, "providers": { "test": provider } },
            "tools": { "allow": ["write", "exec"] },
            "plugins": { "enabled": false },
            "logging": { "file": self.path("log") },
            "update": { "checkOnStart": false },
        })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.kill();
    }
}

fn installation() -> PathBuf {
    super::cached(&format!("openclaw-{VERSION}"))
}
