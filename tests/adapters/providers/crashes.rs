//! Each call is made by a second process, which is killed or frozen partway, and is then repeated by us.

use std::process::Stdio;
use std::time::{Duration, Instant};

use holdfast_sandbox::{Observed, Provider, SandboxName, SnapshotName, Spec};
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::providers::fixture::{DEPLOYMENT, Fixture, Settings, sandbox, snapshot};

/// Makes this binary a victim: it makes the call described in the variable, and nothing else.
const ORDER: &str = "HOLDFAST_TEST_ORDER";
const CALLING: &str = "calling";

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Call {
    Create(SandboxName, Option<SnapshotName>),
    Checkpoint(SandboxName),
    Freeze(SandboxName),
    Resume(SandboxName),
    Restart(SandboxName),
    Snapshot(SandboxName, SnapshotName),
    Terminate(SandboxName),
    DeleteSnapshot(SnapshotName),
}

impl Call {
    async fn make(&self, provider: &dyn Provider, spec: &Spec) -> holdfast_sandbox::Result<()> {
        match self {
            Self::Create(name, from) => provider.create(name, spec, from.as_ref()).await.map(drop),
            Self::Checkpoint(name) => provider.checkpoint(name).await,
            Self::Freeze(name) => provider.freeze(name).await,
            Self::Resume(name) => provider.resume(name).await.map(drop),
            Self::Restart(name) => provider.restart(name).await.map(drop),
            Self::Snapshot(name, snapshot) => provider.snapshot(name, snapshot).await,
            Self::Terminate(name) => provider.terminate(name).await,
            Self::DeleteSnapshot(snapshot) => provider.delete_snapshot(snapshot).await,
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Fate {
    /// Makes the call to its end and exits, which shows how long it takes.
    Exits,
    /// Killed after this share of that time.
    Killed(f64),
    /// Stopped after this share of that time, and continued once its successor is done.
    Frozen(f64),
}

struct Life<'a> {
    test: &'a str,
    fixture: &'a Fixture,
    fate: Fate,
    durations: &'a mut Vec<Duration>,
    step: usize,
}

impl Life<'_> {
    async fn spawn_victim(&self, call: &Call) -> Child {
        let order = serde_json::to_string(&(&self.fixture.settings, &self.fixture.spec, call)).unwrap();
        let mut victim = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", self.test, "--nocapture"])
            .env(ORDER, order)
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let first_line = BufReader::new(victim.stderr.as_mut().unwrap()).lines().next_line().await.unwrap();
        assert_eq!(first_line.as_deref(), Some(CALLING));
        victim
    }

    async fn call(&mut self, call: Call) {
        let mut victim = self.spawn_victim(&call).await;
        let pid = Pid::from_raw(victim.id().unwrap().try_into().unwrap()).unwrap();
        let (began, fate) = (Instant::now(), self.fate);
        if let Fate::Killed(share) | Fate::Frozen(share) = fate {
            // This waits for nothing: it picks the moment to strike.
            std::thread::sleep(self.durations[self.step].mul_f64(share));
            kill_process(pid, if matches!(fate, Fate::Killed(_)) { Signal::KILL } else { Signal::STOP })
                .unwrap();
        } else {
            assert!(victim.wait().await.unwrap().success(), "{call:?} failed");
            self.durations.push(began.elapsed());
        }

        let outcome = call.make(&*self.fixture.provider, &self.fixture.spec).await;
        assert_eq!(outcome, Ok(()), "repeating {call:?} after a caller that {fate:?}");
        if let Fate::Frozen(_) = fate {
            kill_process(pid, Signal::CONT).unwrap();
        }
        victim.wait().await.unwrap();
        self.step += 1;
    }

    /// Takes a sandbox through every call, checking that it loses neither memory nor files.
    async fn live(&mut self, round: usize) {
        let (fixture, provider) = (self.fixture, &self.fixture.provider);
        let (name, heir) = (sandbox(&format!("a-{round}")), sandbox(&format!("b-{round}")));
        let saved = snapshot(&format!("a-{round}"));
        let files = || (0..20).map(|index| (format!("files/{index}"), index.to_string().repeat(20_000)));

        self.call(Call::Create(name.clone(), None)).await;
        let counter = fixture.resume(&name).await;
        assert_eq!(counter.next().await.unwrap(), 1);
        for (path, contents) in files() {
            counter.put(&path, &contents).await.unwrap();
        }

        self.call(Call::Freeze(name.clone())).await;
        assert_eq!(provider.inspect(&name).await.unwrap(), Observed::Frozen);
        if fixture.podman.is_some() {
            self.call(Call::Checkpoint(name.clone())).await;
            assert_eq!(provider.inspect(&name).await.unwrap(), Observed::Checkpointed);
        }
        self.call(Call::Resume(name.clone())).await;
        self.call(Call::Snapshot(name.clone(), saved.clone())).await;
        let counter = fixture.resume(&name).await;
        assert_eq!(counter.next().await.unwrap(), 2);

        counter.exit().await.unwrap();
        fixture.await_exit(&name).await;
        self.call(Call::Restart(name.clone())).await;
        assert_eq!(fixture.resume(&name).await.next().await.unwrap(), 1);
        self.call(Call::Terminate(name.clone())).await;
        assert_eq!(provider.inspect(&name).await.unwrap(), Observed::Missing);

        self.call(Call::Create(heir.clone(), Some(saved.clone()))).await;
        self.call(Call::DeleteSnapshot(saved.clone())).await;
        assert!(!provider.has_snapshot(&saved).await.unwrap());
        let counter = fixture.resume(&heir).await;
        for (path, contents) in files() {
            assert!(counter.get(&path).await.unwrap() == Some(contents), "{path} differs");
        }
        provider.terminate(&heir).await.unwrap();
    }
}

async fn survive(test: &str, fixture: fn() -> Fixture, fates: impl IntoIterator<Item = Fate>) {
    if let Ok(order) = std::env::var(ORDER) {
        let (settings, spec, call): (Settings, Spec, Call) = serde_json::from_str(&order).unwrap();
        let provider = settings.provider(DEPLOYMENT);
        eprintln!("{CALLING}");
        std::process::exit(call.make(&*provider, &spec).await.map_or(1, |()| 0));
    }

    let (fixture, mut durations) = (fixture(), Vec::new());
    for (round, fate) in [Fate::Exits].into_iter().chain(fates).enumerate() {
        Life { test, fixture: &fixture, fate, durations: &mut durations, step: 0 }.live(round).await;
    }
    fixture.sweep_and_expect_nothing_left().await;
}

#[tokio::test]
async fn processes_survive_their_callers() {
    let fates = (0..10)
        .map(|tenths| f64::from(tenths) / 10.0)
        .flat_map(|share| [Fate::Killed(share), Fate::Frozen(share)]);
    survive("providers::crashes::processes_survive_their_callers", Fixture::process, fates).await;
}

mod long {
    use super::*;

    /// None is frozen: Docker locks a container while its files are copied, so the successor would wait for the victim.
    #[tokio::test]
    async fn docker_containers_survive_their_callers() {
        let fates = [Fate::Killed(0.15), Fate::Killed(0.4), Fate::Killed(0.7)];
        survive("providers::crashes::long::docker_containers_survive_their_callers", Fixture::docker, fates)
            .await;
    }

    #[tokio::test]
    async fn containers_survive_their_callers() {
        let fates = [Fate::Killed(0.15), Fate::Killed(0.4), Fate::Killed(0.7), Fate::Frozen(0.3)];
        survive("providers::crashes::long::containers_survive_their_callers", Fixture::container, fates)
            .await;
    }
}
