//! What keeps a sandbox awake, what does not, and what wakes it.

use holdfast_tests::{Answer, Counter, Engine, Stack, text, until};
use reqwest::Method;
use serde_json::{Value, json};

use super::{another, outlast_a_fresh_one, start, timeline};

const QUICK: &str = "idle_after = '1s'";

fn names(sandbox: &Value) -> Vec<String> {
    sandbox["awake_because"].as_array().unwrap().iter().map(|hold| text(&hold["name"])).collect()
}

async fn hold(counter: &Counter, method: Method, name: &str) {
    Answer::to(counter.api.request(method, &format!("/sessions/{}/holds/{name}", counter.session)))
        .await
        .ok();
}

async fn stays_awake(stack: &Stack, counter: &Counter) {
    counter.next().await;
    let before = timeline(counter).await;
    outlast_a_fresh_one(stack).await;
    assert_eq!(timeline(counter).await, before);
}

#[tokio::test]
async fn awake_because_names_every_hold_and_then_when_sleep_is_due() {
    let (stack, counter) = start(&Engine::Process, "", "idle_after = '1h'").await;
    let link = counter.via(1).api.connect(&counter.session).await;
    hold(&counter, Method::PUT, "agent").await;
    until("both holds", async || names(&counter.state().await) == ["agent", "link"]).await;
    assert_eq!(counter.state().await["sleep_at"], Value::Null);
    let why = || String::from_utf8(stack.cli(&["why", &counter.session]).output().unwrap().stdout).unwrap();
    assert!(
        why().contains("awake because: agent, for another 9m") && why().contains("awake because: link\n"),
        "{}",
        why()
    );

    drop(link);
    hold(&counter, Method::DELETE, "agent").await;
    until("only the grace", async || names(&counter.state().await) == ["idle_grace"]).await;
    let sandbox = counter.state().await;
    assert_eq!(sandbox["sleep_at"], sandbox["awake_because"][0]["until"]);
    assert!(why().contains("sleeps in: 59m"), "{}", why());
}

#[tokio::test]
async fn automation_and_slack_get_the_short_grace() {
    let (_stack, person) = start(&Engine::Process, "sandboxes.unattended_idle_after = '500ms'", "").await;
    for client_type in ["automation", "slack"] {
        let session = person.api.create(json!({ "sandbox": "counter", "client_type": client_type })).await;
        person.api.sandbox_is(&session, "paused").await;
    }
    assert_eq!(timeline(&person).await, ["starting", "running"]);
}

#[tokio::test]
async fn a_link_holds_it_even_when_redis_is_emptied_or_killed() {
    let (stack, counter) =
        start(&Engine::Process, "redis.lease = '2s'\nsweeper.interval = '200ms'", QUICK).await;
    let link = counter.via(1).api.connect(&counter.session).await;
    counter.next().await;
    let before = timeline(&counter).await;

    for _ in 0..20 {
        stack.empty_redis().await;
        counter.state().await;
    }
    outlast_a_fresh_one(&stack).await;
    stack.crash("redis", 0).await;
    outlast_a_fresh_one(&stack).await;
    assert_eq!(timeline(&counter).await, before);

    drop(link);
    assert_eq!(counter.is("paused").await["pause_reason"], "inactivity");
}

#[tokio::test]
async fn the_holds_of_a_dead_gateway_lapse() {
    let (stack, counter) = start(&Engine::Process, "redis.lease = '2s'", QUICK).await;
    let _link = counter.via(1).api.connect(&counter.session).await;
    // Only a hold that has reached Redis can be left behind there.
    until("the link's hold", async || names(&counter.state().await) == ["link"]).await;
    stays_awake(&stack, &counter).await;

    stack.crash("ws-gateway", 1).await;
    assert_eq!(counter.is("paused").await["pause_reason"], "inactivity");
}

