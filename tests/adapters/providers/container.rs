//! What is particular to containers, against a real Podman and a real Docker.

use std::ffi::OsStr;
use std::fs;
use std::net::TcpListener;
use std::os::unix::{ffi::OsStrExt, fs::MetadataExt};
use std::path::PathBuf;

use bytesize::ByteSize;
use holdfast_sandbox::{Error, Limits, Method, Observed, conformance::eventually};
use holdfast_tests::peers::{ImageStore, Podman, RootlessPodman, connect_counter};
use procfs::process::Process;

use crate::providers::fixture::{DEPLOYMENT, Fixture, Settings, sandbox, snapshot};

const CONTAINER: &str = "holdfast.test.sandbox.a";

/// Reads a limit of a process, by its name under cgroups v1 or else under v2. It is read from outside,
/// because a restored container is shown some other cgroup.
fn limit(pid: &str, controller: &str, v1: &str, v2: &str) -> String {
    let groups = Process::new(pid.parse().unwrap()).unwrap().cgroups().unwrap().0;
    let path = match groups.iter().find(|group| group.controllers.iter().any(|name| name == controller)) {
        Some(group) => format!("/sys/fs/cgroup/{controller}{}/{controller}.{v1}", group.pathname),
        None => format!("/sys/fs/cgroup{}/{controller}.{v2}", groups[0].pathname),
    };
    fs::read_to_string(path).unwrap().split_whitespace().next().unwrap().to_owned()
}

#[tokio::test]
async fn limits_and_lack_of_privilege_hold_before_and_after_a_restore() {
    let (mut fixture, name) = (Fixture::container(), sandbox("a"));
    fixture.spec.limits =
        Limits { cpus: Some(0.5), memory: Some(ByteSize::mib(64)), pids: Some(40), disk: None };
    fixture.start(&name, None).await;

    for _ in 0..2 {
        let counter = fixture.resume(&name).await;
        let pid = fixture.engine(&["inspect", "--format={{.State.Pid}}", CONTAINER]);
        assert_eq!(limit(&pid, "cpu", "cfs_quota_us", "max"), "50000");
        assert_eq!(limit(&pid, "memory", "limit_in_bytes", "max"), "67108864");
        assert_eq!(limit(&pid, "pids", "max", "max"), "40");
        let status = counter.get("files//proc/1/status").await.unwrap().unwrap();
        for line in
            ["CapEff:\t0000000000000000", "CapBnd:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2"]
        {
            assert!(status.contains(line), "{line} is not in {status}");
        }
        let published = fixture.engine(&["port", CONTAINER]);
        assert!(
            published.starts_with("8080/tcp -> 127.0.0.1:") && published.lines().count() == 1,
            "{published}"
        );

        fixture.provider.checkpoint(&name).await.unwrap();
        eventually("the process to go", || async { Ok(!fs::exists(format!("/proc/{pid}"))?) }).await.unwrap();
    }
}

#[tokio::test]
async fn on_a_private_network_nothing_is_published() {
    let fixture = Fixture::container_with(|config, podman| config.network = Some(podman.network()));
    let name = sandbox("a");
    assert_eq!(fixture.start(&name, None).await.next().await.unwrap(), 1);
    assert_eq!(fixture.engine(&["port", CONTAINER]), "");

    fixture.provider.checkpoint(&name).await.unwrap();
    let endpoints = fixture.provider.resume(&name).await.unwrap();
    assert!(endpoints["web"].host.starts_with("10.89.") && endpoints["web"].port == 8080, "{endpoints:?}");
    assert_eq!(connect_counter(&endpoints).await.unwrap().next().await.unwrap(), 2);
}

#[tokio::test]
async fn one_workload_that_cannot_be_checkpointed_leaves_memory_on_offer() {
    let (fixture, name) = (Fixture::container(), sandbox("a"));
    let counter = fixture.start(&name, None).await;
    counter.next().await.unwrap();
    counter.pin().await.unwrap();

    let outcome = fixture.provider.checkpoint(&name).await;
    assert!(matches!(&outcome, Err(Error::Failed(why)) if why.contains("ghost file")), "{outcome:?}");
    assert_eq!(counter.next().await.unwrap(), 2);
    assert!(fixture.provider.capabilities().offers(Method::Memory));

    fixture.provider.freeze(&name).await.unwrap();
    fixture.provider.checkpoint(&name).await.unwrap_err();
    assert_eq!(fixture.provider.inspect(&name).await.unwrap(), Observed::Frozen);
    fixture.sweep_and_expect_nothing_left().await;
}

