//! Who may do what.

use holdfast_client::protocol::routes::Operation;
use holdfast_tests::{Answer, Api, Stack, Workspace, binary, eventually, text, until};
use reqwest::Method;
use serde_json::json;

#[tokio::test]
async fn every_route_refuses_strangers_and_leaves_the_session_alone() {
    let settings = "sandboxes.templates.idle = { command = ['sleep', '600'], ports = { port = 1 }, allow = ['commands', 'files'] }
                    agents.absent.url = 'ws://127.0.0.1:1'
                    tasks.reconnect_after = '1h'";
    let stack = Stack::start(1, settings).await;
    let ann = stack.user("ann").await;
    let session = ann.create(json!({ "sandbox": "idle" })).await;
    until("the sandbox to start", async || ann.kinds(&session).await.contains(&"sandbox.running".into()))
        .await;
    let task = ann.submit(&ann.new_session().await, "mine").await;
    let mut socket = ann.connect(&session).await;
    ann.link_record(&session, &socket.link, |_| true).await;

    let mut elsewhere = holdfast_tests::Process::command(binary("holdfast"));
    elsewhere
        .args(["token", "ann", "--role", "admin", "--offline"])
        .env("HOLDFAST_AUTH__SIGNING_KEY", "k".repeat(32));
    let signed_elsewhere = String::from_utf8(elsewhere.output().unwrap().stdout).unwrap();
    let unsigned = format!("eyJhbGciOiJub25lIn0.{}.", stack.info.admin_token.split('.').nth(1).unwrap());
    let ticket = text(&ann.post(&format!("/sessions/{session}/tickets"), json!({})).await.ok()["ticket"]);
    let proxy_path = text(
        &ann.post(&format!("/sessions/{session}/sandbox/ports/port/tickets"), json!({})).await.ok()["path"],
    );
    let proxy_ticket = proxy_path.split('/').nth(2).unwrap().to_owned();
    let work = Workspace { api: ann.clone(), session: session.clone() };
    let command = work.start(json!({ "run": "sleep 600" })).await;
    let command_ticket =
        text(&work.post(&format!("commands/{command}/tickets"), json!({})).await.ok()["ticket"]);
    let preview = work.post("previews", json!({ "port": "port" })).await.ok();
    let preview_ticket =
        text(&preview["url"]).split_once(&format!("{}.", text(&preview["id"]))).unwrap().1.to_owned();
    work.write("path", "kept").await.ok();
    let strangers = [
        stack.user("bob").await,
        stack.user("Ann").await,
        stack.caller(json!({ "user": "ann", "tenant": "other" })).await,
        stack.caller(json!({ "user": "ann", "tenant": "other", "role": "service" })).await,
    ];

    for route in Operation::ALL.iter().map(|operation| operation.route()) {
        let method: Method = format!("{:?}", route.method).to_uppercase().parse().unwrap();
        let path = route
            .path
            .replace("{session}", &session)
            .replace("{task}", &task)
            .replace("{link}", &socket.link)
            .replace("{command}", &command)
            .replace("{preview}", &text(&preview["id"]))
            .replace(['{', '}'], "");
        let call = async |api: &Api| {
            Answer::to(api.request(method.clone(), &path).json(&json!({ "data": 1 }))).await
        };
        for token in [
            "",
            "garbage",
            signed_elsewhere.trim(),
            &unsigned,
            &ticket,
            &proxy_ticket,
            &command_ticket,
            &preview_ticket,
        ] {
            assert_eq!(
                call(&ann.with_token(token)).await.refusal(),
                (401, "unauthorized"),
                "{method} {path}"
            );
        }
        for stranger in strangers.iter().filter(|_| !path.starts_with("/apps") && path != route.path) {
            assert_eq!(call(stranger).await.refusal(), (404, "not_found"), "{method} {path}");
        }
    }
    assert_eq!(ann.task(&task).await["status"], "running");
    assert_eq!(work.get(&format!("commands/{command}")).await.ok()["status"], "running");
    assert_eq!(
        (work.get("files/path").await.ok(), &work.get("previews").await.ok()["previews"][0]["id"]),
        (json!("kept"), &preview["id"])
    );
    ann.publish(&session, json!("first")).await;
    while socket.frame().await["data"] != "first" {}
}

