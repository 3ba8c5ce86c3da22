//! The doubles, and a provider or a stack that is aimed at them.

use std::{sync::Arc, time::SystemTime};

use holdfast_sandbox::{
    Endpoints, Provider, SandboxName, SnapshotName, Spec,
    cloud::{Ledger, MemoryLedger},
    conformance,
};
use holdfast_tests::{
    Counter, Stack,
    peers::{Clouds, counter_program, process_counter},
};
use serde_json::{Value, json};

pub const KEY: &str = "ours-1";

/// Makes a test for each cloud, and for Modal's older kind of sandbox, out of an `async fn(Rig)`.
macro_rules! on_both_clouds {
    ($check:ident) => {
        mod $check {
            #[tokio::test]
            async fn e2b() {
                super::$check(super::Rig::new("e2b")).await;
            }

            #[tokio::test]
            async fn modal() {
                super::$check(super::Rig::new("modal")).await;
            }

            #[tokio::test]
            async fn modal_v1() {
                super::$check(super::Rig::modal_v1()).await;
            }
        }
    };
}
pub(super) use on_both_clouds;

macro_rules! on_both_kinds_of_modal {
    ($check:ident) => {
        mod $check {
            #[tokio::test]
            async fn v1() {
                super::$check(super::Rig::modal_v1()).await;
            }

            #[tokio::test]
            async fn v2() {
                super::$check(super::Rig::new("modal")).await;
            }
        }
    };
}
pub(super) use on_both_kinds_of_modal;

/// When dropped, fails the test if any request or reply broke the vendors' descriptions.
pub struct Doubles(pub Clouds);

impl Doubles {
    pub fn start() -> Self {
        Self(Clouds::start().unwrap())
    }

    pub fn order(&self, name: &str, arguments: Value) -> Value {
        self.0.order(name, arguments).unwrap()
    }

    pub fn ask(&self, name: &str) -> Value {
        self.order(name, json!({}))
    }

    /// Has a fault of this kind strike the next request for each call. `doubles/script.py` lists the kinds.
    pub fn strike(&self, kind: &str, calls: &[&str]) {
        let faults = Vec::from_iter(calls.iter().map(|call| json!({ "call": call, "kind": kind })));
        self.order("faults", json!({ "faults": faults }));
    }

    /// Ends all faults, and returns how many had not struck.
    pub fn calm(&self) -> u64 {
        self.order("faults", json!({ "faults": [] })).as_u64().unwrap()
    }

    pub fn count(&self, call: &str) -> usize {
        self.ask("calls").as_array().unwrap().iter().filter(|made| *made == call).count()
    }

    #[track_caller]
    pub fn hold_nothing(&self) {
        assert_eq!(self.ask("holdings"), json!({ "sandboxes": 0, "snapshots": 0 }));
    }

    /// Settings with the templates `e2b` and `modal`, which run the counter. The arguments are TOML.
    pub fn settings(&self, top: &str, template: &str) -> String {
        let runs = format!("command = [{:?}]\n{template}", counter_program().unwrap());
        let templates = ["e2b", "modal"].map(|cloud| cloud_template(cloud, cloud, &runs));
        format!("{}{top}\n{}", self.0.settings(KEY), templates.concat())
    }
}

impl Drop for Doubles {
    fn drop(&mut self) {
        let violations = self.0.order("violations", json!({}));
        if std::thread::panicking() {
            eprintln!("violations: {violations:?}");
        } else {
            assert_eq!(violations.unwrap(), json!([]));
        }
    }
}

pub fn cloud_template(name: &str, cloud: &str, rest: &str) -> String {
    format!(
        "[sandboxes.templates.{name}]\nprovider = '{cloud}'\nimage = '{}'\nports.web = 8080\n{rest}\n",
        Clouds::IMAGE
    )
}

/// A session on this template, whose counter has been reached and has the file `note`.
pub async fn session(stack: &Stack, template: &str) -> Counter {
    let counter = Counter::from_template(&stack.user("ann").await, template).await;
    assert_eq!(counter.next().await, 1);
    counter.write("note", "kept").await;
    counter
}

