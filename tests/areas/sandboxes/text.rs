//! What is not text, from a sandbox or from the operator's server.

use axum::{Router, http::StatusCode, routing::post};
use holdfast_tests::{Answer, Engine, text};
use reqwest::Method;

use super::start;

#[tokio::test]
async fn tools_and_the_resume_gate_may_say_what_is_not_text() {
    let operator = Router::new()
        .route("/tool", post(&b"{\"success\":true,\"result\":\"\\ud83d \xff \\u0000\"}"[..]))
        .route("/gate", post((StatusCode::FORBIDDEN, r#"{"message":"unpaid \ud83d\u0000"}"#)));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, operator).into_future());
    let settings = format!("sandboxes.tools.verify = '{url}/tool'\nsandboxes.resume_gate = '{url}/gate'");
    let (stack, counter) = start(&Engine::Process, &settings, "").await;
    let sandbox = counter.api.with_token(&text(&counter.get("env/HOLDFAST_TOKEN").await.ok()));
    let call = async |tool: &str, args: &str| {
        let request = sandbox.request(Method::POST, &format!("/sessions/{}/tools/{tool}", counter.session));
        Answer::to(request.body(format!(r#"{{"tool_call_id":"c1","args":{args}}}"#))).await.ok()
    };

    assert_eq!(call("verify", r#""\ud83d""#).await["result"], "\u{fffd} \u{fffd} \0");
    let outcome = r#"{"run_id":"0198c0de-0000-7000-8000-000000000000","completion_id":"k","outcome":"succeeded",
                      "summary_markdown":"done \ud83d\u0000"}"#;
    let other = super::another(&stack).await;
    other.ask("pause").await.ok();
    let refused = other.ask("resume").await;
    assert_eq!(refused.refusal(), (403, "resume_refused"));
    assert!(text(&refused.body["error"]["message"]).contains("unpaid \u{fffd}"), "{refused:?}");

    assert_eq!(call("automation.complete", outcome).await["success"], true);
    assert_eq!(counter.is("stopped").await["completion"]["summary_markdown"], "done \u{fffd}\0");
}
