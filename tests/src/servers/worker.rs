//! One worker as a real process, with no gateway and no other worker beside it.

use super::{Servers, server::wait_until_ready};
use crate::{Process, Signal, binary, free_port};

/// Stopped when dropped. Like every service, it also relays the outbox.
pub struct Worker {
    pub process: Process,
    /// Of `/readyz` and `/metrics`.
    pub url: String,
    _reservation: socket2::Socket,
}

impl Servers {
    /// Starts a worker, such as `heartbeat`, and waits until it is ready. Call it again for a second replica.
    pub async fn worker(&self, name: &str) -> Worker {
        let (_, section) = holdfast::WORKERS.iter().find(|(service, _)| service.name == name).unwrap();
        let (_reservation, port) = free_port();
        let mut command = Process::command(binary(name));
        command.current_dir(self.folder.path()).arg("--config").arg(self.settings_file());
        command.envs(self.variables());
        command.env(format!("HOLDFAST_{}__LISTEN", section.to_uppercase()), format!("127.0.0.1:{port}"));
        let mut process = Process::start(&mut command, self.folder.next_log(name));
        wait_until_ready(&mut process, name, "INFO ready").await;
        Worker { process, url: format!("http://127.0.0.1:{port}"), _reservation }
    }
}

impl Worker {
    /// With SIGKILL. Returns once the process has ended.
    pub async fn kill(mut self) {
        self.process.signal(Signal::KILL);
        self.process.exit().await;
    }

    /// What `/metrics` says now.
    pub async fn metrics(&self) -> String {
        let http = holdfast_http::plaintext().build().unwrap();
        http.get(format!("{}/metrics", self.url)).send().await.unwrap().text().await.unwrap()
    }
}
