//! Runs a file of `node:test` cases against a stack of its own. `stack.js` is the other end.

use std::{fs, path::Path, sync::Arc, time::Duration};

use axum::{Json, Router, routing::post};
use holdfast_doubles::openclaw::Double;
use holdfast_tests::{Engine, PATIENCE, Process, Stack, program};
use sqlx::AssertSqlSafe;
use tokio::{net::TcpListener, time::Instant};

pub async fn run(script: &str, gateways: u16, settings: &str) {
    run_with(script, gateways, |top| {
        Engine::Process.settings(&format!("{top}\n{settings}"), "idle_after = '1s'")
    })
    .await;
}

/// `settings` is given what must be at their top.
pub async fn run_with(script: &str, gateways: u16, settings: impl FnOnce(&str) -> String) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    assert!(
        root.join("node_modules/.installed").exists(),
        "run `./dev test console`, which installs the tools"
    );

    let double = Double::start().await;
    let agent = format!("agents.claw = {{ url = '{}', token = '{}' }}", double.url(), double.token());
    let stack = Stack::start(gateways, &settings(&format!("redis.lease = '2s'\n{agent}"))).await;

    let mut command = Process::command(program("node"));
    command.arg(root.join("tests/areas/console").join(script)).current_dir(stack.scratch(""));
    command.env("HOME", stack.scratch("")).env("STACK", stack.dir());
    command.env("UP", stack.up.child.id().to_string()).env("CONTROL", control(double, &stack).await);
    if script.starts_with("browser/") {
        command.env("CHROMIUM", program("chromium"));
    }
    let log = stack.scratch("node.log");
    let mut node = Process::start(&mut command, log.clone());

    // Each of the script's own waits is shorter, and says what it was for.
    let deadline = Instant::now() + PATIENCE * 5;
    while node.child.try_wait().unwrap().is_none() && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let output = fs::read_to_string(log).unwrap();
    println!("{output}");
    assert!(node.child.try_wait().unwrap().is_some_and(|status| status.success()), "{script} failed");
    assert!(output.contains(" fail 0\n") && !output.contains(" pass 0\n"), "{script} ran no case");
}

/// Lets the script steer the agent and seed the database. Returns its URL.
async fn control(double: Double, stack: &Stack) -> String {
    let (double, postgres) = (Arc::new(double), stack.postgres().await);
    let agent = async move |Json((verb, prompt, text)): Json<(String, String, String)>| {
        match verb.as_str() {
            "say" => double.say(&prompt, &text),
            "finish" => double.finish(&prompt),
            "fail" => double.fail(&prompt, &text),
            "offer" => double.offer_file(&prompt, text),
            _ => assert_eq!(verb, "prompts"),
        }
        Json(double.prompts())
    };
    let sql = async move |Json(statement): Json<String>| {
        Json(sqlx::query(AssertSqlSafe(statement)).execute(&postgres).await.unwrap().rows_affected())
    };
    let routes = Router::new().route("/agent", post(agent)).route("/sql", post(sql));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async { axum::serve(listener, routes).await });
    url
}
