//! No connection outlasts its token, whether that is revoked or expires.

use std::{convert::Infallible, time::Duration};

use futures_util::{SinkExt, StreamExt, future::join_all, stream};
use holdfast_tests::{Answer, Api, Process, Socket, Stack, binary, free_port, text, until, within};
use reqwest::{Body, Method, RequestBuilder, Response};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinHandle,
};
use tokio_tungstenite::tungstenite::Message;

const CAPABILITIES: &str = r#"{"id":"r1","method":"acp.capabilities"}"#;
pub const SIGNING_KEY: &str = "auth.signing_key = 'kkkkkkkkkkkkkkkkkkkkkkkkkkkkkkkk'";

/// A stack, and a session of Ann's whose sandbox is running.
async fn start() -> (Stack, Api, String) {
    let template = format!("command = [{:?}]\nports.web = 1", binary("workload"));
    let stack = Stack::start(2, &format!("[sandboxes.templates.web]\n{template}")).await;
    let ann = stack.user("ann").await.via(1);
    let session = ann.create(json!({ "sandbox": "web" })).await;
    ann.proxy_get(&session, "").await.ok();
    (stack, ann, session)
}

async fn revoke_ann(stack: &Stack) {
    stack.admin().post("/revocations", json!({ "user": "ann" })).await.ok();
}

/// One more gateway, which listens but stays in its start, because its Redis is a port that is held closed.
/// The stack's settings must have [`SIGNING_KEY`].
pub async fn starting_gateway(stack: &Stack) -> (String, impl Sized + use<>) {
    let ((listening, port), (closed, redis_port)) = (free_port(), free_port());
    let mut command = Process::command(binary("ws-gateway"));
    command.arg("--config").arg(stack.scratch("holdfast.toml"));
    command.env("HOLDFAST_NATS__URL", &stack.info.servers["nats"]);
    command.env("HOLDFAST_POSTGRES__URL", &stack.info.servers["postgres"]);
    command.env("HOLDFAST_REDIS__URL", format!("redis://127.0.0.1:{redis_port}"));
    command.env("HOLDFAST_GATEWAY__LISTEN", format!("127.0.0.1:{port}"));
    let gateway = Process::start(&mut command, stack.scratch("starting.log"));
    gateway.says("listening on").await;
    (format!("http://127.0.0.1:{port}"), (gateway, listening, closed))
}

/// A proxied WebSocket, or an XWorkmate one, that has been seen to work.
async fn working_socket(api: &Api, path: &str) -> Socket {
    let mut socket = Socket::bare(api, path).await.unwrap();
    assert_works(&mut socket).await;
    socket
}

/// The sandbox echoes the call, and XWorkmate answers it.
async fn assert_works(socket: &mut Socket) {
    socket.raw.send(Message::text(CAPABILITIES)).await.unwrap();
    assert_eq!(socket.frame().await["id"], "r1");
}

/// A proxied request and its answer, neither of whose bodies ever ends.
async fn endless_echo(api: &Api, session: &str) -> Response {
    let body = Body::wrap_stream(stream::iter([Ok::<_, Infallible>("first")]).chain(stream::pending()));
    let mut response = patient(api.proxy(Method::POST, session, "echo")).body(body).send().await.unwrap();
    assert_eq!(response.chunk().await.unwrap().unwrap(), "first");
    response
}

/// So that the client's own timeout is not taken for a cut.
fn patient(request: RequestBuilder) -> RequestBuilder {
    request.timeout(Duration::from_hours(1))
}

/// A proxied request that the sandbox never answers.
fn long_poll(api: &Api, session: &str) -> JoinHandle<Answer> {
    tokio::spawn(Answer::to(api.proxy(Method::GET, session, "hang")))
}

async fn is_held(api: &Api, session: &str) -> bool {
    api.sandbox(session).await["awake_because"].as_array().unwrap().iter().any(|hold| hold["name"] == "proxy")
}

#[tokio::test]
async fn revocation_cuts_proxy_tunnels_and_streamed_bodies_and_spares_other_callers() {
    let (stack, ann, session) = start().await;
    let ticket = ann.post(&format!("/sessions/{session}/sandbox/ports/web/tickets"), json!({})).await.ok();
    let path = format!("/proxy/{session}/web/ws");
    let mut by_token = working_socket(&ann, &path).await;
    let mut by_ticket = working_socket(&ann.with_token(""), &format!("{}ws", text(&ticket["path"]))).await;
    let mut admins = working_socket(&stack.admin().via(1), &path).await;
    let echo = endless_echo(&ann, &session).await;

    revoke_ann(&stack).await;
    assert_eq!([by_token.closed().await, by_ticket.closed().await], [1006, 1006]);
    assert!(within("the cut", echo.bytes()).await.is_err(), "a cut body must not look whole");
    assert_works(&mut admins).await;
    drop(admins);
    until("the holds to go", async || !is_held(&stack.admin(), &session).await).await;
}

