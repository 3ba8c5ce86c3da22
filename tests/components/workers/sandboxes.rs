//! What the tests of the controller and of the sweeper share. Each sandbox runs the counter.

use holdfast_machines::sandbox::Request;
use holdfast_protocol::{Refusal, SessionId, sandbox::ChangeCause};
use holdfast_sandbox::{Observed, Provider, SandboxName, conformance::Counter};
use holdfast_sandbox_driver::{Driver, Ownership};
use holdfast_store::SandboxRow;
use holdfast_tests::{Engine, eventually, peers::connect_counter, processes_of, text, within};
use serde_json::{Value, json};

use super::Rig;
use crate::stage;

pub struct Sandbox<'a> {
    rig: &'a Rig,
    pub session: SessionId,
    driver: Driver,
}

impl Rig {
    /// A running sandbox that has counted to 1 and written the file `note`. No controller needs to be up.
    pub async fn sandbox(&self, engine: &Engine) -> Sandbox<'_> {
        let provider = if matches!(engine, Engine::Process) { "process" } else { "container" };
        let session = stage::sandbox(&self.store, provider).await;
        // So that a short `idle_after` does not race the start.
        self.store.hold_put(session, "start", stage::HOUR).await.unwrap();
        let sandbox = Sandbox { rig: self, session, driver: Driver::new(&self.backends).await.unwrap() };
        sandbox.driver.drive(session, Ownership::Owned).await.unwrap();
        sandbox.is("running").await;
        assert_eq!(sandbox.next().await, 1);
        sandbox.counter().await.put("files/note", "kept").await.unwrap();
        self.store.hold_release(session, "start").await.unwrap();
        sandbox
    }
}

impl Sandbox<'_> {
    pub async fn row(&self) -> SandboxRow {
        self.rig.store.sandbox_get(self.session).await.unwrap().unwrap()
    }

    pub async fn state(&self) -> Value {
        json!(self.row().await.state.describe(self.session))
    }

    pub async fn is(&self, status: &str) -> Value {
        let found = async || Some(self.state().await).filter(|state| state["status"] == status);
        eventually(&format!("the sandbox to be {status}"), found).await
    }

    /// As a gateway asks.
    pub async fn ask(&self, request: Request) -> Result<(), Refusal> {
        within(
            "an answer",
            self.rig.backends.ask_sandbox_and_wait(self.session, request, ChangeCause::Requested.into()),
        )
        .await
        .unwrap()
    }

    pub fn provider(&self) -> &dyn Provider {
        let sites = self.driver.providers.all();
        &*sites.iter().find(|site| site.engine.is_some()).unwrap_or(&sites[0]).provider
    }

    pub async fn name(&self) -> SandboxName {
        text(&self.state().await["sandbox_id"]).parse().unwrap()
    }

    /// Fails unless it runs, by the provider's account and just where its row says.
    pub async fn counter(&self) -> Counter {
        assert_eq!(self.driver.probe(&self.row().await).await, Some(true), "{}", self.state().await);
        let Observed::Running(endpoints) = self.provider().inspect(&self.name().await).await.unwrap() else {
            panic!("the sandbox does not run");
        };
        connect_counter(&endpoints).await.unwrap()
    }

    /// The next number, which the sandbox keeps only in memory.
    pub async fn next(&self) -> u64 {
        self.counter().await.next().await.unwrap()
    }

    /// Of all that its session has ever started, those that are counters and not what launches one.
    pub fn processes(&self) -> Vec<u32> {
        let name = |pid: &u32| std::fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
        processes_of(&self.session.to_string()).into_iter().filter(|pid| name(pid).contains("coun")).collect()
    }

    /// The statuses in its log.
    pub async fn timeline(&self) -> Vec<String> {
        self.rig.events(self.session).await.iter().map(|event| text(&event["data"]["status"])).collect()
    }
}
