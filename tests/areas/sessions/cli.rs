use std::process::Command;

use holdfast_tests::{Process, Signal, Stack};
use serde_json::Value;

fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap().trim().to_owned();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[tokio::test]
async fn token_sessions_send_and_tail_work_together_through_a_crash() {
    let stack = Stack::start(1, "").await;
    let token = run(&mut stack.cli(&["token", "ann@example.com", "--ttl", "1h"])).unwrap();
    let ann = |args: &[&str]| {
        let mut command = stack.cli(args);
        command
            .env("HOLDFAST_DIR", "/nonexistent")
            .env("HOLDFAST_URL", &stack.info.url)
            .env("HOLDFAST_TOKEN", &token);
        command
    };
    let session = run(&mut ann(&["sessions", "create"])).unwrap();
    let table = run(&mut stack.cli(&["sessions"])).unwrap();
    assert!(table.lines().nth(1).unwrap().split_whitespace().take(4).eq([
        &session,
        "default",
        "ann@example.com",
        "active"
    ]));

    let cursor = run(&mut ann(&["send", &session, "plain text", "--id", "k1"])).unwrap();
    assert_eq!(run(&mut ann(&["send", &session, "again", "--id", "k1"])), Ok(cursor));
    let mut tail = Process::start(&mut ann(&["tail", &session, "--json"]), stack.scratch("tail"));
    tail.says("plain text").await;
    stack.crash("ws-gateway", 0).await;
    std::fs::write(stack.scratch("lines"), "{\"n\":1}\r\nlast\n").unwrap();
    run(ann(&["send", &session]).stdin(std::fs::File::open(stack.scratch("lines")).unwrap())).unwrap();

    let output = tail.says("last").await;
    let data =
        output.lines().filter_map(|line| Some(serde_json::from_str::<Value>(line).ok()?["data"].to_string()));
    assert_eq!(data.collect::<Vec<_>>(), [r#""plain text""#, r#"{"n":1}"#, r#""last""#]);
    assert!(output.contains("reconnecting") && output.contains("resumed"), "{output}");
    tail.signal(Signal::INT);
    assert!(tail.exit().await.success());
    holdfast_tests::until("the link to be listed", async || {
        run(&mut ann(&["sessions", "links", &session])).unwrap().contains("normal_closure (1000)")
    })
    .await;

    assert!(run(&mut ann(&["token", "bob"])).unwrap_err().contains("forbidden"));
    run(&mut ann(&["sessions", "delete", &session])).unwrap();
    assert!(run(&mut ann(&["sessions", "show", &session])).unwrap_err().contains("not_found"));
    assert!(
        run(stack.cli(&["sessions"]).env("HOLDFAST_DIR", "/nonexistent"))
            .unwrap_err()
            .contains("is `holdfast up` running?")
    );
}
