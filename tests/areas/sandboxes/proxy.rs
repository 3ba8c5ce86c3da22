use futures_util::{SinkExt, StreamExt};
use holdfast_tests::{Answer, Api, Socket, Stack, binary, text, until, within};
use reqwest::Method;
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;

async fn start(more: &str) -> (Stack, Api, String) {
    let template = format!(
        "command = [{:?}]\nports = {{ web = 1, closed = 2 }}\nenv.MODE = 'demo'\n{more}",
        binary("workload")
    );
    let settings = format!(
        "sandboxes.ready_timeout = '5s'\nsandboxes.answer_timeout = '5s'\n[sandboxes.templates.web]\n{template}"
    );
    let stack = Stack::start(2, &settings).await;
    let ann = stack.user("ann").await;
    let session = ann.create(json!({ "sandbox": "web" })).await;
    (stack, ann, session)
}

async fn is_held(api: &Api, session: &str) -> bool {
    api.sandbox(session).await["awake_because"].as_array().unwrap().iter().any(|hold| hold["name"] == "proxy")
}

#[tokio::test]
async fn the_request_arrives_as_sent_but_for_its_credentials() {
    let (stack, ann, session) = start("").await;
    let path = "a%2Fb/c%20d?x=1&y=%26";
    let request = ann
        .proxy(Method::PATCH, &session, path)
        .header("cookie", "console=secret")
        .header("x-custom", "kept");
    let seen = Answer::to(request.header("connection", "x-hop").header("x-hop", "1")).await.ok();

    assert_eq!(
        [&seen["method"], &seen["uri"], &seen["headers"]["x-custom"]],
        ["PATCH", &format!("/{path}"), "kept"]
    );
    assert_eq!([&seen["env"]["MODE"], &seen["env"]["HOLDFAST_SESSION"]], ["demo", &session]);
    let postgres_password = stack.info.servers["postgres"].split([':', '@']).nth(2).unwrap();
    for secret in [&ann.token, "console=secret", "x-hop", postgres_password, "SIGNING_KEY"] {
        assert!(!seen.to_string().contains(secret), "the sandbox saw {secret}");
    }
    assert_eq!(
        ann.proxy_get(&session, "login").await.headers["location"],
        format!("/proxy/{session}/web/home")
    );
}

#[tokio::test]
async fn a_page_gets_an_origin_of_its_own_and_a_ticket_reaches_one_port_only() {
    let (_stack, ann, session) = start("").await;
    let path = text(
        &ann.post(&format!("/sessions/{session}/sandbox/ports/web/tickets"), json!({})).await.ok()["path"],
    );
    let browse = async |path: &str| {
        Answer::to(Api::http().get(format!("{}{path}", ann.via(1).url)).header("referer", path)).await
    };

    let page = browse(&format!("{path}overreach")).await;
    assert_eq!(page.status, 200);
    for header in ["set-cookie", "clear-site-data", "service-worker-allowed"] {
        assert!(!page.headers.contains_key(header), "{header}");
    }
    let mut policies =
        page.headers.get_all("content-security-policy").iter().map(|policy| policy.to_str().unwrap());
    assert!(policies.any(|policy| policy.starts_with("sandbox ") && !policy.contains("allow-same-origin")));

    let ticket = path.split('/').nth(2).unwrap();
    assert!(!browse(&path).await.ok().to_string().contains(ticket));
    assert_eq!(browse(&path.replace("/web/", "/closed/")).await.refusal(), (401, "unauthorized"));
    assert_eq!(browse(&path.replace(ticket, &ann.token)).await.refusal(), (401, "unauthorized"));
}

/// A valid token is not enough: the caller must be allowed that very session.
#[tokio::test]
async fn strangers_neither_get_in_nor_wake_it() {
    let (stack, ann, session) = start("").await;
    let own_token = text(&ann.proxy_get(&session, "").await.ok()["env"]["HOLDFAST_TOKEN"]);
    ann.ask(&session, "pause").await.ok();

    let other_tenant = stack.caller(json!({ "user": "ann", "tenant": "other", "role": "service" })).await;
    for (api, refusal) in [
        (stack.user("bob").await, (404, "not_found")),
        (other_tenant, (404, "not_found")),
        (ann.with_token(""), (401, "unauthorized")),
        (ann.with_token(&own_token), (401, "unauthorized")),
    ] {
        assert_eq!(api.proxy_get(&session, "").await.refusal(), refusal);
        assert_eq!(
            Socket::handshake(&api, &format!("/proxy/{session}/web/ws")).await.unwrap_err().refusal(),
            refusal
        );
    }
    assert_eq!(ann.sandbox(&session).await["status"], "paused");
    assert_eq!(ann.proxy_get(&ann.new_session().await, "").await.refusal(), (404, "not_found"));
    assert_eq!(
        ann.post("/sessions", json!({ "sandbox": "nonesuch" })).await.refusal(),
        (400, "unknown_template")
    );
}

#[tokio::test]
async fn bodies_stream_both_ways_and_hold_it_until_they_end() {
    let (_stack, ann, session) = start("").await;
    let (chunks, mut to_send) = tokio::sync::mpsc::channel::<Result<Vec<u8>, std::io::Error>>(1);
    let body =
        reqwest::Body::wrap_stream(futures_util::stream::poll_fn(move |context| to_send.poll_recv(context)));
    chunks.send(Ok(b"first".to_vec())).await.unwrap();
    let mut response = ann.proxy(Method::POST, &session, "echo").body(body).send().await.unwrap();
    assert_eq!(response.chunk().await.unwrap().unwrap(), "first");
    assert!(is_held(&ann, &session).await);

    // Far more than the API's limit on a body.
    let large: Vec<u8> = (0..8 << 20).map(|n: u32| (n % 251) as u8).collect();
    chunks.send(Ok(large.clone())).await.unwrap();
    drop(chunks);
    assert!(response.bytes().await.unwrap() == large);
    until("the hold to go", async || !is_held(&ann, &session).await).await;
}

#[tokio::test]
async fn a_websocket_wakes_it_and_holds_it_while_open() {
    let (_stack, ann, session) = start("idle_after = '1s'").await;
    ann.sandbox_is(&session, "paused").await;
    let mut socket = Socket::handshake(&ann.via(1), &format!("/proxy/{session}/web/ws")).await.unwrap();

    let control = ann.create(json!({ "sandbox": "web" })).await;
    ann.sandbox_is(&control, "paused").await;
    assert!(is_held(&ann, &session).await);
    for message in [Message::text("hello"), Message::binary(vec![7; 1 << 20])] {
        socket.send(message.clone()).await.unwrap();
        assert!(within("the echo", socket.next()).await.unwrap().unwrap() == message);
    }
    drop(socket);
    ann.sandbox_is(&session, "paused").await;
}

#[tokio::test]
async fn a_port_that_is_unknown_closed_or_hanging_is_named_and_holds_nothing() {
    let (_stack, ann, session) = start("").await;
    let get = async |rest: &str| {
        Answer::to(Api::http().get(format!("{}/proxy/{session}/{rest}", ann.url)).bearer_auth(&ann.token))
            .await
    };
    let (unknown, closed, hanging) = tokio::join!(get("nonesuch/"), get("closed/"), get("web/hang"));
    assert_eq!(
        [unknown.refusal(), closed.refusal(), hanging.refusal()],
        [(404, "not_found"), (502, "bad_gateway"), (502, "bad_gateway")]
    );
    until("the holds to go", async || !is_held(&ann, &session).await).await;
}