#[tokio::test]
async fn revocation_answers_a_proxied_long_poll() {
    let (stack, ann, session) = start().await;
    until("the first request's hold to go", async || !is_held(&ann, &session).await).await;
    let poll = long_poll(&ann, &session);
    until("the poll to be let in", async || is_held(&ann, &session).await).await;
    revoke_ann(&stack).await;
    assert_eq!(poll.await.unwrap().refusal(), (401, "unauthorized"));
}

#[tokio::test]
async fn revocation_closes_the_sockets_of_both_dialects_and_event_streams() {
    let stack = Stack::start(2, "").await;
    let ann = stack.user("ann").await.via(1);
    let mut xworkmate = working_socket(&ann, "/acp").await;
    let mut bobs = working_socket(&stack.user("bob").await.via(1), "/acp").await;
    let mut phone = Socket::bare(&ann, "/glasses-ws").await.unwrap();
    let events = ann.request(Method::GET, &format!("/sessions/{}/events", ann.new_session().await));
    let events = patient(events).send().await.unwrap().error_for_status().unwrap();

    revoke_ann(&stack).await;
    assert_eq!(xworkmate.frame().await["error"]["code"], -32001);
    assert_eq!([xworkmate.closed().await, phone.closed().await], [4001, 4001]);
    within("the stream's end", events.bytes()).await.unwrap();
    assert_works(&mut bobs).await;
}

#[tokio::test]
async fn revocation_answers_calls_that_are_still_waiting_for_their_bodies() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let publish = format!("/api/v1/sessions/{}/events", ann.new_session().await);
    let let_in = async |path: &str| {
        let mut stream = TcpStream::connect(ann.url.trim_start_matches("http://")).await.unwrap();
        let headers = "host: holdfast\r\ncontent-length: 10\r\nexpect: 100-continue\r\nconnection: close";
        let head =
            format!("POST {path} HTTP/1.1\r\nauthorization: Bearer {}\r\n{headers}\r\n\r\n", ann.token);
        stream.write_all(head.as_bytes()).await.unwrap();
        // The gateway asks for the body only after it has checked the token.
        let mut interim = [0; 25];
        within("the request for the body", stream.read_exact(&mut interim)).await.unwrap();
        assert_eq!(&interim, b"HTTP/1.1 100 Continue\r\n\r\n");
        stream
    };
    let waiting = join_all([let_in(&publish), let_in("/acp/rpc")]).await;

    revoke_ann(&stack).await;
    for mut stream in waiting {
        let mut answer = String::new();
        within("the answer", stream.read_to_string(&mut answer)).await.unwrap();
        assert!(answer.starts_with("HTTP/1.1 401") && answer.contains("revoked"), "{answer}");
    }
}

#[tokio::test]
async fn a_gateway_that_is_starting_takes_no_revoked_token_for_xworkmate() {
    let stack = Stack::start(1, SIGNING_KEY).await;
    let (ann, bob) = (stack.user("ann").await, stack.user("bob").await);
    revoke_ann(&stack).await;
    let (url, _gateway) = starting_gateway(&stack).await;
    let call = |api: &Api| {
        Answer::to(Api::http().post(format!("{url}/acp/rpc")).bearer_auth(&api.token).body(CAPABILITIES))
    };
    let (anns, bobs) = tokio::join!(call(&ann), call(&bob));
    assert_eq!([anns.status, bobs.status], [401, 200]);
}

#[tokio::test]
async fn expiry_ends_xworkmate_sockets_and_all_that_is_proxied() {
    let (stack, _, session) = start().await;
    let (brief, path) =
        (stack.caller(json!({ "user": "ann", "ttl": "10s" })).await, format!("/proxy/{session}/web/ws"));
    let poll = long_poll(&brief, &session);
    let (mut xworkmate, mut tunnel, echo) = tokio::join!(
        working_socket(&brief, "/acp"),
        working_socket(&brief, &path),
        endless_echo(&brief, &session)
    );

    assert_eq!([tunnel.closed().await, xworkmate.closed().await], [1006, 4001]);
    assert!(within("the cut", echo.bytes()).await.is_err());
    assert_eq!(poll.await.unwrap().refusal(), (401, "token_expired"));
}
