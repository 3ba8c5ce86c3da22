use std::fs;

use crate::peers::{Docker, Podman, counter_program};
use holdfast_provider_container::Config;
use reqwest::Method;
use serde_json::json;

use crate::{Answer, Api, processes_of, text};

/// A provider that can run the counter of `tests/counter/main.rs`.
pub enum Engine {
    Process,
    Container(Podman),
    Docker(Docker),
}

impl Engine {
    pub fn container() -> Self {
        Self::Container(Podman::start().unwrap())
    }

    pub fn docker() -> Self {
        Self::Docker(Docker::start().unwrap())
    }

    /// Settings with the template `counter`. Each argument is TOML: for the top of the file, and for the template.
    pub fn settings(&self, top: &str, template: &str) -> String {
        let runs = match self {
            Self::Process => format!("command = [{:?}]", counter_program().unwrap()),
            Self::Container(_) | Self::Docker(_) => {
                format!("provider = 'container'\nimage = '{}'", Podman::COUNTER_IMAGE)
            }
        };
        format!(
            "{top}\n{}\n[sandboxes.templates.counter]\nports.web = 8080\n{runs}\n{template}",
            self.provider_settings()
        )
    }

    pub fn provider_settings(&self) -> String {
        let Config { socket, ports, .. } = match self {
            Self::Process => return String::new(),
            Self::Container(podman) => podman.config(),
            Self::Docker(docker) => docker.config(),
        };
        format!("sandboxes.container = {{ socket = {socket:?}, ports = [{}, {}] }}", ports.first, ports.last)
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
        Self::from_template(api, "counter").await
    }

    pub async fn from_template(api: &Api, template: &str) -> Self {
        Self { api: api.clone(), session: api.create(json!({ "sandbox": template })).await }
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

    /// The ids of its counters, without the shell that launches a process sandbox.
    pub fn processes(&self) -> Vec<u32> {
        // The kernel cuts names short.
        let is_counter = |pid: &u32| {
            fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| name.contains("coun"))
        };
        processes_of(&self.session).into_iter().filter(is_counter).collect()
    }
}
