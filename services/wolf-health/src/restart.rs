//! Restarting Wolf, through its engine or the operator's command.

use std::{env, process::Stdio};

use holdfast_protocol::wolf::{Fault, FaultCode};
use holdfast_settings::Restart;
use tokio::{process::Command, time::timeout};

use crate::watcher::Watcher;

impl Watcher {
    pub async fn restart(&self) -> Result<(), Fault> {
        let outcome = match (
            self.host.restart(),
            &self.engine,
            &self.host.container,
            self.host.command.split_first(),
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
