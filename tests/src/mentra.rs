//! An app on the real MentraOS SDK, and a phone.

use std::path::{Path, PathBuf};

use futures_util::SinkExt;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use crate::{Answer, Api, Process, Signal, Socket, Stack, cached, eventually, program, text};

pub const PACKAGE: &str = "com.example.echo-app";

/// Returns the key.
pub async fn register(stack: &Stack, package: &str, url: &str) -> String {
    text(
        &stack.admin().post("/apps", json!({ "package_name": package, "public_url": url })).await.ok()["api_key"],
    )
}

pub struct Echo {
    pub process: Process,
    pub key: String,
    pub port: u16,
    command: std::process::Command,
    log: PathBuf,
}

impl Echo {
    pub async fn start(folder: &Path, port: u16, key: String, variables: &[(&str, &str)]) -> Self {
        let sdk = cached("mentra-sdk-2.1.29/node_modules/@mentra/sdk/dist/index.js");
        assert!(sdk.exists(), "the MentraOS SDK is not installed; `./dev test` installs it");
        let mut command = Process::command(program("node"));
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/src/echo-app.mjs")).current_dir(folder);
        command.env("SDK", sdk).env("PACKAGE", PACKAGE).env("API_KEY", &key).env("PORT", port.to_string());
        command.envs(variables.iter().copied());
        let log = folder.join("echo.log");
        let echo = Self { process: Process::start(&mut command, log.clone()), key, port, command, log };
        echo.says("listening", 1).await;
        echo
    }

    pub async fn kill(&mut self) {
        self.process.signal(Signal::KILL);
        self.process.exit().await;
    }

    /// What it has said is forgotten.
    pub async fn start_again(&mut self) {
        self.process = Process::start(&mut self.command, self.log.clone());
        self.says("listening", 1).await;
    }

    pub fn said(&self, what: &str) -> Vec<Value> {
        let output = self.process.output();
        let lines =
            output.lines().filter_map(|line| serde_json::from_str::<Value>(line.strip_prefix("said ")?).ok());
        lines.filter(|line| line["what"] == what).collect()
    }

    pub async fn says(&self, what: &str, times: usize) -> Vec<Value> {
        eventually(what, async || Some(self.said(what)).filter(|said| said.len() >= times)).await
    }
}

pub struct Phone {
    pub socket: Socket,
    pub api: Api,
    pub session: String,
}

impl Phone {
    pub async fn connect(api: &Api) -> Self {
        let mut socket = Socket::bare(api, "/glasses-ws").await.unwrap();
        let ack = socket.frame().await;
        assert_eq!(ack["type"], "connection_ack");
        let sessions = api.get("/sessions").await.ok();
        let session = sessions["sessions"][0]["id"].as_str().unwrap_or_default().to_owned();
        Self { socket, api: api.clone(), session }
    }

    pub async fn call(&self, method: reqwest::Method, path: &str) -> Answer {
        Answer::to(
            Api::http().request(method, format!("{}{path}", self.api.url)).bearer_auth(&self.api.token),
        )
        .await
    }

    /// `start` or `stop`. Returns whether the app is running afterwards.
    pub async fn ask(&self, verb: &str) -> bool {
        self.call(reqwest::Method::POST, &format!("/apps/{PACKAGE}/{verb}")).await.ok()["data"]["isRunning"]
            == true
    }

    /// Passes over frames until one is `wanted`.
    pub async fn until(&mut self, wanted: impl Fn(&Value) -> bool) -> Value {
        loop {
            let frame = self.socket.frame().await;
            if wanted(&frame) {
                return frame;
            }
        }
    }

    pub async fn send_audio(&mut self, chunk: Vec<u8>) {
        self.socket.raw.send(Message::binary(chunk)).await.unwrap();
    }

    /// Presses a button, and returns what the glasses then show.
    pub async fn press(&mut self, button: &str) -> String {
        self.socket.send(json!({ "type": "button_press", "buttonId": button, "pressType": "short" })).await;
        text(
            &self.until(|frame| frame["layout"]["text"].as_str().is_some_and(|text| !text.is_empty())).await
                ["layout"]["text"],
        )
    }
}
