//! A server's folder is a small tmpfs that only the stack sees. Mounting it takes root.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use holdfast_tests::{Api, Process, Stack, binary, eventually, until};
use serde_json::json;

use super::{doctor, read_from};

/// Also returns a file on that disk, to fill it with.
async fn start_on_small_disk(server: &'static str, size: &'static str) -> (Stack, PathBuf) {
    let stack = Stack::start_with(1, "", move |_| {
        let mount = format!("mkdir -p stack/{server} && mount -t tmpfs -o size={size} tmpfs stack/{server}");
        let mut command = Process::command("unshare");
        command
            .args(["--mount", "sh", "-c", &format!("{mount} && exec \"$0\" \"$@\"")])
            .arg(binary("holdfast"));
        command
    })
    .await;
    let ballast = format!("/proc/{}/root{}/{server}/ballast", stack.up.child.id(), stack.dir().display());
    (stack, ballast.into())
}

fn fill(ballast: &Path) {
    let error = io::copy(&mut io::repeat(0).take(1 << 30), &mut File::create(ballast).unwrap()).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::StorageFull);
}

async fn until_readiness_says(stack: &Stack, server: &str, is_well: bool) {
    until(&format!("/readyz to say {server}: {is_well}"), async || {
        let answer = Api::probe(&format!("{}/readyz", stack.info.url)).await;
        answer.is_some_and(|it| it.body[server] == is_well && (it.status == 200) == is_well)
    })
    .await;
}

#[tokio::test]
async fn as_root_nats_is_unready_while_its_disk_is_full_and_serves_again_once_there_is_room() {
    let (stack, ballast) = start_on_small_disk("nats", "16m").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let start = ann.publish(&session, json!("start")).await;
    ann.publish(&session, json!("before")).await;

    fill(&ballast);
    let (events, large) = (format!("/sessions/{session}/events"), json!({ "data": "x".repeat(64 << 10) }));
    assert_eq!(ann.post(&events, large).await.refusal(), (503, "unavailable"));
    until_readiness_says(&stack, "nats", false).await;
    let (passed, said) = doctor(&stack);
    assert!(!passed && said.contains("free space, then restart NATS"), "{said}");

    fs::remove_file(ballast).unwrap();
    until_readiness_says(&stack, "nats", true).await;
    ann.publish(&session, json!("after")).await;
    assert_eq!(read_from(&ann, &session, &start).await, ["before", "after"]);
}

#[tokio::test]
async fn as_root_postgres_is_unready_while_its_disk_is_full_and_serves_again_once_there_is_room() {
    let (stack, ballast) = start_on_small_disk("postgres", "96m").await;
    let ann = stack.user("ann").await;

    fill(&ballast);
    // Rows go on fitting into the pages that the tables have.
    let mut made = Vec::new();
    let refused = eventually("a write to be refused", async || {
        let answer = ann.post("/sessions", json!({ "client_type": "x".repeat(250) })).await;
        made.extend(answer.body["id"].as_str().map(str::to_owned));
        (answer.status >= 400).then_some(answer)
    })
    .await;
    assert_eq!(refused.refusal(), (503, "unavailable"));
    until_readiness_says(&stack, "postgres", false).await;
    let (passed, said) = doctor(&stack);
    assert!(!passed && said.contains("No space left on device"), "{said}");

    fs::remove_file(ballast).unwrap();
    until_readiness_says(&stack, "postgres", true).await;
    made.push(ann.new_session().await);
    for session in made {
        assert_eq!(ann.session(&session).await["status"], "active");
    }
}
