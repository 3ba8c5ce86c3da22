//! The other services, with sandboxes in the clouds.

use std::sync::Arc;

use futures_util::{SinkExt, StreamExt, future::join};
use holdfast_sandbox::cloud::{Ledger, MemoryLedger};
use holdfast_tests::{Answer, Engine, Socket, Stack, Workspace, binary, peers::Clouds, until, within};
use reqwest::Method;
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;

use super::rig::{Doubles, KEY, cloud_template, counter_spec, sandbox, session, snapshot};
use crate::sandboxes::sweeper::{deployment, sweep};

#[tokio::test]
async fn a_killed_controller_a_429_a_revoked_key_and_an_expired_snapshot_lose_no_work() {
    let doubles = Doubles::start();
    let stack = Stack::start(1, &doubles.settings("redis.lease = '4s'", "")).await;
    let (e2b, modal) = (session(&stack, "e2b").await, session(&stack, "modal").await);

    // Modal has ended the sandbox by now, and says the snapshot's id again only for the same key.
    doubles.strike("hold", &["SandboxSnapshot", "pause"]);
    let kill = async {
        until("both to be under way", async || {
            doubles.count("SandboxSnapshot").min(doubles.count("pause")) > 0
        })
        .await;
        stack.crash("snapshot-controller", 0).await;
    };
    let (paused, sealed, ()) = tokio::join!(e2b.ask("pause"), modal.ask("pause"), kill);
    assert_eq!([&paused.ok()["method"], &sealed.ok()["method"]], ["pause", "memory"]);
    assert_eq!(doubles.count("SandboxSnapshot"), 2);

    doubles.order("deny_all", json!({ "on": true }));
    let (first, second) = join(e2b.get("next"), modal.get("next")).await;
    for (answer, setting) in [(first, "sandboxes.e2b.api_key"), (second, "sandboxes.modal.token_id")] {
        assert_eq!(answer.refusal(), (503, "sandbox_failed"));
        assert!(answer.body.to_string().contains(setting), "{answer:?}");
    }
    doubles.order("deny_all", json!({ "on": false }));
    doubles.strike("throttle", &["connect", "SandboxRestore"]);
    assert_eq!((join(e2b.next(), modal.next()).await, doubles.calm()), ((2, 2), 0));

    modal.write("note", "newer").await;
    modal.ask("pause").await.ok();
    doubles.ask("expire_memory");
    assert_eq!((modal.next().await, modal.read("note").await), (1, "newer".into()));
    assert_eq!(modal.state().await["restored"], "files");

    // The first request may find the cloud's proxy with nothing behind it.
    modal.write("note", "newest").await;
    doubles.ask("time_out");
    for counter in [&e2b, &modal] {
        until("an answer", async || counter.get("files/note").await.status == 200).await;
    }
    assert_eq!((e2b.next().await, modal.read("note").await), (3, "newer".into()));
    assert_eq!(modal.state().await["restored"], "older_snapshot");

    let logs = std::fs::read_dir(stack.dir().join("logs")).unwrap();
    let mut said = Vec::from_iter(logs.map(|log| std::fs::read_to_string(log.unwrap().path()).unwrap()));
    for counter in [&e2b, &modal] {
        said.push(json!(counter.api.history(&counter.session).await).to_string());
    }
    let said = said.concat();
    assert!(said.contains("Invalid API key <secret>") && !said.contains(Clouds::SECRET));
}

#[tokio::test]
async fn the_proxy_waits_for_a_slow_server_and_carries_streams_and_websockets() {
    let doubles = Doubles::start();
    let runs = format!("command = [{:?}]", binary("workload"));
    let templates = ["e2b", "modal"].map(|cloud| cloud_template(cloud, cloud, &runs)).concat();
    let own_url = "sandboxes.e2b.gateway_url = 'https://e2b.example'\nsandboxes.modal.gateway_url = 'https://modal.example'";
    let stack = Stack::start(1, &format!("{}{own_url}\n{templates}", doubles.0.settings(KEY))).await;
    let ann = stack.user("ann").await;

    let check = async |cloud: &str| {
        let session = ann.create(json!({ "sandbox": cloud })).await;
        let body: String = (0..200_000).map(|n| format!("{n} ")).collect();
        assert!(Answer::to(ann.proxy(Method::POST, &session, "echo").body(body.clone())).await.ok() == body);

        let request = ann.proxy(Method::GET, &session, "a%2Fb?c=d").header("e2b-sandbox-port", "1");
        let seen = Answer::to(request).await.ok();
        assert_eq!(
            [&seen["uri"], &seen["env"]["HOLDFAST_URL"]],
            ["/a%2Fb?c=d", &format!("https://{cloud}.example")]
        );
        assert!(seen["headers"]["authorization"].is_null(), "{seen}");

        let holds = async || ann.sandbox(&session).await["awake_because"][0]["name"].take();
        ann.ask(&session, "pause").await.ok();
        let mut socket = Socket::handshake(&ann, &format!("/proxy/{session}/web/ws")).await.unwrap();
        socket.send(Message::text("hello")).await.unwrap();
        assert_eq!(within("the echo", socket.next()).await.unwrap().unwrap(), Message::text("hello"));
        assert_eq!(holds().await, "proxy");
        drop(socket);
        until("the socket's hold to go", async || holds().await != "proxy").await;

        // A body that is still coming holds it, until its reader goes.
        let endless = futures_util::stream::once(async { std::io::Result::Ok("first") })
            .chain(futures_util::stream::pending());
        let request = ann.proxy(Method::POST, &session, "echo").body(reqwest::Body::wrap_stream(endless));
        let mut response = request.send().await.unwrap();
        assert_eq!(response.chunk().await.unwrap().unwrap(), "first");
        assert_eq!(holds().await, "proxy");
        ann.ask(&session, "pause").await.ok();
        assert!(response.chunk().await.is_err(), "a cut was passed off as the end");
        ann.ask(&session, "resume").await.ok();
        until("the stream's hold to go", async || holds().await != "proxy").await;
    };
    join(check("e2b"), check("modal")).await;
}

