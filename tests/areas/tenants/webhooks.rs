//! Deliveries to `receiver.js`, which uses the published `standardwebhooks` verifier.

use std::{fs, path::PathBuf};

use holdfast_tests::{Api, Process, Signal, Stack, eventually, free_port, program, text, until};
use serde_json::{Value, json};

use super::{backend, column, member};

struct Receiver {
    process: Process,
    folder: PathBuf,
    port: (socket2::Socket, u16),
}

/// One webhook, and its path at the receiver.
struct Endpoint {
    api: Api,
    path: String,
    files: PathBuf,
}

impl Receiver {
    async fn start(stack: &Stack) -> Self {
        let (folder, port) = (stack.scratch(""), free_port());
        Self { process: Self::launch(&folder, port.1).await, folder, port }
    }

    async fn launch(folder: &std::path::Path, port: u16) -> Process {
        let mut node = Process::command(program("node"));
        node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/areas/tenants/receiver.js"))
            .arg(port.to_string())
            .arg(folder);
        let process = Process::start(&mut node, folder.join("receiver.log"));
        process.says("listening").await;
        process
    }

    async fn crash(&mut self) {
        self.process.signal(Signal::KILL);
        self.process.exit().await;
        self.process = Self::launch(&self.folder, self.port.1).await;
    }

    async fn subscribe(&self, api: &Api, name: &str, kinds: Value, status: u16) -> Endpoint {
        let url = format!("http://127.0.0.1:{}/{name}", self.port.1);
        let webhook = api.post("/webhooks", json!({ "url": url, "kinds": kinds })).await.ok();
        let endpoint = Endpoint {
            api: api.clone(),
            path: format!("/webhooks/{}", text(&webhook["id"])),
            files: self.folder.join(name),
        };
        endpoint.write("secrets", &text(&webhook["secret"]));
        endpoint.answers(status);
        endpoint
    }
}

impl Endpoint {
    fn write(&self, extension: &str, content: &str) {
        fs::write(self.files.with_extension("new"), content).unwrap();
        fs::rename(self.files.with_extension("new"), self.files.with_extension(extension)).unwrap();
    }

    fn answers(&self, status: u16) {
        self.write("status", &status.to_string());
    }

    fn requests(&self) -> Vec<Value> {
        let lines = fs::read_to_string(self.files.with_extension("jsonl")).unwrap_or_default();
        lines
            .split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
            .map(|line| line.parse().unwrap())
            .collect()
    }

    /// Waits until it has answered 200 to an event with this data, and returns that request.
    async fn takes(&self, data: Value) -> Value {
        let is_it = |request: &Value| request["status"] == 200 && request["event"]["data"] == data;
        eventually(&format!("the delivery of {data}"), async || self.requests().into_iter().rfind(is_it))
            .await
    }

    /// Waits until these are the statuses of its deliveries, newest first.
    async fn deliveries(&self, statuses: Value) -> Value {
        eventually(&format!("deliveries that are {statuses}"), async || {
            let deliveries =
                self.api.get(&format!("{}/deliveries", self.path)).await.ok()["deliveries"].take();
            Some(deliveries).filter(|it| column(it, "status") == statuses)
        })
        .await
    }

    async fn disabled(&self) -> Value {
        self.api.get(&self.path).await.ok()["disabled"].take()
    }
}

async fn start(settings: &str) -> (Stack, Receiver, Api, Api) {
    let stack = Stack::start(1, &format!("redis.lease = '2s'\n{settings}")).await;
    let (receiver, acme, bea) =
        (Receiver::start(&stack).await, backend(&stack, "acme").await, member(&stack, "acme", "bea").await);
    (stack, receiver, acme, bea)
}

#[tokio::test]
async fn every_event_arrives_verified_and_in_order_though_sender_and_receiver_are_killed() {
    let (stack, mut receiver, acme, bea) = start("log = { recent = '1s', trim_interval = '200ms' }").await;
    let endpoint = receiver.subscribe(&acme, "all", json!(["message"]), 200).await;
    let (sessions, ann) = (
        [bea.new_session().await, bea.new_session().await, bea.new_session().await],
        stack.user("ann").await,
    );
    ann.publish(&ann.new_session().await, json!("another tenant's")).await;
    let data = |session: &str, n: usize| json!([session, n, "é\u{0}😀"]);
    let publish = async |numbers: std::ops::Range<usize>| {
        for n in numbers {
            for session in &sessions {
                bea.publish(session, data(session, n)).await;
            }
        }
    };

    // Each is killed with requests on their way.
    for (round, victim) in ["log-keeper", "receiver", "postgres"].into_iter().enumerate() {
        endpoint.answers(0);
        let before = endpoint.requests().len();
        publish(round * 20..round * 20 + 10).await;
        until("an unanswered request", async || {
            endpoint.requests()[before..].iter().any(|it| it["status"] == 0)
        })
        .await;
        if victim != "log-keeper" {
            endpoint.answers(200);
            receiver.crash().await;
        }
        if victim != "receiver" {
            stack.without(victim, async { endpoint.answers(200) }).await;
        }
        publish(round * 20 + 10..round * 20 + 20).await;
    }

    for session in &sessions {
        let last = endpoint.takes(data(session, 59)).await;
        assert_eq!([&last["event"]["tenant"], &last["event"]["user"]], ["acme", "bea"]);
        assert_eq!(last["event"]["cursor"], bea.history(session).await.pop().unwrap()["cursor"]);
        let mut taken = endpoint.requests();
        taken.retain(|it| it["status"] == 200 && it["event"]["session"] == *session);
        taken.dedup_by_key(|it| it["id"].clone());
        assert_eq!(
            column(&column(&json!(taken), "event"), "data"),
            Value::from_iter((0..60).map(|n| data(session, n)))
        );
    }
    assert!(
        endpoint
            .requests()
            .iter()
            .all(|it| it["verified"] == json!([true]) && it["event"]["tenant"] == "acme")
    );
}

