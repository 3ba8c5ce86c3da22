//! One Wolf host: its clients, and how it is restarted.

use std::{env, process::Stdio, sync::atomic::AtomicBool};

use holdfast_machines::wolf_health::Policy;
use holdfast_protocol::wolf::{Fault, FaultCode};
use holdfast_service::Backends;
use holdfast_settings::{self as settings, Restart, WolfHost};
use holdfast_telemetry as telemetry;
use holdfast_wolf::{Engine, Wolf};
use opentelemetry::metrics::Counter;
use tokio::{process::Command, time::timeout};

/// What the probes, the restarts and the removal of runners share.
pub struct Host {
    pub backends: Backends,
    pub name: String,
    pub config: WolfHost,
    pub policy: Policy,
    pub wolf: Wolf,
    /// For the health report, which tries to build a pipeline, and is slowest when it matters most.
    pub wolf_for_reports: Wolf,
    pub engine: Option<Engine>,
    pub events_broke: AtomicBool,
    pub restarts: Counter<u64>,
}

impl Host {
    pub fn new(backends: &Backends, name: &str, host: &WolfHost) -> Result<Self, settings::Error> {
        let settings = &backends.settings.wolf;
        Ok(Self {
            backends: backends.clone(),
            name: name.into(),
            config: host.clone(),
            policy: settings.policy(host),
            wolf: Wolf::new(&host.socket, settings.probe_timeout)?,
            wolf_for_reports: Wolf::new(&host.socket, settings.probe_timeout * 3)?,
            engine: host
                .engine
                .as_deref()
                .map(|socket| Engine::new(socket, settings.engine_timeout()))
                .transpose()?,
            events_broke: AtomicBool::default(),
            restarts: telemetry::counter(
                "holdfast.wolf_restarts",
                "Restarts of Wolf that were asked for, by host and cause",
            ),
        })
    }

    pub fn settings(&self) -> &settings::Wolf {
        &self.backends.settings.wolf
    }

    /// Through its engine or the operator's command.
    pub async fn restart(&self) -> Result<(), Fault> {
        let outcome = match (
            self.config.restart(),
            &self.engine,
            &self.config.container,
            self.config.command.split_first(),
        ) {
            (Restart::Container, Some(engine), Some(container), _) => {
                let restarted =
                    engine.restart(container, self.settings().stop_timeout, self.policy.restart_timeout);
                restarted.await.map_err(|fault| fault.message)
            }
            (Restart::Command, _, _, Some((program, arguments))) => {
                self.run_command(program, arguments).await.map_err(|why| format!("{program}: {why}"))
            }
            _ => Ok(()),
        };
        outcome.map_err(|why| Fault::new(FaultCode::RestartFailed, why))
    }

    /// What it prints goes to this service's log.
    async fn run_command(&self, program: &str, arguments: &[String]) -> Result<(), String> {
        let mut command = Command::new(program);
        // These hold the servers' passwords and the signing key.
        for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"HOLDFAST_"))
        {
            command.env_remove(name);
        }
        command.args(arguments).stdin(Stdio::null()).kill_on_drop(true);
        match timeout(self.policy.restart_timeout, command.status()).await {
            Ok(Ok(status)) if status.success() => Ok(()),
            Ok(Ok(status)) => Err(status.to_string()),
            Ok(Err(error)) => Err(error.to_string()),
            Err(_) => Err(format!("it did not end within {:?}", self.policy.restart_timeout)),
        }
    }
}
