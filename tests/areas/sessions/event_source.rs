//! What an `EventSource` is sent, and what its URL is worth to a stranger. `console` has it in a browser.

use std::fs;

use holdfast_tests::{Answer, Api, Signal, Stack, text, until};
use reqwest::{RequestBuilder, Response};
use serde_json::{Value, json};

use super::revocation::{SIGNING_KEY, starting_gateway};

const BRIEF_TICKETS: &str = "auth.ticket_ttl = '8s'";

async fn ticket(api: &Api, session: &str) -> String {
    text(&api.post(&format!("/sessions/{session}/tickets"), json!({})).await.ok()["ticket"])
}

/// The request that a browser makes.
fn request(gateway: &str, session: &str, ticket: &str, last_id: &str) -> RequestBuilder {
    let url = format!("{gateway}/api/v1/sessions/{session}/events?ticket={ticket}");
    Api::http().get(url).header("accept", "text/event-stream").header("last-event-id", last_id)
}

/// The `id` and the frame of each of the stream's first `N` messages.
async fn first<const N: usize>(request: RequestBuilder) -> [(String, Value); N] {
    let (mut response, mut read): (Response, _) = (request.send().await.unwrap(), String::new());
    assert_eq!(response.status(), 200);
    while read.matches("}\n\n").count() < N {
        read += str::from_utf8(&response.chunk().await.unwrap().unwrap()).unwrap();
    }
    let mut messages =
        read.split("\n\n").filter_map(|block| block.strip_prefix("id: ")?.split_once("\ndata: "));
    [(); N]
        .map(|()| messages.next().map(|(id, data)| (id.into(), serde_json::from_str(data).unwrap())).unwrap())
}

async fn expiry_of(api: &Api, session: &str, ticket: &str) {
    let status = async || request(&api.url, session, ticket, "").send().await.unwrap().status();
    until("the ticket to expire", async || status().await == 401).await;
}

#[tokio::test]
async fn an_expired_ticket_resumes_its_own_stream_and_does_nothing_else() {
    let stack = Stack::start(2, BRIEF_TICKETS).await;
    let ann = stack.user("ann").await;
    let (session, other) = (ann.new_session().await, ann.new_session().await);
    // Of another token, since the same claims sign to the same ticket.
    let unused = ticket(&stack.user("ann").await, &session).await;
    let used = ticket(&ann, &session).await;
    let [(id, hello)] = first(request(&ann.url, &session, &used, "")).await;
    expiry_of(&ann, &session, &used).await;

    let cursor = ann.publish(&session, json!("missed")).await;
    let [_, (next_id, missed)] = first(request(&ann.via(1).url, &session, &used, &id)).await;
    assert_eq!([&missed["data"], &missed["cursor"]], ["missed", &cursor]);
    first::<1>(request(&ann.url, &session, &used, &next_id)).await;

    let (bare, guessed) = (text(&hello["cursor"]), format!("{cursor}.{}", "0".repeat(32)));
    for (ticket, last_id) in [(&used, &*bare), (&used, "oldest"), (&used, &guessed), (&unused, &id)] {
        let answer = Answer::to(request(&ann.url, &session, ticket, last_id)).await;
        assert_eq!(answer.refusal(), (401, "token_expired"), "{last_id}");
    }
    assert_eq!(Answer::to(request(&ann.url, &other, &used, &id)).await.refusal(), (401, "unauthorized"));
    let websocket = ann.with_token("").connect_with(&session, &format!("ticket={used}&cursor={id}")).await;
    assert_eq!(websocket.unwrap_err().refusal(), (401, "token_expired"));

    // An id serves wherever a cursor does.
    assert_eq!(ann.resume(&session, &id).await.data().await, "missed");
    assert_eq!(
        ann.get(&format!("/sessions/{session}/history?cursor={id}")).await.ok()["events"][0]["data"],
        "missed"
    );

    stack.admin().post("/revocations", json!({ "user": "ann" })).await.ok();
    assert_eq!(Answer::to(request(&ann.url, &session, &used, &id)).await.refusal(), (401, "unauthorized"));
}

#[tokio::test]
async fn resuming_ends_with_the_token_behind_the_ticket() {
    let stack = Stack::start(1, "").await;
    let session = stack.user("ann").await.new_session().await;
    let brief = stack.caller(json!({ "user": "ann", "ttl": "8s" })).await;
    let ticket = ticket(&brief, &session).await;
    let [(id, _)] = first(request(&brief.url, &session, &ticket, "")).await;
    until("the token to expire", async || brief.get("/identity").await.status == 401).await;
    assert_eq!(
        Answer::to(request(&brief.url, &session, &ticket, &id)).await.refusal(),
        (401, "token_expired")
    );
}

#[tokio::test]
async fn resuming_outlives_a_change_of_the_signing_key() {
    let (old, new) = ("o".repeat(32), "n".repeat(32));
    let mut stack = Stack::start(1, &format!("{BRIEF_TICKETS}\nauth.signing_key = '{old}'")).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let ticket = ticket(&ann, &session).await;
    let [(id, _)] = first(request(&ann.url, &session, &ticket, "")).await;

    let rotated = format!("auth = {{ signing_key = '{new}', accepted_keys = ['{old}'] }}");
    fs::write(stack.scratch("holdfast.toml"), rotated).unwrap();
    stack.up.signal(Signal::TERM);
    stack.start_again().await;
    expiry_of(&ann, &session, &ticket).await;
    first::<1>(request(&ann.url, &session, &ticket, &id)).await;
}

#[tokio::test]
async fn a_gateway_that_is_starting_or_full_gives_an_event_source_an_empty_stream() {
    let origin = "https://app.example";
    let settings = format!("{SIGNING_KEY}\ngateway = {{ max_links = 1, allowed_origins = ['{origin}'] }}");
    let stack = Stack::start(1, &settings).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let (starting, _gateway) = starting_gateway(&stack).await;
    let (ticket, mut only_link) = (ticket(&ann, &session).await, ann.connect(&session).await);
    only_link.replayed().await;

    for (gateway, code) in [(&ann.url, "too_many_links"), (&starting, "unavailable")] {
        let from = |origin: &str| request(gateway, &session, &ticket, "").header("origin", origin);
        let (listed, unlisted, with_token) = tokio::join!(
            Answer::to(from(origin)),
            Answer::to(from("https://other.example")),
            Answer::to(from(origin).bearer_auth(&ann.token)),
        );
        assert_eq!((listed.status, text(&listed.body)), (200, format!(": {code}\n\n")));
        assert_eq!(listed.headers["content-type"], "text/event-stream");
        assert_eq!(listed.headers["access-control-allow-origin"], origin);
        assert!(!unlisted.headers.contains_key("access-control-allow-origin"));
        assert_eq!(with_token.refusal(), (503, code));
    }
}
