//! Sandboxes' calls through the gateway.

use std::net::Ipv4Addr;

use holdfast_doubles::model::Model;
use holdfast_tests::{Answer, Api, Workspace, agents::MODEL_KEY, until, within};
use serde_json::json;

use super::with_double;

#[tokio::test]
async fn only_a_running_sandbox_reaches_its_templates_upstreams_within_its_limit_and_never_sees_a_key() {
    let model = Model::start_with_key((Ipv4Addr::LOCALHOST, 0).into(), MODEL_KEY).await.unwrap();
    let upstream = |name: &str, key: &str| {
        format!("upstreams.{name} = {{ url = 'http://{}/v1', key = '{key}', max_calls = 1 }}", model.address)
    };
    let top =
        [upstream("model", MODEL_KEY), upstream("unlisted", MODEL_KEY), upstream("stale", "an-old-key")]
            .join("\n");
    let (_stack, work) = with_double(
        &top,
        "upstreams = ['model', 'stale']\nenv.BOTH = '${HOLDFAST_UPSTREAM_MODEL} ${HOLDFAST_TOKEN}'",
    )
    .await;
    let both = work.sh("echo $BOTH").await;
    let (url, token) = both.trim().split_once(' ').unwrap();
    let others = Workspace::create(&work.api).await.sh("echo $HOLDFAST_TOKEN").await;
    let call = |url: &str, token: &str, prompt: &str| {
        let request = json!({ "tools": [1], "messages": [{ "role": "user", "content": prompt }] });
        Api::http().post(format!("{url}/chat/completions")).header("x-api-key", token).json(&request)
    };
    let refusal = async |url: &str, token: &str| Answer::to(call(url, token, "")).await;

    let script = model.script("slowly");
    script.say("first");
    let mut streaming = call(url, token, "slowly").send().await.unwrap();
    assert!(
        String::from_utf8_lossy(&within("a chunk", streaming.chunk()).await.unwrap().unwrap())
            .contains("first")
    );
    assert_eq!(refusal(url, token).await.refusal(), (429, "rate_limited"));
    drop(streaming);
    until("its place to be free", async || refusal(url, token).await.status == 200).await;

    for stranger in ["", others.trim(), &work.api.token] {
        assert_eq!(refusal(url, stranger).await.refusal(), (401, "unauthorized"));
    }
    assert_eq!(refusal(&url.replace("/model", "/unlisted"), token).await.refusal(), (404, "not_found"));
    assert_eq!(refusal(&format!("{url}/..%2fadmin"), token).await.refusal(), (400, "invalid_request"));
    let stale = refusal(&url.replace("/model", "/stale"), token).await;
    assert!(stale.status == 401 && !stale.body.to_string().contains("an-old-key"), "{stale:?}");
    work.ask("pause").await;
    assert_eq!(refusal(url, token).await.refusal(), (403, "forbidden"));
}