#[tokio::test]
async fn roles_reach_as_far_as_they_should() {
    let stack = Stack::start(1, "").await;
    let (admin, ann) = (stack.admin(), stack.caller(json!({ "user": "ann", "tenant": "acme" })).await);
    let service = stack.caller(json!({ "user": "backend", "tenant": "acme", "role": "service" })).await;
    let for_ann = service.create(json!({ "user": "ann" })).await;
    service.create(json!({ "user": "bob" })).await;
    admin.create(json!({ "user": "ann", "tenant": "other" })).await;

    for (api, count) in [(&ann, 1), (&service, 2), (&admin, 3)] {
        assert_eq!(api.get("/sessions").await.ok()["sessions"].as_array().unwrap().len(), count);
        api.publish(&for_ann, json!(1)).await;
    }
    assert_eq!(admin.get("/sessions?user=ann").await.ok()["sessions"].as_array().unwrap().len(), 2);

    let forbidden = [
        ann.post("/tokens", json!({ "user": "ann" })).await,
        service.post("/tokens", json!({ "user": "ann", "tenant": "other" })).await,
        service.post("/tokens", json!({ "user": "ann", "role": "service" })).await,
        service.post("/tokens", json!({ "user": "ann", "role": "admin" })).await,
        service.post("/apps", json!({ "package_name": "a", "public_url": "http://127.0.0.1:1" })).await,
        service.get("/apps").await,
        service.get("/overview").await,
        service.post("/revocations", json!({ "user": "ann" })).await,
        service.post("/apps/a/key", json!({})).await,
        service.delete("/apps/a").await,
        ann.post("/sessions", json!({ "user": "bob" })).await,
        service.post("/sessions", json!({ "tenant": "other" })).await,
        ann.get("/sessions?user=bob").await,
        service.get("/sessions?tenant=other").await,
    ];
    for answer in forbidden {
        assert_eq!(answer.refusal(), (403, "forbidden"));
    }
}

#[tokio::test]
async fn a_browser_gets_in_with_a_ticket_for_one_session() {
    let stack = Stack::start(2, "gateway.allowed_origins = [\"https://app.example\"]").await;
    let ann = stack.user("ann").await;
    let (session, other) = (ann.new_session().await, ann.new_session().await);
    let ticket = text(&ann.post(&format!("/sessions/{session}/tickets"), json!({})).await.ok()["ticket"]);
    let (browser, query) = (ann.via(1).with_token(""), format!("ticket={ticket}"));

    browser.connect_with(&session, &query).await.unwrap();
    for (origin, allowed) in [("https://app.example", true), ("https://evil.example", false)] {
        let url = format!("{}/api/v1/sessions/{session}/events?{query}", browser.url);
        let stream = Api::http().get(url).header("origin", origin).send().await.unwrap();
        assert_eq!(stream.headers()["content-type"], "text/event-stream");
        assert_eq!(stream.headers().contains_key("access-control-allow-origin"), allowed);
    }
    assert_eq!(browser.connect_with(&other, &query).await.unwrap_err().refusal(), (401, "unauthorized"));
    let token_in_url = browser.connect_with(&session, &format!("ticket={}", ann.token)).await;
    assert_eq!(token_in_url.unwrap_err().refusal(), (401, "unauthorized"));
}

#[tokio::test]
async fn a_ticket_expires_and_the_link_that_it_opened_goes_on() {
    let stack = Stack::start(1, "auth.ticket_ttl = '2s'").await;
    let ann = stack.user("ann").await;
    let (session, browser) = (ann.new_session().await, ann.with_token(""));
    let (query, mut socket) = eventually("a ticket to be used in time", async || {
        let ticket = text(&ann.post(&format!("/sessions/{session}/tickets"), json!({})).await.ok()["ticket"]);
        let query = format!("ticket={ticket}");
        browser.connect_unless_expired(&session, &query).await.map(|socket| (query, socket))
    })
    .await;

    until("the ticket to expire", async || browser.connect_unless_expired(&session, &query).await.is_none())
        .await;
    assert_eq!(socket.ask(json!({ "type": "publish", "id": "k", "data": 1 })).await["type"], "ack");
}