#[tokio::test]
async fn sandboxes_outlive_the_engine_and_memory_is_withdrawn_if_it_returns_without_criu() {
    let (mut fixture, name) = (Fixture::container(), sandbox("a"));
    let counter = fixture.start(&name, None).await;

    fixture.podman.as_mut().unwrap().kill().unwrap();
    assert!(fixture.provider.inspect(&name).await.unwrap_err().is_retryable());
    assert!(fixture.provider.checkpoint(&name).await.unwrap_err().is_retryable());
    assert!(fixture.provider.capabilities().offers(Method::Memory));

    let programs = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink("/bin/false", programs.path().join("criu")).unwrap();
    let path = format!("{}:{}", programs.path().display(), std::env::var("PATH").unwrap());
    fixture.podman.as_mut().unwrap().serve(|service| _ = service.env("PATH", path)).unwrap();

    let outcome = fixture.provider.checkpoint(&name).await;
    assert!(matches!(&outcome, Err(Error::Unsupported(why)) if why.contains("CRIU")), "{outcome:?}");
    assert_eq!(fixture.provider.capabilities().methods, [Method::Pause, Method::Filesystem]);
    assert_eq!(counter.next().await.unwrap(), 1);
}

#[tokio::test]
async fn a_rootless_podman_is_recognised_and_its_sandbox_runs_on() {
    let (podman, name) = (RootlessPodman::start().await.unwrap(), sandbox("a"));
    let provider = Settings::Container(podman.config()).provider(DEPLOYMENT);
    let counter =
        connect_counter(&provider.create(&name, &Podman::counter(), None).await.unwrap()).await.unwrap();
    assert_eq!(counter.next().await.unwrap(), 1);

    let outcome = provider.checkpoint(&name).await;
    assert!(matches!(&outcome, Err(Error::Unsupported(why)) if why.contains("rootless")), "{outcome:?}");
    assert!(!provider.capabilities().offers(Method::Memory));
    assert_eq!(counter.next().await.unwrap(), 2);
}

#[tokio::test]
async fn docker_takes_no_memory_snapshots() {
    let fixture = Fixture::docker();

    assert!(matches!(fixture.provider.checkpoint(&sandbox("a")).await, Err(Error::Unsupported(_))));
    assert_eq!(fixture.provider.capabilities().methods, [Method::Pause, Method::Filesystem]);
}

#[tokio::test]
async fn a_failed_restore_keeps_the_checkpoint() {
    let (fixture, name) = (Fixture::container(), sandbox("a"));
    let address = fixture.provider.create(&name, &fixture.spec, None).await.unwrap()["web"].to_string();
    fixture.resume(&name).await.next().await.unwrap();
    fixture.provider.checkpoint(&name).await.unwrap();

    eventually("the port to be free", || async { Ok(TcpListener::bind(&address).is_ok()) }).await.unwrap();
    let squatter = TcpListener::bind(&address).unwrap();
    let error = fixture.provider.resume(&name).await.unwrap_err();
    assert!(error.is_retryable(), "{error}");
    assert_eq!(fixture.provider.inspect(&name).await.unwrap(), Observed::Checkpointed);

    drop(squatter);
    assert_eq!(fixture.resume(&name).await.next().await.unwrap(), 2);
}

#[tokio::test]
async fn the_files_behind_a_damaged_checkpoint_can_be_saved() {
    let (fixture, name) = (Fixture::container(), sandbox("a"));
    fixture.start(&name, None).await.put("files/note", "kept").await.unwrap();
    fixture.provider.checkpoint(&name).await.unwrap();
    let checkpoint = fixture.engine(&["inspect", "--format={{.State.CheckpointPath}}", CONTAINER]);
    fs::write(format!("{checkpoint}/pstree.img"), "damaged").unwrap();

    let outcome = fixture.provider.resume(&name).await;
    assert!(matches!(outcome, Err(Error::Failed(_))), "{outcome:?}");
    assert_eq!(fixture.provider.inspect(&name).await.unwrap(), Observed::Checkpointed);

    fixture.provider.snapshot(&name, &snapshot("a")).await.unwrap();
    let heir = fixture.start(&sandbox("b"), Some(&snapshot("a"))).await;
    assert_eq!(heir.get("files/note").await.unwrap().unwrap(), "kept");
}

#[tokio::test]
async fn generations_of_snapshots_keep_the_whole_filesystem_in_few_layers_and_no_secret() {
    generations(Fixture::container_with(|config, _| config.max_layers = 2)).await;
}

async fn generations(mut fixture: Fixture) {
    fixture.spec.env.insert("TOKEN".into(), "hunter2".into());
    let mut counter = fixture.start(&sandbox("0"), None).await;
    counter.delete("files/seed").await.unwrap();

    for generation in 0..5 {
        let (name, saved) = (sandbox(&generation.to_string()), snapshot(&generation.to_string()));
        counter.put(&format!("files//tmp/{generation}"), "outside the mounts").await.unwrap();
        fixture.provider.snapshot(&name, &saved).await.unwrap();
        fixture.provider.terminate(&name).await.unwrap();

        let holder = format!("holdfast.test.snapshot.{saved}");
        let image = fixture.engine(&["inspect", "--format={{.Image}}", &holder]);
        let shown = fixture.engine(&["inspect", &holder, &image]);
        assert!(!shown.contains("hunter2"), "{shown}");
        let layers = serde_json::from_str::<serde_json::Value>(&shown).unwrap()[1]["RootFS"]["Layers"].take();
        assert_eq!(layers.as_array().unwrap().len(), [2, 3, 1, 2, 3][generation]);

        counter = fixture.start(&sandbox(&(generation + 1).to_string()), Some(&saved)).await;
        fixture.provider.delete_snapshot(&saved).await.unwrap();
    }

    for generation in 0..5 {
        assert!(counter.get(&format!("files//tmp/{generation}")).await.unwrap().is_some());
    }
    assert_eq!(counter.get("files/seed").await.unwrap(), None);
    assert_eq!(counter.get("env/TOKEN").await.unwrap().unwrap(), "hunter2");
    assert_eq!(counter.get("env/FROM_IMAGE").await.unwrap().unwrap(), "yes");
    fixture.sweep_and_expect_nothing_left().await;
}