/// Signs of life are not use, and a viewer does not make an idle agent count as busy.
#[tokio::test]
async fn status_reads_pings_probes_and_repeated_idle_signals_are_not_activity() {
    let (_stack, counter) = start(&Engine::Process, "sandboxes.probe_interval = '50ms'", QUICK).await;
    hold(&counter, Method::PUT, "agent").await;
    hold(&counter, Method::DELETE, "agent").await;
    counter.api.connect(&counter.session).await.close(1000).await;

    let mut watcher = counter.api.connect_with(&counter.session, "passive=true").await.unwrap();
    until("sleep", async || {
        hold(&counter, Method::DELETE, "agent").await;
        watcher.replayed().await;
        counter.state().await["status"] == "paused"
    })
    .await;
}

/// The end of a tool call in the middle of a turn does not mean that the agent is idle.
#[tokio::test]
async fn a_busy_agent_holds_it_past_its_tools_and_past_every_crash_until_its_hold_runs_out() {
    let (stack, counter) = start(&Engine::Process, "redis.lease = '2s'", QUICK).await;
    hold(&counter, Method::PUT, "agent").await;
    hold(&counter, Method::PUT, "bash").await;
    hold(&counter, Method::DELETE, "bash").await;
    for victim in ["ws-gateway", "redis", "snapshot-controller"] {
        stack.crash(victim, 0).await;
    }
    stays_awake(&stack, &counter).await;

    let brief = counter.api.request(Method::PUT, &format!("/sessions/{}/holds/agent", counter.session));
    Answer::to(brief.json(&json!({ "ttl": "200ms" }))).await.ok();
    counter.is("paused").await;
}

#[tokio::test]
async fn the_heartbeat_route_keeps_it_awake_and_never_wakes_it() {
    let (stack, counter) = start(&Engine::Process, "", "idle_after = '2s'").await;
    let beat =
        async || counter.api.post(&format!("/sessions/{}/heartbeat", counter.session), json!({})).await;
    let beating = until("ever", async || beat().await.ok()["status"] != "running");
    tokio::select! {
        () = beating => panic!("it fell asleep"),
        () = outlast_a_fresh_one(&stack) => {}
    }

    counter.is("paused").await;
    assert_eq!(beat().await.refusal(), (404, "not_found"));
    another(&stack).await;
    assert_eq!(timeline(&counter).await, ["starting", "running", "pausing", "paused"]);
}

#[tokio::test]
async fn a_reconnect_never_wakes_it_and_a_new_link_does() {
    let (stack, counter) = start(&Engine::Process, "", "").await;
    let first = counter.api.connect(&counter.session).await;
    stays_paused_after(&counter, async {
        let mut resumed = counter.via(1).api.resume(&counter.session, &first.cursor).await;
        resumed.replayed().await;
        another(&stack).await;
    })
    .await;

    let mut new = counter.api.connect(&counter.session).await;
    assert_eq!(
        [new.frame().await["kind"].take(), new.frame().await["kind"].take()],
        ["sandbox.waking", "sandbox.running"]
    );
}

async fn stays_paused_after(counter: &Counter, meanwhile: impl Future<Output = ()>) {
    // The link that is already open may still be asking for its wake.
    until("the link's hold", async || names(&counter.state().await) == ["link"]).await;
    counter.ask("pause").await.ok();
    meanwhile.await;
    assert_eq!(timeline(counter).await, ["starting", "running", "pausing", "paused"]);
}

#[tokio::test]
async fn with_sleep_while_attached_the_link_stays_open_and_its_next_message_wakes_it() {
    let (_stack, counter) =
        start(&Engine::Process, "", "idle_after = '1s'\nsleep_while_attached = true").await;
    let mut link = counter.api.resume(&counter.session, "oldest").await;
    let mut reaches = async |kind: &str, then: Option<Value>| {
        while link.frame().await["kind"] != kind {}
        if let Some(frame) = then {
            link.send(frame).await;
        }
    };
    reaches("sandbox.paused", Some(json!({ "type": "publish", "id": "k1", "data": "wake up" }))).await;
    reaches("sandbox.running", None).await;
    reaches("sandbox.paused", None).await;
    counter.api.publish(&counter.session, json!("over HTTP")).await;
    reaches("sandbox.running", None).await;
    assert_eq!(counter.next().await, 2);
}
