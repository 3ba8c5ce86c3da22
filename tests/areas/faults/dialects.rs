//! The gateway's own parsers, through its sockets. Bad input is never the server's fault, and ends nothing else.

use futures_util::SinkExt;
use holdfast_doubles::openclaw::Double;
use holdfast_tests::{
    Answer, Api, Socket, Stack,
    mentra::{PACKAGE, Phone, register},
    until,
};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_tungstenite::tungstenite::Message;

use super::{NO_PING_TIMEOUT, fuzz::Fuzz};

fn assert_unshaken(stack: &Stack) {
    assert_eq!(stack.pids("ws-gateway"), stack.info.processes["ws-gateway"]);
    let log = stack.log("ws-gateway");
    assert!(!log.contains("panicked") && !log.contains("ERROR"), "{log}");
}

/// Frames are handled in order, so the pong shows that this one was, and that the link outlived it.
async fn survives(socket: &mut Socket, frame: String) {
    socket.raw.send(Message::text(frame)).await.unwrap();
    socket.send(json!({ "type": "ping" })).await;
    // What is relayed is passed on as it came, and may have a lone surrogate, which a `Value` cannot hold.
    while socket.message().await.expect("the link ended") != Message::text(r#"{"type":"pong"}"#) {}
}

#[tokio::test]
async fn request_bodies_and_xworkmate_calls_get_an_answer_in_their_own_shape() {
    let agent = Double::start().await;
    let settings = format!("agents.claw = {{ url = '{}', token = '{}' }}", agent.url(), agent.token());
    let stack = Stack::start(1, &settings).await;
    let admin = stack.admin();
    let session = admin.new_session().await;
    let requests = [
        ("/tokens".into(), json!({ "user": "ann", "tenant": "t", "role": "user", "ttl": "1h" })),
        (
            "/sessions".into(),
            json!({ "client_type": "web", "end_when_gone": false, "user": "ann", "tenant": "t" }),
        ),
        ("/apps".into(), json!({ "package_name": "a.b", "public_url": "http://127.0.0.1:1/a", "name": "A" })),
        (format!("/sessions/{session}/events"), json!({ "id": "k", "data": { "a": [1] } })),
        (
            format!("/sessions/{session}/tasks"),
            json!({ "prompt": "hi", "agent": "claw", "budget": "short", "artifacts": ["a/b"] }),
        ),
    ];
    let params = json!({
        "appThreadKey": "t", "sessionId": "t", "openclawSessionKey": "k", "runId": "tsk_0", "taskPrompt": "write a pdf",
        "attachments": [{ "path": "a" }], "metadata": { "taskLoadClass": "long_task" },
    });
    let methods =
        ["session.start", "session.cancel", "session.close", "xworkmate.tasks.get", "xworkmate.tasks.cancel"];

    let (mut fuzz, mut accepted) = (Fuzz::new(300), 0);
    while fuzz.goes_on() {
        let (path, sample) = fuzz.pick(&requests);
        let answer = Answer::to(admin.request(Method::POST, path).body(fuzz.json(sample))).await;
        accepted += usize::from(answer.status < 300);
        assert!(answer.status < 300 || answer.refusal().0 < 500, "{answer:?}");

        let call = json!({ "id": 1, "method": fuzz.pick(&methods), "params": params });
        let request = Api::http().post(format!("{}/acp/rpc", admin.url)).bearer_auth(&admin.token);
        let Answer { status, body, .. } = Answer::to(request.body(fuzz.json(&call))).await;
        assert!(status < 500 && body["jsonrpc"] == "2.0" && body["ok"].is_boolean(), "{status} {body}");
    }
    assert!(accepted > 20, "{accepted} accepted");
    assert_unshaken(&stack);
}

#[tokio::test]
async fn mentraos_links_outlive_any_frame_and_let_in_no_wrong_key() {
    let settings = format!("{NO_PING_TIMEOUT}\napps = {{ grace = '1h', connection_timeout = '1h' }}");
    let stack = Stack::start(1, &settings).await;
    let silent_server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let key = register(&stack, PACKAGE, &format!("http://{}", silent_server.local_addr().unwrap())).await;
    let mut phone = Phone::connect(&stack.user("ann").await).await;
    phone.socket.send(json!({ "type": "start_app", "packageName": PACKAGE })).await;
    let apps = format!("/sessions/{}/apps", phone.session);
    until("the start", async || phone.api.get(&apps).await.ok()[0]["status"] == "connecting").await;

    let init = json!({ "type": "tpa_connection_init", "sessionId": format!("ann-{PACKAGE}"), "packageName": PACKAGE, "apiKey": key });
    let dial = async |first: String| {
        let mut socket = Socket::bare(&phone.api.with_token(""), "/app-ws").await.unwrap();
        let answer = socket.ask(first).await;
        (socket, answer)
    };
    let mut fuzz = Fuzz::new(150);
    while fuzz.goes_on() {
        let first = fuzz.json(&init);
        let has_key = serde_json::from_str::<Value>(&first).is_ok_and(|it| it["apiKey"] == key);
        let (_, answer) = dial(first).await;
        let is_refusal = answer["type"] == "tpa_connection_error" && answer["code"] != "INTERNAL_ERROR";
        assert!(is_refusal || (has_key && answer["type"] == "tpa_connection_ack"), "{answer}");
    }
    drop(fuzz);

    let (mut app, _) = dial(init.to_string()).await;
    let from_app = [
        json!({ "type": "subscription_update", "subscriptions": ["*", { "stream": "location_stream", "rate": "high" }] }),
        json!({ "type": "display_event", "view": "main", "layout": { "layoutType": "text_wall", "text": "hi" } }),
    ];
    let from_phone = [
        json!({ "type": "touch_event", "gesture_name": "tap", "timestamp": 1 }),
        json!({ "type": "button_press", "buttonId": "main", "pressType": "short" }),
        json!({ "type": "start_app", "packageName": "com.example.other" }),
        json!({ "type": "stop_app", "packageName": "com.example.other" }),
        json!({ "type": "connection_init", "coreToken": "t" }),
    ];
    let mut fuzz = Fuzz::new(400);
    while fuzz.goes_on() {
        for (socket, samples) in [(&mut app, &from_app[..]), (&mut phone.socket, &from_phone)] {
            let sample = fuzz.pick(samples);
            survives(socket, fuzz.json(sample)).await;
        }
    }
    assert_unshaken(&stack);
}
