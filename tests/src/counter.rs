use std::fs;

use holdfast_sandbox::testing::{Podman, counter_program};
use reqwest::Method;
use serde_json::json;

use crate::{Answer, Api, text};

/// A provider that can run the counter of `libs/sandbox/examples/counter.rs`.
pub enum Engine {
    Process,
    Container(Podman),
}

impl Engine {
    pub fn container() -> Self {
        Self::Container(Podman::start().unwrap())
    }

    /// Settings with the template `counter`. Each argument is TOML: for the top of the file, and for the template.
    pub fn settings(&self, top: &str, template: &str) -> String {
        let (provider, runs) = match self {
            Self::Process => (String::new(), format!("command = [{:?}]", counter_program().unwrap())),
            Self::Container(podman) => {
                let (socket, ports) = (podman.socket(), podman.config().ports);
                let provider = format!(
                    "sandboxes.container = {{ socket = {socket:?}, ports = [{}, {}] }}",
                    ports.first, ports.last
                );
                (provider, format!("provider = 'container'\nimage = '{}'", Podman::COUNTER_IMAGE))
            }
        };
        format!("{top}\n{provider}\n[sandboxes.templates.counter]\nports.web = 8080\n{runs}\n{template}")
    }
}

/// A session whose sandbox is the counter, used only through the proxy.
#[derive(Clone)]
pub struct Counter {
    pub api: Api,
    pub session: String,
}

impl Counter {
    pub async fn create(api: &Api) -> Self {
        Self { api: api.clone(), session: api.create(json!({ "sandbox": "counter" })).await }
    }

    pub fn via(&self, gateway: usize) -> Self {
        Self { api: self.api.via(gateway), ..self.clone() }
    }

    /// The next number, which the sandbox keeps only in memory.
    pub async fn next(&self) -> u64 {
        self.get("next").await.ok().as_u64().unwrap()
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.api.proxy_get(&self.session, path).await
    }

    pub async fn write(&self, file: &str, content: &str) {
        Answer::to(
            self.api.proxy(Method::PUT, &self.session, &format!("files/{file}")).body(content.to_owned()),
        )
        .await
        .ok();
    }

    pub async fn read(&self, file: &str) -> String {
        text(&self.get(&format!("files/{file}")).await.ok())
    }

    pub async fn state(&self) -> serde_json::Value {
        self.api.sandbox(&self.session).await
    }

    pub async fn is(&self, status: &str) -> serde_json::Value {
        self.api.sandbox_is(&self.session, status).await
    }

    pub async fn ask(&self, verb: &str) -> Answer {
        self.api.ask(&self.session, verb).await
    }

    /// The id and state letter of each of the session's processes on this machine, in a container or not.
    pub fn processes(&self) -> Vec<(u32, char)> {
        let marker = format!("HOLDFAST_SESSION={}", self.session);
        let ours = |pid: u32| {
            let environment = fs::read(format!("/proc/{pid}/environ")).ok()?;
            environment.split(|&byte| byte == 0).find(|variable| *variable == marker.as_bytes())?;
            let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
            let (command, rest) = stat.rsplit_once(") ")?;
            // Not the shell that launches it. The kernel cuts names short.
            command.contains("coun").then_some(())?;
            Some((pid, rest.chars().next()?))
        };
        fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .filter_map(|entry| ours(entry.file_name().to_str()?.parse().ok()?))
            .collect()
    }
}
