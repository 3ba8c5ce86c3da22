use std::{fs::File, path::PathBuf};

use futures_util::{SinkExt, StreamExt};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::{WebSocketStream, tungstenite::Message};

use crate::{Answer, Api, Engine, Socket, eventually, peers::image, program, text, within};

const IMAGE: &str = "localhost/holdfast-shell:latest";
const TOOLS: [&str; 10] = ["bash", "cat", "env", "head", "ls", "sh", "sleep", "stty", "timeout", "true"];

impl Engine {
    /// Settings with the template `work`, which has a shell, allows all, and runs nothing of its own.
    pub fn workspace(&self, top: &str, template: &str) -> String {
        self.import_shell(&[], &[]);
        format!("{top}\n{}\n{}", self.provider_settings(), self.workspace_template("work", template))
    }

    /// Another template like that.
    pub fn workspace_template(&self, name: &str, rest: &str) -> String {
        let runs = if let Self::Process = self {
            String::new()
        } else {
            format!("provider = 'container'\nimage = '{IMAGE}'")
        };
        format!(
            "[sandboxes.templates.{name}]\nallow = ['commands', 'files', 'env', 'repo']\n{runs}\n{rest}\n"
        )
    }

    /// Makes the image of those templates, with more in it.
    pub fn import_shell(&self, programs: &[(&str, PathBuf)], folders: &[(&str, PathBuf)]) {
        if let Self::Process = self {
            return;
        }
        let archive = tempfile::NamedTempFile::new().unwrap();
        let programs = TOOLS.map(|name| (name, program(name))).into_iter().chain(programs.iter().cloned());
        image::write(&File::create(&archive).unwrap(), programs, folders).unwrap();
        self.run(&[
            "import",
            "--change=ENV PATH=/bin",
            r#"--change=CMD ["bash"]"#,
            archive.path().to_str().unwrap(),
            IMAGE,
        ]);
    }

    /// The engine's own command.
    pub fn run(&self, arguments: &[&str]) -> String {
        match self {
            Self::Process => panic!("the process provider has no engine"),
            Self::Container(podman) => podman.run(arguments).unwrap(),
            Self::Docker(docker) => docker.run(arguments).unwrap(),
        }
    }
}

/// A session whose sandbox is used through its commands and files.
#[derive(Clone)]
pub struct Workspace {
    pub api: Api,
    pub session: String,
}

impl Workspace {
    pub async fn create(api: &Api) -> Self {
        Self::create_with(api, json!({ "sandbox": "work" })).await
    }

    pub async fn create_with(api: &Api, request: Value) -> Self {
        Self { api: api.clone(), session: api.create(request).await }
    }

    pub fn via(&self, gateway: usize) -> Self {
        Self { api: self.api.via(gateway), ..self.clone() }
    }

    /// `path` is below the session's.
    pub fn request(&self, method: Method, path: &str) -> reqwest::RequestBuilder {
        self.api.request(method, &format!("/sessions/{}/{path}", self.session))
    }

    pub async fn get(&self, path: &str) -> Answer {
        Answer::to(self.request(Method::GET, path)).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Answer {
        Answer::to(self.request(Method::POST, path).json(&body)).await
    }

    pub async fn delete(&self, path: &str) -> Answer {
        Answer::to(self.request(Method::DELETE, path)).await
    }

    pub async fn write(&self, file: &str, content: impl Into<reqwest::Body>) -> Answer {
        Answer::to(self.request(Method::PUT, &format!("files/{file}")).body(content)).await
    }

    /// What shell text prints. It must succeed.
    pub async fn sh(&self, run: &str) -> String {
        let command = self.post("commands", json!({ "run": run })).await.ok();
        assert_eq!(command["exit_code"], 0, "{command}");
        text(&command["stdout"])
    }

    /// Starts a command in the background, and returns its id.
    pub async fn start(&self, mut request: Value) -> String {
        request["background"] = true.into();
        text(&self.post("commands", request).await.ok()["id"])
    }

    pub async fn attach(&self, command: &str, query: &str) -> Attached {
        let path = format!("/api/v1/sessions/{}/commands/{command}/ws?{query}", self.session);
        Attached { raw: Socket::handshake(&self.api, &path).await.unwrap(), output: Vec::new() }
    }

    pub async fn state(&self) -> Value {
        self.api.sandbox(&self.session).await
    }

    pub async fn is(&self, status: &str) -> Value {
        self.api.sandbox_is(&self.session, status).await
    }

    pub async fn ask(&self, verb: &str) -> Value {
        self.api.ask(&self.session, verb).await.ok()
    }

    /// Waits until the log has `count` events of a kind, and returns the data of all that it has.
    pub async fn events(&self, kind: &str, count: usize) -> Vec<Value> {
        eventually(&format!("{count} of {kind}"), async || {
            let events =
                self.api.history(&self.session).await.into_iter().filter(|event| event["kind"] == kind);
            Some(Vec::from_iter(events.map(|mut event| event["data"].take())))
                .filter(|found| found.len() >= count)
        })
        .await
    }
}

/// One socket to a command, which does nothing by itself.
pub struct Attached {
    pub raw: WebSocketStream<TcpStream>,
    /// All that it has been sent, of both streams.
    pub output: Vec<u8>,
}

impl Attached {
    pub async fn send(&mut self, frame: Value) {
        self.raw.send(Message::text(frame.to_string())).await.unwrap();
    }

    pub async fn type_in(&mut self, keys: &str) {
        self.raw.send(Message::binary(keys.to_owned())).await.unwrap();
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.output).into_owned()
    }

    /// Reads on until the output has `needle` in it.
    pub async fn sees(&mut self, needle: &str) {
        while !self.text().contains(needle) {
            let frame = self.read(needle).await;
            assert!(
                frame.is_some_and(|frame| frame["type"] != "ended"),
                "no {needle:?} in {:?}",
                self.text()
            );
        }
    }

    /// Reads on until a text frame of this type.
    pub async fn frame(&mut self, kind: &str) -> Value {
        loop {
            match self.read(kind).await {
                Some(frame) if frame["type"] == kind => return frame,
                Some(frame) => assert!(frame["type"] != "error" && frame["type"] != "gap", "{frame}"),
                None => panic!("no {kind} after {:?}", self.text()),
            }
        }
    }

    /// Reads on until the connection ends.
    pub async fn drain(&mut self) {
        while self.read("the socket's end").await.is_some() {}
    }

    /// `Null` for output.
    async fn read(&mut self, wanted: &str) -> Option<Value> {
        loop {
            let what = format!(
                "{wanted:?} after {:?}",
                String::from_utf8_lossy(&self.output[self.output.len().saturating_sub(500)..])
            );
            let frame = within(&what, async {
                loop {
                    match self.raw.next().await?.ok()? {
                        Message::Text(text) if text.contains(r#""ping""#) => {}
                        other => return Some(other),
                    }
                }
            });
            match frame.await? {
                Message::Binary(bytes) => self.output.extend(&bytes[1..]),
                Message::Text(text) => return Some(serde_json::from_str(&text).unwrap()),
                _ => continue,
            }
            return Some(Value::Null);
        }
    }
}
