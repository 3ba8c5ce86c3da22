//! Tool calls from the sandbox, and the resume gate. The operator's server is played by the test.

use axum::{
    Json, Router,
    http::{HeaderMap, StatusCode},
};
use holdfast_tests::{Answer, Api, Counter, Engine, text, until, within};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use super::{another, names_on, outlast_a_fresh_one, start};

pub struct Operator {
    url: String,
    calls: mpsc::UnboundedReceiver<(Value, oneshot::Sender<(u16, Value)>)>,
}

impl Operator {
    pub async fn start() -> Self {
        let (sender, calls) = mpsc::unbounded_channel();
        let handle = async move |headers: HeaderMap, Json(body): Json<Value>| {
            assert_eq!(headers["authorization"], "Bearer from-holdfast");
            let (reply, replied) = oneshot::channel::<(u16, Value)>();
            sender.send((body, reply)).unwrap();
            let (status, body) = replied.await.unwrap_or((500, Value::Null));
            (StatusCode::from_u16(status).unwrap(), Json(body))
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, Router::new().fallback(handle)).into_future());
        Self { url, calls }
    }

    pub fn settings(&self, key: &str) -> String {
        format!(
            "sandboxes.{key} = '{}'\nsandboxes.callback_token = 'from-holdfast'\nredis.lease = '2s'",
            self.url
        )
    }

    pub async fn call(&mut self) -> (Value, oneshot::Sender<(u16, Value)>) {
        within("a callback", self.calls.recv()).await.unwrap()
    }

    pub async fn answer(&mut self, status: u16, body: Value) -> Value {
        let (call, reply) = self.call().await;
        reply.send((status, body)).unwrap();
        call
    }
}

/// What the sandbox itself would call with.
async fn inside(counter: &Counter) -> Api {
    assert_eq!(counter.get("env/HOLDFAST_URL").await.ok(), counter.api.url);
    counter.api.with_token(&text(&counter.get("env/HOLDFAST_TOKEN").await.ok()))
}

async fn call(api: Api, session: String, tool: &str, id: &str, args: Value) -> reqwest::Result<Answer> {
    let request = api.request(reqwest::Method::POST, &format!("/sessions/{session}/tools/{tool}"));
    Answer::try_to(request.json(&json!({ "tool_call_id": id, "args": args }))).await
}

#[tokio::test]
async fn a_call_is_forwarded_once_and_holds_the_sandbox_though_its_connection_is_cut() {
    let mut operator = Operator::start().await;
    let (stack, counter) =
        start(&Engine::Process, &operator.settings("tools.verify"), "idle_after = '1s'").await;
    let sandbox = inside(&counter).await;
    let verify =
        |gateway| call(sandbox.via(gateway), counter.session.clone(), "verify", "c1", json!({ "n": 1 }));

    let cut = tokio::spawn(verify(0));
    let (forwarded, reply) = operator.call().await;
    let expected = json!({ "session": counter.session, "tenant": "default", "user": "ann", "tool": "verify", "tool_call_id": "c1", "args": { "n": 1 } });
    assert_eq!(forwarded, expected);
    cut.abort();
    outlast_a_fresh_one(&stack).await;
    assert_eq!(counter.state().await["awake_because"], json!([{ "name": "tool:verify", "until": null }]));

    let joined = tokio::spawn(verify(1));
    let result = json!({ "success": true, "result": "fine", "data": [1] });
    reply.send((200, result.clone())).unwrap();
    assert_eq!(joined.await.unwrap().unwrap().ok(), result);
    stack.crash("ws-gateway", 0).await;
    assert_eq!(verify(0).await.unwrap().ok(), result);
    assert!(operator.calls.is_empty());
    counter.is("paused").await;
}

#[tokio::test]
async fn a_call_that_failed_or_lost_its_gateway_is_made_again() {
    let mut operator = Operator::start().await;
    let (stack, counter) = start(&Engine::Process, &operator.settings("tools.verify"), "").await;
    let sandbox = inside(&counter).await;
    let verify = |gateway| call(sandbox.via(gateway), counter.session.clone(), "verify", "c1", json!({}));

    for (status, body) in [(500, json!({})), (200, json!("not a result"))] {
        assert_eq!(
            tokio::join!(verify(0), operator.answer(status, body)).0.unwrap().refusal(),
            (502, "bad_gateway")
        );
    }
    let crash = async {
        let _unanswered = operator.call().await;
        stack.crash("ws-gateway", 1).await;
    };
    assert!(tokio::join!(verify(1), crash).0.is_err());
    assert_eq!(
        tokio::join!(verify(0), operator.answer(200, json!({ "success": true }))).0.unwrap().ok()["success"],
        true
    );
}

