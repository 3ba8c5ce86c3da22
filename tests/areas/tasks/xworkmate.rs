//! The XWorkmate dialect, called as the app is documented to call it. The app itself cannot run here.

use futures_util::{SinkExt, StreamExt};
use holdfast_tests::{Answer, Api, Socket, eventually, text};
use reqwest::RequestBuilder;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use super::{agent_has, with_double};

fn post(api: &Api) -> RequestBuilder {
    Api::http().post(format!("{}/acp/rpc", api.url)).bearer_auth(&api.token)
}

fn envelope(method: &str, params: &Value) -> Value {
    json!({ "jsonrpc": "2.0", "id": "r1", "method": method, "params": params })
}

/// Every message of the stream, of which the last is the response.
async fn stream(api: &Api, method: &str, params: &Value) -> Vec<Value> {
    let request =
        post(api).header("accept", "text/event-stream, application/json").json(&envelope(method, params));
    let body = text(&Answer::to(request).await.ok());
    let frames = body.strip_suffix("data: [DONE]\n\n").unwrap().split_terminator("\n\n");
    frames.map(|frame| serde_json::from_str(frame.strip_prefix("data: ").unwrap()).unwrap()).collect()
}

async fn call(api: &Api, method: &str, params: &Value) -> Value {
    let mut response = stream(api, method, params).await.pop().unwrap();
    assert_eq!((&response["id"], &response["payload"]), (&json!("r1"), &response["result"]), "{response}");
    if response["ok"] == true { response["result"].take() } else { response["error"].take() }
}

fn turn(thread: &str, prompt: &str) -> Value {
    json!({
        "sessionId": thread, "threadId": thread, "appThreadKey": thread, "taskPrompt": prompt, "mode": "gateway-chat",
        "routing": { "routingMode": "explicit", "explicitExecutionTarget": "gateway", "preferredGatewayProviderId": "openclaw" },
        "metadata": { "xworkmateTaskArtifactContract": { "requiresExportBeforeFinalResponse": true } },
    })
}

/// The keys that the app keeps and polls by. It polls only if it has all three.
fn keys(handle: &Value) -> Value {
    let [run, thread, key] = ["runId", "appThreadKey", "openclawSessionKey"].map(|key| text(&handle[key]));
    assert!(!run.is_empty() && !thread.is_empty() && !key.is_empty());
    json!({ "runId": run, "appThreadKey": thread, "openclawSessionKey": key, "includeArtifacts": true })
}

async fn poll(api: &Api, handle: &Value) -> Value {
    let snapshot = call(api, "xworkmate.tasks.get", &keys(handle)).await;
    assert!(snapshot["success"].is_boolean() && !snapshot.to_string().contains("requires"), "{snapshot}");
    snapshot
}

/// As the app does: any status but `running` is final.
async fn outcome(api: &Api, handle: &Value) -> Value {
    eventually("an outcome", async || {
        Some(poll(api, handle).await).filter(|snapshot| snapshot["status"] != "running")
    })
    .await
}

#[tokio::test]
async fn a_turn_is_submitted_and_polled_to_its_end_through_an_outage() {
    let (double, stack, ann) = with_double("").await;
    assert_eq!(
        call(&ann, "acp.capabilities", &json!({})).await["gatewayProviders"][0]["providerId"],
        "openclaw"
    );

    let frames = stream(&ann, "session.start", &turn("t1", "Make a PDF")).await;
    assert_eq!(
        [&frames[0]["method"], &frames[1]["method"], &frames[1]["params"]["threadId"]],
        ["xworkmate.bridge.accepted", "session.update", "t1"]
    );
    let handle = &frames[2]["result"];
    assert_eq!(keys(&frames[1]["params"]), keys(handle));
    assert_eq!(
        [&handle["status"], &handle["taskLoadClass"], &handle["openclawSessionKey"]],
        ["running", "long_task", "agent:main:t1"]
    );
    assert!(
        handle["runtimeBudgetMinutes"] == 30
            && handle["pollIntervalMs"] == 2000
            && handle["startedAtMs"].is_i64(),
        "{handle}"
    );
    agent_has(&double, "Make a PDF").await;

    let during = stack.without("postgres", poll(&ann, handle)).await;
    assert_eq!([&during["status"], &during["transportDegraded"]], [&json!("running"), &json!(true)]);
    stack.crash("ws-gateway", 0).await;
    double.say("Make a PDF", "Here it is.");
    double.finish("Make a PDF");
    let done = outcome(&ann, handle).await;
    assert_eq!(
        [&done["status"], &done["output"], &done["artifacts"][0]["content"]],
        ["completed", "Here it is.", "SGVyZSBpdCBpcy4="]
    );

    // Starting again continues the thread.
    let next = call(&ann.via(1), "session.start", &turn("t1", "again")).await;
    assert_eq!(
        ann.task(&text(&next["runId"])).await["session"],
        ann.task(&text(&handle["runId"])).await["session"]
    );
    assert_eq!(call(&ann, "xworkmate.tasks.get", &json!({ "threadId": "t1" })).await["runId"], next["runId"]);
    agent_has(&double, "again").await;
    double.fail("again", "no credit");
    let failed = outcome(&ann, &next).await;
    assert_eq!(
        [&failed["status"], &failed["success"], &failed["error"]],
        [&json!("failed"), &json!(false), &json!("no credit")]
    );

    for (api, run) in [(&stack.user("bob").await, &handle["runId"]), (&ann, &json!("turn-17"))] {
        let unknown = call(api, "xworkmate.tasks.get", &json!({ "runId": run })).await;
        assert_eq!([&unknown["status"], &unknown["success"]], [&json!("not_found"), &json!(false)]);
    }
}

