//! Each sandbox's agent has a password of its own, even if the template sets one.

use std::fs;

use base64::{Engine as _, prelude::BASE64_STANDARD};
use holdfast_tests::{Answer, Api, Engine, Signal, Stack, binary, text};
use serde_json::json;

const SHARED: &str = "env.OPENCODE_SERVER_PASSWORD = 'shared'";

/// In OpenCode's place is a server that shows its environment and what it is sent.
fn settings(agent: &str) -> String {
    let command = format!("['sh', '-c', 'PORT_WEB=$PORT_AGENT exec \"$0\"', {:?}]", binary("workload"));
    format!("[sandboxes.templates.work]\ncommand = {command}\nports.agent = 1\n{SHARED}\n{agent}")
}

/// The password that the sandbox was started with, which must be the one that the proxy signs in with.
async fn password(api: &Api, session: &str) -> String {
    let request = Api::http().get(format!("{}/proxy/{session}/agent/", api.url)).bearer_auth(&api.token);
    let seen = Answer::to(request).await.ok();
    let password = text(&seen["env"]["OPENCODE_SERVER_PASSWORD"]);
    let expected = format!("Basic {}", BASE64_STANDARD.encode(format!("opencode:{password}")));
    assert_eq!(seen["headers"]["authorization"], expected);
    password
}

#[tokio::test]
async fn new_sandboxes_each_have_their_own_and_older_ones_keep_the_templates_until_restarted() {
    // With no `agent`, the template's password is passed on and nothing is noted, as in the first release.
    let mut stack = Stack::start(1, &settings("")).await;
    let ann = stack.user("ann").await;
    let create = async || {
        let session = ann.create(json!({ "sandbox": "work" })).await;
        ann.sandbox_is(&session, "running").await;
        session
    };
    let (awake, asleep) = (create().await, create().await);
    ann.ask(&asleep, "pause").await.ok();
    fs::write(stack.scratch("holdfast.toml"), settings("agent = 'opencode'")).unwrap();
    stack.up.signal(Signal::TERM);
    stack.start_again().await;

    let (one, other) = (create().await, create().await);
    let own = [password(&ann, &one).await, password(&ann, &other).await];
    assert!(own[0] != own[1] && !own.contains(&"shared".into()), "{own:?}");
    assert_eq!([password(&ann, &awake).await, password(&ann, &asleep).await], ["shared", "shared"]);

    for session in [&awake, &one] {
        ann.ask(session, "restart").await.ok();
        assert_ne!(password(&ann, session).await, "shared");
    }
}

#[tokio::test]
async fn the_real_opencode_takes_tasks_and_refuses_the_templates_password() {
    let (_model, settings) = Engine::Process.opencode("", SHARED).await;
    let stack = Stack::start(1, &settings).await;
    let ann = stack.user("ann").await;
    let session = ann.create(json!({ "sandbox": "opencode" })).await;
    ann.task_ends(&ann.submit(&session, "hello").await, "completed").await;

    let address = sqlx::query_scalar("SELECT state #>> '{run,endpoints,agent}' FROM sandboxes");
    let address: String = address.fetch_one(&stack.postgres().await).await.unwrap();
    let direct =
        Api::http().get(format!("http://{address}/global/health")).basic_auth("opencode", Some("shared"));
    assert_eq!(Answer::to(direct).await.status, 401);
}
