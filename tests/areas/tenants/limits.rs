//! Limits on counts are exact over two gateways, on every path that makes or starts the thing.

use futures_util::future::join_all;
use holdfast_tests::{Answer, Api, Engine, Stack, Workspace, agents::ACP_DOUBLE, eventually, text, until};
use reqwest::Method;
use serde_json::{Value, json};

use super::{assert_over, column, member, set};
use crate::{sandboxes::callbacks::Operator, tasks::with_double};

/// Makes all these calls at once, by turns through each gateway. Returns what was made; the rest must be over `limit`.
async fn race(calls: Vec<(&Api, String, Value)>, limit: &str) -> Vec<Value> {
    let call = async |(n, (api, path, body)): (usize, (&Api, String, Value))| {
        // They are counted one by one, so on a busy machine the last are told to come again.
        eventually("a verdict", async || {
            let request =
                api.via(n % 2).request(Method::POST, &path).header("Idempotency-Key", format!("{limit} {n}"));
            Some(Answer::to(request.json(&body)).await).filter(|answer| answer.status != 503)
        })
        .await
    };
    let (made, refused): (Vec<_>, Vec<_>) =
        join_all(calls.into_iter().enumerate().map(call)).await.into_iter().partition(|it| it.status < 300);
    refused.iter().for_each(|answer| assert_over(answer, limit));
    made.into_iter().map(Answer::ok).collect()
}

async fn used(stack: &Stack, tenant: &str, limit: &str) -> Value {
    stack.admin().get(&format!("/tenants/{tenant}")).await.ok()["used"][limit].take()
}

#[tokio::test]
async fn a_tenant_is_made_with_the_defaults_and_its_sessions_are_counted_exactly() {
    let stack = Stack::start(2, "[tenants]\nlimits.sessions = 5\nuser_limits.sessions = 3").await;
    let (bea, ben) = (member(&stack, "acme", "bea").await, member(&stack, "acme", "ben").await);
    let creations = |api| vec![(api, "/sessions".to_owned(), json!({})); 12];

    let beas = race(creations(&bea), "`user_limits.sessions` of 3").await;
    assert_eq!([beas.len(), race(creations(&ben), "`limits.sessions` of 5").await.len()], [3, 2]);
    let for_another = json!({ "tenant": "acme", "user": "cy" });
    assert_over(&stack.admin().post("/sessions", for_another).await, "`limits.sessions` of 5");
    assert_eq!(used(&stack, "acme", "sessions").await, 5);
    stack.user("ann").await.new_session().await;

    bea.delete(&format!("/sessions/{}", text(&beas[0]["id"]))).await.ok();
    ben.via(1).new_session().await;
    set(&stack, "acme", json!({ "limits": {} })).await;
    bea.via(1).new_session().await;
    assert_over(&bea.post("/sessions", json!({})).await, "`user_limits.sessions` of 3");
}

#[tokio::test]
async fn tasks_are_counted_exactly_and_one_that_ends_makes_room() {
    let (_double, stack, ann) = with_double("tenants.limits.tasks = 3").await;
    let mut calls = Vec::new();
    for _ in 0..12 {
        calls.push((
            &ann,
            format!("/sessions/{}/tasks", ann.new_session().await),
            json!({ "prompt": "job" }),
        ));
    }
    let tasks = race(calls, "`limits.tasks` of 3").await;
    assert_eq!((tasks.len(), used(&stack, "default", "tasks").await), (3, json!(3)));

    ann.post(&format!("/tasks/{}/cancel", text(&tasks[0]["id"])), json!({})).await.ok();
    ann.via(1).submit(&ann.new_session().await, "one more").await;
}