#[tokio::test]
async fn the_sandboxs_token_is_good_for_its_own_callbacks_and_nothing_else() {
    let (stack, counter) = start(&Engine::Process, "", "").await;
    let (sandbox, neighbour) = (inside(&counter).await, another(&stack).await);
    let save = async |api: &Api, session: &str, tool| {
        call(api.clone(), session.into(), tool, "c1", json!({})).await.unwrap()
    };

    assert_eq!(save(&sandbox, &neighbour.session, "save_snapshot").await.refusal(), (401, "unauthorized"));
    assert_eq!(save(&counter.api, &counter.session, "save_snapshot").await.refusal(), (403, "forbidden"));
    assert_eq!(save(&sandbox, &counter.session, "nonesuch").await.refusal(), (404, "not_found"));
    assert_eq!(sandbox.get(&format!("/sessions/{}", counter.session)).await.refusal(), (401, "unauthorized"));
    let no_id = sandbox.post(&format!("/sessions/{}/tools/save_snapshot", counter.session), json!({})).await;
    assert_eq!(no_id.refusal(), (400, "invalid_request"));

    sandbox.post(&format!("/sessions/{}/heartbeat", counter.session), json!({})).await.ok();
    assert_eq!(save(&sandbox, &counter.session, "save_snapshot").await.ok()["success"], true);
    assert_eq!(names_on(&stack, "snapshot").len(), 1);
}

#[tokio::test]
async fn automation_complete_stores_the_outcome_and_then_ends_the_sandbox() {
    let (stack, counter) = start(&Engine::Process, "", "").await;
    let sandbox = inside(&counter).await;
    let complete = async |id, args| {
        call(sandbox.clone(), counter.session.clone(), "automation.complete", id, args).await.unwrap().ok()
    };
    let outcome = json!({
        "run_id": "0b0e7a52-2f0b-4c59-9d0c-6a0c2f3f1a11", "completion_id": "done-1",
        "outcome": "needs_human", "summary_markdown": "Half\u{0} done",
    });
    counter.api.publish(&counter.session, json!("the transcript")).await;

    assert_eq!(complete("c0", json!({ "outcome": "fine" })).await["success"], false);
    assert_eq!(counter.next().await, 2);
    stack
        .without("snapshot-controller", async {
            for id in ["c1", "c1", "c2"] {
                assert_eq!(complete(id, outcome.clone()).await["success"], true);
            }
        })
        .await;

    let stopped = counter.is("stopped").await;
    assert_eq!(
        [&stopped["pause_reason"], &stopped["completion"]],
        [&json!("automation_completed"), &outcome]
    );
    assert!(counter.processes().is_empty() && names_on(&stack, "snapshot").is_empty());
    let wanted = ["message", "automation.completed", "sandbox.stopped"];
    until("the log", async || {
        counter
            .api
            .kinds(&counter.session)
            .await
            .iter()
            .filter(|kind| wanted.contains(&kind.as_str()))
            .eq(wanted)
    })
    .await;
}

#[tokio::test]
async fn the_resume_gate_is_asked_before_each_wake_and_fails_closed() {
    let mut operator = Operator::start().await;
    let (_stack, counter) = start(&Engine::Process, &operator.settings("resume_gate"), "").await;
    counter.ask("pause").await.ok();
    assert!(operator.calls.is_empty());

    let (refused, question) =
        tokio::join!(counter.get("next"), operator.answer(402, json!({ "message": "out of credit" })));
    assert_eq!(
        (refused.refusal(), &refused.body["error"]["message"]),
        ((403, "resume_refused"), &json!("out of credit"))
    );
    assert_eq!(
        question,
        json!({ "session": counter.session, "tenant": "default", "user": "ann", "template": "counter" })
    );
    assert_eq!(
        tokio::join!(counter.get("next"), operator.answer(500, json!({}))).0.refusal(),
        (503, "unavailable")
    );

    let mut link = counter.api.connect(&counter.session).await;
    operator.answer(403, json!({ "message": "suspended" })).await;
    while link.frame().await["data"]["message"] != "suspended" {}
    assert_eq!(counter.state().await["status"], "paused");

    assert_eq!(tokio::join!(counter.next(), operator.answer(200, json!({}))).0, 2);
}