#[tokio::test]
async fn a_sweep_finds_leaks_on_every_page_and_leaves_all_else() {
    let doubles = Doubles::start();
    let settings = doubles.settings("", "");
    let stack = Stack::start(1, &settings).await;
    let (e2b, modal) = (session(&stack, "e2b").await, session(&stack, "modal").await);
    for verb in ["snapshot", "pause"] {
        let (first, second) = join(e2b.ask(verb), modal.ask(verb)).await;
        let _ = (first.ok(), second.ok());
    }
    // This waits for the sweep at start, which would otherwise take the leaks.
    assert_eq!(sweep(&stack, true).await, [""; 0]);

    // Nothing of these is in the stack's ledger, as if their replies had never come.
    let ledger: Arc<dyn Ledger> = Arc::new(MemoryLedger::default());
    let (ours, spec, mut expected) = (deployment(&stack).await, counter_spec(), Vec::new());
    let provider = |cloud, deployment| doubles.0.provider(cloud, &settings, deployment, &ledger).unwrap().0;
    for cloud in ["e2b", "modal"] {
        provider(cloud, "other").create(&sandbox("theirs"), &spec, None).await.unwrap();
        provider(cloud, "other").snapshot(&sandbox("theirs"), &snapshot("theirs")).await.unwrap();
    }
    let wanted = doubles.ask("holdings");
    for cloud in ["e2b", "modal"] {
        let provider = provider(cloud, &ours);
        for name in (0..5).map(|n| format!("{cloud}-{n}")) {
            provider.create(&sandbox(&name), &spec, None).await.unwrap();
            expected.push(format!("remove_sandbox {name}"));
            if cloud == "e2b" {
                provider.snapshot(&sandbox(&name), &snapshot(&name)).await.unwrap();
                provider.freeze(&sandbox(&name)).await.unwrap();
                expected.push(format!("remove_snapshot {name}"));
            }
        }
    }
    expected.sort();
    doubles.order("page_size", json!({ "items": 2 }));
    assert_eq!(sweep(&stack, false).await, expected);
    assert_eq!(doubles.ask("holdings"), wanted);
    assert_eq!(join(e2b.next(), modal.next()).await, (2, 2));

    // Modal lists no images, so those of a session that has vanished are found in the ledger.
    sqlx::query("DELETE FROM sandboxes").execute(&stack.postgres().await).await.unwrap();
    assert_eq!(sweep(&stack, false).await.len(), 4);
    assert_eq!(doubles.ask("holdings"), json!({ "sandboxes": 2, "snapshots": 2 }));
}

mod long {
    use super::*;

    #[tokio::test]
    async fn task_runner_reaches_opencode_over_tls_with_the_traffic_token() {
        let doubles = Doubles::start();
        let template = format!("provider = 'e2b'\nimage = '{}'", Clouds::IMAGE);
        let (_model, settings) = Engine::Process.opencode(&doubles.0.settings(KEY), &template).await;
        let stack = Stack::start(1, &settings).await;
        let ann = stack.user("ann").await;
        let session = ann.create(json!({ "sandbox": "opencode" })).await;
        for prompt in ["first", "after a pause"] {
            let task = ann.task_ends(&ann.submit(&session, prompt).await, "completed").await;
            assert_eq!(task["output"], holdfast_doubles::model::UNSCRIPTED);
            assert_eq!(ann.ask(&session, "pause").await.ok()["method"], "pause");
        }
    }
}

#[tokio::test]
async fn a_clouds_guest_serves_commands_and_files_through_a_sleep_and_a_restart() {
    let doubles = Doubles::start();
    let stack = Stack::start(1, &doubles.settings("", "allow = ['commands', 'files', 'env']")).await;
    for cloud in ["e2b", "modal"] {
        let request = json!({ "sandbox": cloud, "secrets": { "KEY": "hunter2" } });
        let work = Workspace::create_with(&stack.user("ann").await, request).await;
        work.write("note", "kept ").await.ok();
        assert_eq!(work.sh("cat note; echo $KEY").await, "kept hunter2\n");
        let cat = work.start(json!({ "run": "cat" })).await;
        let mut attached = work.attach(&cat, "").await;
        work.ask("pause").await;
        attached.frame("asleep").await;
        attached.type_in("still here").await;
        attached.sees("still here").await;

        work.ask("restart").await;
        assert_eq!(attached.frame("ended").await["command"]["status"], "lost");
        assert_eq!(
            (work.get("files/note").await.ok(), work.api.proxy_get(&work.session, "next").await.ok()),
            (json!("kept "), json!(1))
        );
    }
}