#[tokio::test]
async fn links_are_counted_exactly_and_those_of_a_dead_gateway_are_given_back() {
    let stack = Stack::start(2, "redis.lease = '2s'\ntenants.limits.links = 4").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let open = async |n: usize| ann.via(n % 2).connect_with(&session, "").await;
    let (open_ones, refused): (Vec<_>, Vec<_>) =
        join_all((0..12).map(open)).await.into_iter().partition(Result::is_ok);
    refused.into_iter().for_each(|it| assert_over(&it.unwrap_err(), "`limits.links` of 4"));
    assert_eq!(open_ones.len(), 4);
    assert_over(&ann.get(&format!("/sessions/{session}/events")).await, "`limits.links` of 4");
    let _admins = stack.admin().connect(&session).await;

    for link in open_ones {
        link.unwrap().close(1000).await;
    }
    until("their places", async || used(&stack, "default", "links").await == 0).await;
    let doomed = join_all([1; 4].map(open)).await;
    for link in &doomed {
        ann.link_record(&session, &link.as_ref().unwrap().link, |_| true).await;
    }
    assert!(open(0).await.is_err());
    stack.crash("ws-gateway", 1).await;
    let mut fresh = Vec::new();
    for _ in 0..4 {
        fresh.push(eventually("a place", async || open(0).await.ok()).await);
    }
    assert!(open(1).await.is_err());
}

#[tokio::test]
async fn a_new_limit_counts_the_links_that_are_open_already() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let older = ann.connect(&session).await;
    ann.link_record(&session, &older.link, |_| true).await;
    assert_eq!(used(&stack, "default", "links").await, 1);

    set(&stack, "default", json!({ "user_limits": { "links": 1 } })).await;
    assert_over(&ann.connect_with(&session, "").await.unwrap_err(), "`user_limits.links` of 1");
    older.close(1000).await;
    eventually("its place", async || ann.connect_with(&session, "").await.ok()).await;
}

fn with_agent(top: &str) -> String {
    Engine::Process.workspace(top, &format!("ports.web = 8080\nagent = 'acp'\nagent_command = {ACP_DOUBLE}"))
}

#[tokio::test]
async fn no_path_starts_or_wakes_a_sandbox_beyond_the_limits() {
    let stack = Stack::start(2, &with_agent("tenants.limits.sandboxes = 4")).await;
    let ann = stack.user("ann").await;
    let creations = vec![(&ann, "/sessions".to_owned(), json!({ "sandbox": "work" })); 8];
    let all = race(creations, "`limits.sandboxes` of 4").await;
    let all = Vec::from_iter(all.iter().map(|it| Workspace { api: ann.clone(), session: text(&it["id"]) }));
    assert_eq!(all.len(), 4);
    for work in &all {
        work.is("running").await;
        work.ask("pause").await;
    }

    let limit = "`limits.awake_sandboxes` of 1";
    set(&stack, "default", json!({ "limits": { "awake_sandboxes": 1 } })).await;
    let wakes =
        all.iter().map(|work| (&ann, format!("/sessions/{}/sandbox/resume", work.session), json!({})));
    assert_eq!(race(wakes.collect(), limit).await.len(), 1);
    let with_status = async |status| {
        column(&ann.get(&format!("/sessions?sandbox_status={status}")).await.ok()["sessions"], "id")
    };
    let (awake, asleep) = (with_status("running").await, with_status("paused").await);
    assert_eq!([&awake, &asleep].map(|ids| ids.as_array().unwrap().len()), [1, 3]);

    let work = Workspace { api: ann.clone(), session: text(&asleep[0]) };
    for refused in [
        ann.post("/sessions", json!({ "sandbox": "work" })).await,
        ann.proxy_get(&work.session, "").await,
        work.post("commands", json!({ "run": "true" })).await,
        work.get("files/a").await,
        work.post("tasks", json!({ "prompt": "report" })).await,
        ann.ask(&work.session, "restart").await,
    ] {
        assert_over(&refused, limit);
    }
    let mut link = ann.connect(&work.session).await;
    while !link.frame().await["data"]["message"].as_str().is_some_and(|it| it.contains(limit)) {}
    link.close(1000).await;
    assert_eq!(with_status("paused").await, asleep);

    ann.delete(&format!("/sessions/{}", text(&awake[0]))).await.ok();
    assert_eq!(work.sh("echo room").await, "room\n");
}

#[tokio::test]
async fn a_task_whose_wake_is_refused_says_so() {
    let mut operator = Operator::start().await;
    let stack = Stack::start(1, &with_agent(&operator.settings("resume_gate"))).await;
    let ann = stack.user("ann").await;
    let work = Workspace::create(&ann).await;
    work.is("running").await;
    work.ask("pause").await;

    let task = ann.submit(&work.session, "report").await;
    operator.answer(402, json!({ "message": "out of credit" })).await;
    let task = ann.task_ends(&task, "failed").await;
    assert_eq!([&task["code"], &task["message"]], ["resume_refused", "out of credit"]);

    // The limit is reached after the task was accepted.
    let task = ann.submit(&work.session, "report").await;
    let (_, reply) = operator.call().await;
    set(&stack, "default", json!({ "limits": { "awake_sandboxes": 0 } })).await;
    reply.send((200, json!({}))).unwrap();
    let task = ann.task_ends(&task, "failed").await;
    assert!(task["code"] == "quota_exceeded" && text(&task["message"]).contains("awake_sandboxes"), "{task}");
}

