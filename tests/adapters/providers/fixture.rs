use std::sync::Arc;

use holdfast_provider_container as container;
use holdfast_provider_container::ContainerProvider;
use holdfast_provider_process as process;
use holdfast_provider_process::ProcessProvider;
use holdfast_sandbox::{
    Observed, Provider, SandboxName, SnapshotName, Spec,
    conformance::{Counter, eventually},
};
use holdfast_tests::peers::{Docker, ImageStore, Podman, connect_counter, process_counter};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

pub const DEPLOYMENT: &str = "test";

pub fn sandbox(name: &str) -> SandboxName {
    name.parse().unwrap()
}

pub fn snapshot(name: &str) -> SnapshotName {
    name.parse().unwrap()
}

/// Enough to make the same provider again, in this process or another.
#[derive(Clone, Serialize, Deserialize)]
pub enum Settings {
    Process(process::Config),
    Container(container::Config),
}

impl Settings {
    pub fn provider(&self, deployment: &str) -> Arc<dyn Provider> {
        let deployment = deployment.parse().unwrap();
        match self.clone() {
            Self::Process(config) => Arc::new(ProcessProvider::new(deployment, config).unwrap()),
            Self::Container(config) => Arc::new(ContainerProvider::new(deployment, config).unwrap()),
        }
    }
}

pub struct Fixture {
    pub settings: Settings,
    pub provider: Arc<dyn Provider>,
    pub spec: Spec,
    pub root: Option<TempDir>,
    pub podman: Option<Podman>,
    docker: Option<Docker>,
}

impl Fixture {
    pub fn process() -> Self {
        Self::process_with(|_| {})
    }

    pub fn process_with(adjust: impl FnOnce(&mut process::Config)) -> Self {
        let root = TempDir::new().unwrap();
        let mut config = process::Config::new(root.path());
        adjust(&mut config);
        Self::new(Settings::Process(config), process_counter().unwrap(), Some(root), None)
    }

    pub fn container() -> Self {
        Self::container_with(|_, _| {})
    }

    pub fn container_with(adjust: impl FnOnce(&mut container::Config, &Podman)) -> Self {
        let podman = Podman::start().unwrap();
        let mut config = podman.config();
        adjust(&mut config, &podman);
        Self::new(Settings::Container(config), Podman::counter(), None, Some(podman))
    }

    pub fn docker() -> Self {
        Self::docker_with(ImageStore::Classic, |_| {})
    }

    pub fn docker_with(store: ImageStore, adjust: impl FnOnce(&mut container::Config)) -> Self {
        let docker = Docker::start_with(store).unwrap();
        let mut config = docker.config();
        adjust(&mut config);
        let mut fixture = Self::new(Settings::Container(config), Podman::counter(), None, None);
        fixture.docker = Some(docker);
        fixture
    }

    fn new(settings: Settings, spec: Spec, root: Option<TempDir>, podman: Option<Podman>) -> Self {
        Self { provider: settings.provider(DEPLOYMENT), settings, spec, root, podman, docker: None }
    }

    /// Runs the engine's own command.
    pub fn engine(&self, arguments: &[&str]) -> String {
        match &self.docker {
            Some(docker) => docker.run(arguments).unwrap(),
            None => self.podman.as_ref().unwrap().run(arguments).unwrap(),
        }
    }

    pub async fn start(&self, name: &SandboxName, from: Option<&SnapshotName>) -> Counter {
        connect_counter(&self.provider.create(name, &self.spec, from).await.unwrap()).await.unwrap()
    }

    pub async fn resume(&self, name: &SandboxName) -> Counter {
        connect_counter(&self.provider.resume(name).await.unwrap()).await.unwrap()
    }

    pub async fn await_exit(&self, name: &SandboxName) {
        eventually("the exit", || async { Ok(self.provider.inspect(name).await? == Observed::Exited) })
            .await
            .unwrap();
    }

    /// Removes whatever is listed, as the sweeper would, and checks that nothing went unlisted.
    pub async fn sweep_and_expect_nothing_left(&self) {
        sweep(&*self.provider).await;
        if let Some(root) = &self.root {
            for folder in root.path().read_dir().unwrap() {
                let left = Vec::from_iter(folder.unwrap().path().read_dir().unwrap());
                assert!(left.is_empty(), "{left:?}");
            }
        } else {
            let mut list = vec!["ps", "--all", "--format={{.Names}}"];
            list.extend(self.podman.is_some().then_some("--external"));
            assert_eq!(self.engine(&list), "");
            assert_eq!(self.engine(&["volume", "ls", "--quiet"]), "");
            assert_eq!(
                self.engine(&["images", "--all", "--format={{.Repository}}:{{.Tag}}"]),
                Podman::COUNTER_IMAGE
            );
        }
    }
}

/// Processes outlive their provider by design, so a test that fails must not leave them behind.
impl Drop for Fixture {
    fn drop(&mut self) {
        let Some(root) = &self.root else { return };
        let shelves =
            root.path().read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let providers = Vec::from_iter(
            shelves.filter_map(|name| Some(self.settings.provider(name.strip_suffix(".sandbox")?))),
        );
        let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let _ = std::thread::spawn(move || {
            providers.iter().for_each(|provider| runtime().block_on(sweep(&**provider)))
        })
        .join();
    }
}

async fn sweep(provider: &dyn Provider) {
    let inventory = provider.list().await.unwrap();
    for listed in inventory.snapshots {
        provider.delete_snapshot(&listed.name).await.unwrap();
    }
    for listed in inventory.sandboxes {
        provider.terminate(&listed.name).await.unwrap();
    }
}

/// Makes a test for each provider, on each engine, out of an `async fn(Fixture)`.
macro_rules! on_both_providers {
    ($check:ident) => {
        mod $check {
            #[tokio::test]
            async fn process() {
                super::$check($crate::providers::fixture::Fixture::process()).await;
            }

            #[tokio::test]
            async fn container() {
                super::$check($crate::providers::fixture::Fixture::container()).await;
            }

            #[tokio::test]
            async fn docker_container() {
                super::$check($crate::providers::fixture::Fixture::docker()).await;
            }
        }
    };
}
pub(crate) use on_both_providers;