#[tokio::test]
async fn the_user_of_an_image_can_write_to_its_mounts_in_every_generation() {
    a_user_can_write(Fixture::container()).await;
}

async fn a_user_can_write(mut fixture: Fixture) {
    let (name, saved) = (sandbox("a"), snapshot("a"));
    fixture.engine(&["create", "--name=base", Podman::COUNTER_IMAGE]);
    fixture.engine(&["commit", "--change=USER 1000:1000", "base", "localhost/unprivileged"]);
    fixture.spec.image = Some("localhost/unprivileged".into());

    let counter = fixture.start(&name, None).await;
    counter.put("files/note", "first").await.unwrap();
    counter.put("files/~/note", "first").await.unwrap();
    assert_eq!(counter.get("files/seed").await.unwrap().unwrap(), "from the image");
    fixture.provider.snapshot(&name, &saved).await.unwrap();

    let copy = fixture.start(&sandbox("b"), Some(&saved)).await;
    assert!(copy.get("files//proc/1/status").await.unwrap().unwrap().contains("Uid:\t1000"));
    for path in ["files/note", "files/new", "files/~/note", "files/~/new"] {
        copy.put(path, "second").await.unwrap();
    }
}

#[tokio::test]
async fn sockets_and_fifos_do_not_cut_a_snapshot_short() {
    let (fixture, name, saved) = (Fixture::container(), sandbox("a"), snapshot("a"));
    fixture.start(&name, None).await.put("files/z", "kept").await.unwrap();
    let workspace =
        format!("/proc/{}/cwd", fixture.engine(&["inspect", "--format={{.State.Pid}}", CONTAINER]));
    std::os::unix::net::UnixListener::bind(format!("{workspace}/a")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, format!("{workspace}/b"), 0o600.into()).unwrap();
    fs::hard_link(format!("{workspace}/z"), format!("{workspace}/y")).unwrap();

    fixture.provider.snapshot(&name, &saved).await.unwrap();

    let copy = fixture.start(&sandbox("b"), Some(&saved)).await;
    for path in ["files/y", "files/z"] {
        assert_eq!(copy.get(path).await.unwrap().unwrap(), "kept");
    }
}

mod long {
    use super::*;

    #[tokio::test]
    async fn generations_of_snapshots_keep_them_on_docker_too() {
        for store in [ImageStore::Classic, ImageStore::Containerd] {
            generations(Fixture::docker_with(store, |config| config.max_layers = 2)).await;
        }
    }

    #[tokio::test]
    async fn the_user_of_an_image_can_write_on_docker_too() {
        a_user_can_write(Fixture::docker()).await;
    }

    #[tokio::test]
    async fn odd_names_links_and_large_files_come_through_a_snapshot_on_docker() {
        let (fixture, saved) = (Fixture::docker(), snapshot("a"));
        let home_of = |name: &str| {
            let format = r#"--format={{range .Mounts}}{{if eq .Destination "/home/sandbox"}}{{.Source}}{{end}}{{end}}"#;
            PathBuf::from(fixture.engine(&["inspect", format, &format!("holdfast.test.sandbox.{name}")]))
        };
        let (long, large) = ("é\n=".repeat(50), Vec::from_iter((0..200_001_u32).map(|n| (n % 251) as u8)));
        let (not_utf8, outside) = (OsStr::from_bytes(b"\xff"), format!("../../workspace/.//{long}/"));
        fixture.start(&sandbox("a"), None).await;
        let home = home_of("a");
        fs::write(home.join(&long), &large).unwrap();
        fs::write(home.join(not_utf8), "kept").unwrap();
        fs::hard_link(home.join(&long), home.join("ü")).unwrap();
        std::os::unix::fs::symlink(&outside, home.join("outside")).unwrap();
        std::os::unix::fs::chown(home.join(not_utf8), Some(3_000_000), None).unwrap();
        rustix::fs::mkfifoat(rustix::fs::CWD, home.join("fifo"), 0o600.into()).unwrap();

        fixture.provider.snapshot(&sandbox("a"), &saved).await.unwrap();
        fixture.start(&sandbox("b"), Some(&saved)).await;

        let home = home_of("b");
        assert!(fs::read(home.join(&long)).unwrap() == large);
        assert_eq!(fs::read(home.join(not_utf8)).unwrap(), b"kept");
        assert_eq!(home.join(not_utf8).metadata().unwrap().uid(), 3_000_000);
        assert_eq!(home.join("ü").metadata().unwrap().nlink(), 2);
        assert_eq!(home.join("outside").read_link().unwrap().as_os_str(), &*outside);
    }
}