#[tokio::test]
async fn the_gate_can_be_asked_before_a_first_start() {
    let mut operator = Operator::start().await;
    let stack = Stack::start(
        1,
        &with_agent(&format!("{}\nsandboxes.gate_first_start = true", operator.settings("resume_gate"))),
    )
    .await;
    let ann = stack.user("ann").await;
    let create = async || ann.post("/sessions", json!({ "sandbox": "work" })).await;

    let (refused, question) = tokio::join!(create(), operator.answer(402, json!({ "message": "no credit" })));
    assert_eq!((refused.refusal(), &question["first"]), ((403, "resume_refused"), &json!(true)));
    assert_eq!(tokio::join!(create(), operator.answer(500, json!({}))).0.refusal(), (503, "unavailable"));
    assert_eq!(ann.get("/sessions").await.ok()["sessions"], json!([]));

    let (made, question) = tokio::join!(create(), operator.answer(200, json!({})));
    assert_eq!(made.ok()["id"], question["session"]);
    ann.sandbox_is(&text(&question["session"]), "running").await;
}

#[tokio::test]
async fn a_sandbox_is_put_to_sleep_when_the_months_time_is_used_up() {
    let stack = Stack::start(1, &with_agent("")).await;
    let work = Workspace::create(&stack.user("ann").await).await;
    work.sh("echo kept >note").await;
    work.start(json!({ "run": "sleep 600" })).await;

    set(&stack, "default", json!({ "user_limits": { "awake_seconds_per_month": 1 } })).await;
    work.is("paused").await;
    assert_over(&work.get("files/note").await, "`user_limits.awake_seconds_per_month` of 1");
    set(&stack, "default", json!({ "user_limits": {} })).await;
    assert_eq!(work.sh("cat note").await, "kept\n");
}

#[tokio::test]
async fn a_user_who_is_full_can_read_and_makes_room_by_deleting() {
    let stack = Stack::start(2, "tenants.user_limits.stored_bytes = 100000").await;
    let (ann, bob) = (stack.user("ann").await, stack.user("bob").await);
    let (large, other) = (ann.new_session().await, ann.new_session().await);
    ann.publish(&large, json!("x".repeat(100_000))).await;
    let publish = async || ann.via(1).post(&format!("/sessions/{other}/events"), json!({ "data": 1 })).await;

    let refused = eventually("a refusal", async || Some(publish().await).filter(|it| it.status != 200)).await;
    assert_over(&refused, "`user_limits.stored_bytes` of 100000");
    let frame = json!({ "type": "publish", "id": "a", "data": 1 });
    assert_eq!(ann.via(1).connect(&other).await.ask(frame).await["code"], "quota_exceeded");
    assert!(ann.kinds(&large).await.contains(&"message".into()));
    bob.publish(&bob.new_session().await, json!(1)).await;

    ann.delete(&format!("/sessions/{large}")).await.ok();
    until("room", async || publish().await.status == 200).await;
}

#[tokio::test]
async fn a_tenant_can_keep_its_events_for_less_time_than_the_others() {
    let stack = Stack::start(1, "log = { recent = '1s', trim_interval = '200ms' }").await;
    set(&stack, "acme", json!({ "retention": "1s" })).await;
    let (ann, bea) = (stack.user("ann").await, member(&stack, "acme", "bea").await);
    let (kept, brief) = (ann.new_session().await, bea.new_session().await);
    ann.publish(&kept, json!(1)).await;
    let cursor = bea.publish(&brief, json!(1)).await;
    bea.publish(&brief, json!(2)).await;

    until("its events to go", async || !bea.kinds(&brief).await.contains(&"message".into())).await;
    assert_eq!(bea.resume(&brief, &cursor).await.frame().await["type"], "reset");
    assert!(ann.kinds(&kept).await.contains(&"message".into()));
}