#[tokio::test]
async fn a_waiting_turn_reads_as_running_and_can_be_cancelled() {
    let (double, _stack, ann) = with_double("tasks.max_active = 1\ntasks.max_waiting = 1").await;
    let (first, waiting) = (
        call(&ann, "session.start", &turn("t1", "first")).await,
        call(&ann, "session.message", &turn("t2", "second")).await,
    );
    let snapshot = poll(&ann, &waiting).await;
    assert_eq!(
        [&snapshot["status"], &snapshot["progress"]["stage"], &snapshot["queue"]["position"]],
        [&json!("running"), &json!("queued"), &json!(1)]
    );
    let busy = call(&ann, "session.start", &turn("t3", "third")).await;
    assert_eq!(
        (&busy["code"], &busy["data"]),
        (&json!(-32002), &json!({ "code": "OPENCLAW_GATEWAY_BUSY", "reason": "queue_full" }))
    );

    assert_eq!(
        call(&ann, "session.cancel", &json!({ "sessionId": "t2", "threadId": "t2" })).await["accepted"],
        true
    );
    assert_eq!(outcome(&ann, &waiting).await["status"], "cancelled");
    assert_eq!(
        call(&ann, "session.close", &json!({ "sessionId": "t1", "threadId": "t1" })).await["closed"],
        true
    );
    agent_has(&double, "first").await;

    let cancel = async |params: Value| call(&ann, "xworkmate.tasks.cancel", &params).await;
    assert_eq!(
        cancel(json!({ "runId": first["runId"], "appThreadKey": "t2" })).await["code"],
        "RUN_SCOPE_MISMATCH"
    );
    assert_eq!(cancel(keys(&first)).await["accepted"], true);
    assert_eq!(cancel(keys(&first)).await["code"], "TASK_ALREADY_TERMINAL");
}

#[tokio::test]
async fn the_websocket_and_the_refusals_are_the_bridges() {
    let (_double, _stack, ann) = with_double("").await;
    let mut socket = Socket::handshake(&ann, "/acp").await.unwrap();
    for request in ["{".to_owned(), envelope("session.start", &turn("t1", "over a socket")).to_string()] {
        socket.send(Message::text(request)).await.unwrap();
    }
    let frames: Vec<Value> = socket
        .take(4)
        .map(|frame| serde_json::from_slice(&frame.unwrap().into_data()).unwrap())
        .collect()
        .await;
    assert_eq!(
        (&frames[0]["error"]["code"], &frames[3]["result"]["status"]),
        (&json!(-32700), &json!("running"))
    );

    let get = |path: &str| Api::http().get(format!("{}{path}", ann.url));
    assert_eq!(Answer::to(get("/")).await.status, 200);
    assert_eq!(Answer::to(get("/api/ping").header("authorization", &ann.token)).await.ok()["status"], "ok");
    let mut with_attachment = turn("t1", "see this");
    with_attachment["inlineAttachments"] = json!([{ "name": "a", "content": "YQ==" }]);
    let cases = [
        (get("/api/ping"), 401, -32001, ""),
        (post(&ann.with_token("wrong")).body("{}"), 401, -32001, ""),
        (post(&ann).header("origin", "https://evil.example").body("{}"), 403, -32003, ""),
        (get("/acp/rpc"), 405, -32600, ""),
        (post(&ann).body("{}"), 400, -32700, ""),
        (post(&ann).json(&envelope("nonesuch", &json!({}))), 200, -32601, ""),
        (
            post(&ann).json(&envelope("session.start", &turn("t1", " "))),
            200,
            -32602,
            "OPENCLAW_TASK_PROMPT_REQUIRED",
        ),
        (post(&ann).json(&envelope("session.start", &with_attachment)), 200, -32602, "OPENCLAW_ATTACHMENT_"),
    ];
    for (request, status, code, prefix) in cases {
        let answer = Answer::to(request).await;
        assert_eq!((answer.status, &answer.body["error"]["code"]), (status, &json!(code)));
        assert!(text(&answer.body["error"]["message"]).starts_with(prefix));
    }
}