pub fn sandbox(name: &str) -> SandboxName {
    name.parse().unwrap()
}

pub fn snapshot(name: &str) -> SnapshotName {
    name.parse().unwrap()
}

/// One cloud's provider, called directly.
pub struct Rig {
    pub cloud: &'static str,
    pub provider: Box<dyn Provider>,
    pub http: reqwest::Client,
    pub spec: Spec,
    pub doubles: Doubles,
    pub is_modal_v1: bool,
    ledger: Arc<dyn Ledger>,
}

impl Rig {
    pub fn new(cloud: &'static str) -> Self {
        Self::on(cloud, Arc::new(MemoryLedger::default()))
    }

    pub fn modal_v1() -> Self {
        Self { is_modal_v1: true, ..Self::on("modal", Arc::new(AsReleased::default())) }
    }

    fn on(cloud: &'static str, ledger: Arc<dyn Ledger>) -> Self {
        let doubles = Doubles::start();
        let (provider, http) = doubles.0.provider(cloud, &doubles.0.settings(KEY), "test", &ledger).unwrap();
        Self { cloud, provider, http, spec: counter_spec(), doubles, is_modal_v1: false, ledger }
    }

    /// The same deployment's provider in another process, with other credentials or more settings.
    pub fn other(&self, key: &str, more: &str) -> Box<dyn Provider> {
        let settings = format!("{}{more}", self.doubles.0.settings(key));
        self.doubles.0.provider(self.cloud, &settings, "test", &self.ledger).unwrap().0
    }

    pub fn either<T>(&self, e2b: T, modal: T) -> T {
        if self.cloud == "e2b" { e2b } else { modal }
    }

    pub async fn reach(&self, endpoints: holdfast_sandbox::Result<Endpoints>) -> conformance::Counter {
        conformance::Counter::connect_with(&self.http, &endpoints.unwrap()).await.unwrap()
    }

    /// A sandbox that has counted to 1 and has the file `note`.
    pub async fn start(&self, name: &SandboxName) -> conformance::Counter {
        let counter = self.reach(self.provider.create(name, &self.spec, None).await).await;
        assert_eq!(counter.next().await.unwrap(), 1);
        counter.put("files/note", "kept").await.unwrap();
        counter
    }

    /// By the method that keeps its memory.
    pub async fn sleep(&self, name: &SandboxName) -> holdfast_sandbox::Result<()> {
        self.either(self.provider.freeze(name), self.provider.checkpoint(name)).await
    }
}

/// Stores Modal's records as 0.1.0 did, which makes their sandboxes V1.
#[derive(Debug, Default)]
struct AsReleased(MemoryLedger);

#[async_trait::async_trait]
impl Ledger for AsReleased {
    async fn get(&self, key: &str) -> holdfast_sandbox::Result<Option<String>> {
        self.0.get(key).await
    }

    async fn swap(
        &self,
        key: &str,
        old: Option<&str>,
        new: &str,
        uses: &[String],
    ) -> holdfast_sandbox::Result<bool> {
        self.0.swap(key, old, &new.replace("definition_v2", "definition"), uses).await
    }

    async fn remove(&self, key: &str) -> holdfast_sandbox::Result<()> {
        self.0.remove(key).await
    }

    async fn list(&self, prefix: &str) -> holdfast_sandbox::Result<Vec<(String, SystemTime)>> {
        self.0.list(prefix).await
    }

    async fn uses(&self, image: &str) -> holdfast_sandbox::Result<bool> {
        self.0.uses(image).await
    }
}

pub fn counter_spec() -> Spec {
    Spec { image: Some(Clouds::IMAGE.into()), ..process_counter().unwrap() }
}

/// Its next number, and its note.
pub async fn contents(counter: &conformance::Counter) -> (u64, String) {
    (counter.next().await.unwrap(), counter.get("files/note").await.unwrap().unwrap())
}