#[tokio::test]
async fn a_delivery_is_retried_given_up_and_sent_again_on_request() {
    let (_stack, receiver, acme, bea) = start("webhooks.retry_after = ['100ms', '100ms']").await;
    let endpoint = receiver.subscribe(&acme, "flaky", json!(["message"]), 500).await;
    let session = bea.new_session().await;
    bea.publish(&session, json!(1)).await;
    let failed = endpoint.deliveries(json!(["failed"])).await[0].take();
    assert_eq!(column(&failed["attempts"], "status"), json!([500, 500, 500]));

    endpoint.answers(200);
    bea.publish(&session, json!(2)).await;
    endpoint.deliveries(json!(["delivered", "failed"])).await;
    acme.post(&format!("{}/deliveries/{}/resend", endpoint.path, text(&failed["id"])), json!({})).await.ok();
    assert_eq!(endpoint.takes(json!(1)).await["id"], failed["id"]);
    endpoint.deliveries(json!(["delivered", "delivered"])).await;
}

#[tokio::test]
async fn a_silent_or_dead_endpoint_holds_up_no_other() {
    let (_stack, receiver, acme, bea) = start("webhooks.timeout = '1h'").await;
    let silent = receiver.subscribe(&acme, "silent", json!(["message"]), 0).await;
    let (_reserved, closed) = free_port();
    acme.post("/webhooks", json!({ "url": format!("http://127.0.0.1:{closed}/"), "kinds": ["message"] }))
        .await
        .ok();
    let well = receiver.subscribe(&acme, "well", json!(["message", "session.*"]), 200).await;

    for n in 0..20 {
        let session = bea.new_session().await;
        bea.publish(&session, json!(n)).await;
        bea.delete(&format!("/sessions/{session}")).await.ok();
    }
    for n in 0..20 {
        well.takes(json!(n)).await;
    }
    until("their ends", async || {
        well.requests().iter().filter(|it| it["event"]["kind"] == "session.ended").count() == 20
    })
    .await;
    assert_eq!(silent.requests().len(), 8);
}

#[tokio::test]
async fn after_a_rotation_both_secrets_verify_and_another_tenant_sees_nothing() {
    let (stack, receiver, acme, bea) = start("").await;
    let endpoint = receiver.subscribe(&acme, "rotated", json!(["message"]), 200).await;
    let mut secrets = vec![fs::read_to_string(endpoint.files.with_extension("secrets")).unwrap()];
    for _ in 0..2 {
        secrets.push(text(&acme.post(&format!("{}/secret", endpoint.path), json!({})).await.ok()["secret"]));
    }
    endpoint.write("secrets", &secrets.join(" "));
    bea.publish(&bea.new_session().await, json!(1)).await;
    assert_eq!(endpoint.takes(json!(1)).await["verified"], json!([false, true, true]));
    assert_eq!(column(&acme.get("/webhooks").await.ok()["webhooks"], "secret"), json!([null]));

    let rival = backend(&stack, "rival").await;
    for refused in [
        rival.get(&format!("{}/deliveries", endpoint.path)).await,
        rival.post(&format!("{}/secret", endpoint.path), json!({})).await,
        rival.delete(&endpoint.path).await,
        bea.get(&endpoint.path).await,
    ] {
        assert_eq!(refused.refusal(), (404, "not_found"));
    }
}

#[tokio::test]
async fn an_answer_of_410_or_a_full_backlog_disables_a_webhook_and_what_waits_is_kept() {
    let (_stack, receiver, acme, bea) = start("webhooks.max_backlog = '100KiB'").await;
    let (endpoint, session) =
        (receiver.subscribe(&acme, "gone", json!(["message"]), 410).await, bea.new_session().await);
    bea.publish(&session, json!(1)).await;
    until("it to be disabled", async || endpoint.disabled().await == "gone").await;
    endpoint.answers(503);
    acme.put(&endpoint.path, json!({ "enabled": true })).await.ok();

    bea.publish(&session, json!("x".repeat(110 << 10))).await;
    until("it to be full", async || {
        bea.publish(&session, json!(2)).await;
        endpoint.disabled().await == "backlog"
    })
    .await;
    endpoint.answers(200);
    endpoint.takes(json!(1)).await;
}

#[tokio::test]
async fn an_address_that_is_not_allowed_is_not_called_even_behind_a_name() {
    let (stack, receiver, acme, bea) =
        start("auth.signing_key = 'a key that a second log-keeper has too'").await;
    let literal = receiver.subscribe(&acme, "literal", json!(["message"]), 200).await;
    let named = receiver.subscribe(&acme, "named", json!(["message"]), 200).await;
    acme.put(&named.path, json!({ "url": format!("http://localhost:{}/named", receiver.port.1) })).await.ok();

    // Only what `up` starts may call loopback.
    let with_the_default = async {
        let _keeper = stack.replica("log-keeper", "log").await;
        bea.publish(&bea.new_session().await, json!(1)).await;
        for endpoint in [&literal, &named] {
            let first = async || endpoint.deliveries(json!(["pending"])).await[0]["attempts"].get(0).cloned();
            let attempt = eventually("an attempt", first).await;
            assert!(text(&attempt["error"]).contains("webhooks.allowed_networks"), "{attempt}");
            assert!(endpoint.requests().is_empty());
        }
    };
    stack.without("log-keeper", with_the_default).await;
    named.takes(json!(1)).await;
}
