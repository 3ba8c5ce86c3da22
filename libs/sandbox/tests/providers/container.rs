//! What is particular to containers, against a real Podman.

use std::fs;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use holdfast_sandbox::conformance::{Counter, eventually};
use holdfast_sandbox::{Error, Limits, Method, Observed};

use crate::fixture::{Fixture, sandbox, snapshot};

const CONTAINER: &str = "holdfast.test.sandbox.a";

/// Reads a cgroup file from inside the sandbox, by its name under v2 or else under v1.
async fn cgroup(counter: &Counter, v2: &str, v1: &str) -> String {
    let read = async |name| counter.get(&format!("files//sys/fs/cgroup/{name}")).await.unwrap();
    read(v2).await.or(read(v1).await).unwrap().split_whitespace().next().unwrap().to_owned()
}

#[tokio::test]
async fn limits_and_lack_of_privilege_hold_before_and_after_a_restore() {
    let (mut fixture, name) = (Fixture::container(), sandbox("a"));
    fixture.spec.limits = Limits { cpus: Some(0.5), memory: Some(ByteSize::mib(64)), pids: Some(40) };
    fixture.start(&name, None).await;

    for _ in 0..2 {
        let counter = fixture.resume(&name).await;
        assert_eq!(cgroup(&counter, "cpu.max", "cpu/cpu.cfs_quota_us").await, "50000");
        assert_eq!(cgroup(&counter, "memory.max", "memory/memory.limit_in_bytes").await, "67108864");
        assert_eq!(cgroup(&counter, "pids.max", "pids/pids.max").await, "40");
        let status = counter.get("files//proc/1/status").await.unwrap().unwrap();
        for line in
            ["CapEff:\t0000000000000000", "CapBnd:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2"]
        {
            assert!(status.contains(line), "{line} is not in {status}");
        }
        let published = fixture.podman(&["port", CONTAINER]);
        assert!(
            published.starts_with("8080/tcp -> 127.0.0.1:") && published.lines().count() == 1,
            "{published}"
        );

        let pid = fixture.podman(&["inspect", "--format={{.State.Pid}}", CONTAINER]);
        fixture.provider.checkpoint(&name).await.unwrap();
        eventually("the process to go", || async { Ok(!fs::exists(format!("/proc/{pid}"))?) }).await.unwrap();
    }
}

#[tokio::test]
async fn on_a_private_network_nothing_is_published() {
    let fixture = Fixture::container_with(|config, podman| config.network = Some(podman.network()));
    let name = sandbox("a");
    assert_eq!(fixture.start(&name, None).await.next().await.unwrap(), 1);
    assert_eq!(fixture.podman(&["port", CONTAINER]), "");

    fixture.provider.checkpoint(&name).await.unwrap();
    let endpoints = fixture.provider.resume(&name).await.unwrap();
    assert!(endpoints["web"].host.starts_with("10.89.") && endpoints["web"].port == 8080, "{endpoints:?}");
    assert_eq!(Counter::connect(&endpoints).await.unwrap().next().await.unwrap(), 2);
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
async fn a_sandbox_with_a_damaged_checkpoint_restarts_on_its_files() {
    let (fixture, name) = (Fixture::container(), sandbox("a"));
    fixture.start(&name, None).await.put("files/note", "kept").await.unwrap();
    fixture.provider.checkpoint(&name).await.unwrap();
    let checkpoint = fixture.podman(&["inspect", "--format={{.State.CheckpointPath}}", CONTAINER]);
    fs::write(format!("{checkpoint}/pstree.img"), "damaged").unwrap();

    let outcome = fixture.provider.resume(&name).await;
    assert!(matches!(outcome, Err(Error::Failed(_))), "{outcome:?}");
    assert_eq!(fixture.provider.inspect(&name).await.unwrap(), Observed::Checkpointed);

    let counter = Counter::connect(&fixture.provider.restart(&name).await.unwrap()).await.unwrap();
    assert_eq!(counter.get("files/note").await.unwrap().unwrap(), "kept");
    counter.next().await.unwrap();
    fixture.provider.checkpoint(&name).await.unwrap();
    assert_eq!(fixture.resume(&name).await.next().await.unwrap(), 2);
}

#[tokio::test]
async fn generations_of_snapshots_keep_the_whole_filesystem_in_few_layers_and_no_secret() {
    let mut fixture = Fixture::container_with(|config, _| config.max_layers = 2);
    fixture.spec.env.insert("TOKEN".into(), "hunter2".into());
    let mut counter = fixture.start(&sandbox("0"), None).await;
    counter.delete("files/seed").await.unwrap();

    for generation in 0..5 {
        let (name, saved) = (sandbox(&generation.to_string()), snapshot(&generation.to_string()));
        counter.put(&format!("files//tmp/{generation}"), "outside the mounts").await.unwrap();
        fixture.provider.snapshot(&name, &saved).await.unwrap();
        fixture.provider.terminate(&name).await.unwrap();

        let holder = format!("holdfast.test.snapshot.{saved}");
        let image = fixture.podman(&["inspect", "--format={{.Image}}", &holder]);
        let shown = fixture.podman(&["inspect", &holder, &image]);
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
#[ignore = "a benchmark, which needs an idle machine"]
async fn resume_costs_little_more_than_a_bare_restore() {
    let (fixture, name) = (Fixture::container(), sandbox("a"));
    fixture.start(&name, None).await;
    let socket = fixture.podman.as_ref().unwrap().socket();
    let engine = reqwest::Client::builder().unix_socket(socket).build().unwrap();
    let url = format!(
        "http://engine/v4.0.0/libpod/containers/{CONTAINER}/restore?tcpEstablished=true&fileLocks=true"
    );

    let [mut bare, mut ours] = [const { Vec::<Duration>::new() }; 2];
    for round in 0..30 {
        fixture.provider.checkpoint(&name).await.unwrap();
        let began = Instant::now();
        if round % 2 == 0 {
            engine.post(&url).send().await.unwrap().error_for_status().unwrap();
            bare.push(began.elapsed());
        } else {
            fixture.provider.resume(&name).await.unwrap();
            ours.push(began.elapsed());
        }
    }
    let [bare, ours] = [bare, ours].map(|mut times| *times.select_nth_unstable(7).1);
    println!("median of 15: bare restore {bare:.0?}, resume {ours:.0?}");
    assert!(ours < bare.mul_f64(1.2));
}
