//! A real server with a scripted model, and ways to watch what the adapter reports.

use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fs, time::Duration};

use holdfast_agent::{Agent, Delivery, Ending, Error, Turn, Update, Verdict};
use holdfast_doubles::model::{Model, Script};
use holdfast_opencode::OpenCode;
use holdfast_tests::peers::opencode as testing;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::{sync::watch, task::JoinHandle};

const PASSWORD: &str = "open sesame";
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Rig {
    pub agent: OpenCode,
    pub address: String,
    pub workspace: PathBuf,
    model: Model,
    process: Child,
    folder: TempDir,
}

impl Rig {
    pub async fn start() -> Self {
        let model = Model::start(([127, 0, 0, 1], 0).into()).await.unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let folder = TempDir::new().unwrap();
        let workspace = folder.path().join("workspace");
        fs::create_dir(&workspace).unwrap();
        let process = command(&model, &address, &folder).current_dir(&workspace).spawn().unwrap();
        let agent = OpenCode::new(&address, Some(PASSWORD)).unwrap();
        let rig = Self { agent, address, workspace, model, process, folder };
        rig.answers().await;
        rig
    }

    /// The adapter waits only so long for a server that is starting, and leaves the next try to its caller.
    async fn answers(&self) {
        soon(async {
            while let Err(Error::Unreachable(_)) = self.agent.conversation("first", None).await {}
        })
        .await;
    }

    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    pub async fn start_again(&mut self) {
        let mut command = command(&self.model, &self.address, &self.folder);
        self.process = command.current_dir(&self.workspace).spawn().unwrap();
        self.answers().await;
    }

    /// A new turn in the session's conversation. Each key sorts before the last, like that of a task that
    /// waited while younger ones ran.
    pub async fn turn(&self, session: &str) -> (Turn, Script) {
        static KEYS: AtomicU64 = AtomicU64::new(u64::MAX);
        let key = format!("{:032x}", KEYS.fetch_sub(1, Ordering::Relaxed));
        let conversation = self.agent.conversation(session, None).await.unwrap();
        let (prompt, script) = (format!("Do {key}."), self.model.script(&key));
        (
            Turn {
                key,
                conversation,
                prompt,
                budget: PATIENCE,
                delivery: Delivery::NeverSent,
                ..Turn::default()
            },
            script,
        )
    }

    pub fn follow(&self, turn: &Turn) -> Following {
        let (agent, turn, updates) = (self.agent.clone(), turn.clone(), Log::default());
        let log = updates.clone();
        Following {
            updates,
            task: tokio::spawn(async move { agent.follow(&turn, &|it| log.push(it)).await }),
        }
    }

    /// A request such as a person would make through the proxy.
    pub async fn post(&self, path: &str, body: Value) -> String {
        let client = holdfast_http::pooled().build().unwrap();
        let request = client.post(format!("http://{}{path}", self.address)).json(&body);
        let response = request.basic_auth("opencode", Some(PASSWORD)).send().await.unwrap();
        response.error_for_status().unwrap().text().await.unwrap()
    }

    pub async fn prompt_as_a_person(&self, turn: &Turn) {
        let prompt = json!({ "parts": [{ "type": "text", "text": turn.prompt }] });
        self.post(&format!("/session/{}/prompt_async", turn.conversation), prompt).await;
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.kill();
    }
}

fn command(model: &Model, address: &str, folder: &TempDir) -> Command {
    let words = testing::process_command().unwrap();
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).stdin(Stdio::null()).stdout(Stdio::null()).env_clear();
    command.envs(testing::environment(&format!("http://{}/v1", model.address)));
    command.env("PATH", "/usr/bin:/bin").env("HOME", folder.path().join("home"));
    command.env("PORT_AGENT", address.split_once(':').unwrap().1).env("OPENCODE_SERVER_PASSWORD", PASSWORD);
    command
}

#[derive(Clone)]
pub struct Log<T>(watch::Sender<Vec<T>>);

impl<T> Default for Log<T> {
    fn default() -> Self {
        Self(watch::Sender::default())
    }
}

impl<T: Clone> Log<T> {
    pub fn push(&self, entry: T) {
        self.0.send_modify(|log| log.push(entry));
    }

    pub fn all(&self) -> Vec<T> {
        self.0.borrow().clone()
    }

    pub async fn until(&self, condition: impl Fn(&[T]) -> bool) {
        soon(self.0.subscribe().wait_for(|log| condition(log))).await.unwrap();
    }
}

pub struct Following {
    pub updates: Log<Update>,
    task: JoinHandle<Result<Ending, Error>>,
}

impl Following {
    pub async fn until(&self, update: Update) {
        self.updates.until(|updates| updates.contains(&update)).await;
    }

    pub async fn result(&mut self) -> Result<Ending, Error> {
        soon(&mut self.task).await.unwrap()
    }

    /// Also checks that each text that was reported is a prefix of the last.
    pub async fn ending(&mut self) -> Ending {
        let ending = self.result().await.unwrap();
        for update in self.updates.all() {
            if let Update::Text(text) = update {
                assert!(ending.text.starts_with(&text), "{text:?} does not begin {:?}", ending.text);
            }
        }
        ending
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub fn completed(text: &str) -> Ending {
    Ending { verdict: Verdict::Completed, text: text.into() }
}

/// Arguments for the `bash` tool, which then runs until a file named `gate` exists or its folder is gone.
pub fn wait_for_file(gate: &str) -> Value {
    let command = format!(r#"while [ -d "$PWD" ] && [ ! -e {gate} ]; do sleep 0.05; done"#);
    json!({ "command": command, "description": "Wait" })
}

pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("waited too long")
}
