//! Prompts and answers with what is not text in them.

use std::fs;

use futures_util::SinkExt;
use holdfast_doubles::model::{FIRST_HALF, SECOND_HALF, with_halves};
use holdfast_tests::{Answer, Api, Engine, Process, Socket, Stack, text, until};
use reqwest::Method;
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;

use super::{QUICK, agent_has, events_of, with_double};

/// Streams an emoji in two halves, and ends on a half that stays alone.
async fn check_answer_in_halves(ann: &Api, task: &str, say: impl Fn(&str), finish: impl Fn()) {
    let output_starts = async |start: &str| {
        until("the output so far", async || {
            let task = ann.task(task).await;
            assert_eq!(task["status"], "running", "{task}");
            text(&task["output"]).starts_with(start)
        })
        .await;
    };
    say(&format!("one {FIRST_HALF}"));
    output_starts("one").await;
    say(&format!("{SECOND_HALF} two {SECOND_HALF} three {FIRST_HALF}"));
    output_starts("one 😀 two").await;
    finish();

    let answer = "one 😀 two \u{fffd} three \u{fffd}";
    assert_eq!(ann.task_ends(task, "completed").await["output"], answer);
    let events = events_of(ann, task).await;
    let pieces = events.iter().filter(|event| event["kind"] == "task.text");
    assert_eq!(
        pieces.map(|event| text(&event["data"]["text"])).collect::<String>(),
        answer,
        "a piece was taken back"
    );
}

#[tokio::test]
async fn halves_of_an_emoji_in_the_real_opencodes_answer_are_joined_or_replaced() {
    let (model, settings) = Engine::Process.opencode(QUICK, "").await;
    let stack = Stack::start(1, &settings).await;
    let (ann, script) = (stack.user("ann").await, model.script("in halves"));
    let task = ann.submit(&ann.create(json!({ "sandbox": "opencode" })).await, "in halves \0").await;
    let (say, finish) = (|piece: &str| _ = script.say(piece), || _ = script.finish());
    check_answer_in_halves(&ann, &task, say, finish).await;
}

#[tokio::test]
async fn halves_of_an_emoji_in_openclaws_answer_are_joined_or_replaced() {
    let (double, _stack, ann) = with_double("").await;
    let task = ann.submit(&ann.new_session().await, "job").await;
    check_answer_in_halves(&ann, &task, |piece| double.say("job", piece), || double.finish("job")).await;

    let task = ann.submit(&ann.new_session().await, "failure").await;
    double.fail("failure", &format!("no {FIRST_HALF}"));
    let failed = ann.task_ends(&task, "failed").await;
    assert_eq!([&failed["code"], &failed["message"]], ["agent_error", "no \u{fffd}"]);
}

#[tokio::test]
async fn a_prompt_that_is_not_all_text_reaches_the_agent_by_every_way_in() {
    let (double, _stack, ann) = with_double("tasks.max_active = 9").await;
    let native = [
        (&br#"{"prompt":"half \ud83d"}"#[..], "half \u{fffd}"),
        (b"{\"prompt\":\"byte \xff\"}", "byte \u{fffd}"),
        (br#"{"prompt":"nul \u0000"}"#, "nul \u{fffd}"),
        (br#"{"prompt":"\u0001/new"}"#, "Prompt: \u{1}/new"),
    ];
    for (body, prompt) in native {
        let path = format!("/sessions/{}/tasks", ann.new_session().await);
        Answer::to(ann.request(Method::POST, &path).body(body)).await.ok();
        agent_has(&double, prompt).await;
    }

    let call = |thread: &str| {
        let params = json!({ "threadId": thread, "taskPrompt": format!("{thread} {FIRST_HALF}") });
        with_halves(&json!({ "id": 1, "method": "session.start", "params": params }).to_string())
    };
    Answer::to(Api::http().post(format!("{}/acp/rpc", ann.url)).bearer_auth(&ann.token).body(call("posted")))
        .await
        .ok();
    agent_has(&double, "posted \u{fffd}").await;
    let mut socket = Socket::handshake(&ann, "/acp").await.unwrap();
    socket.send(Message::text(call("framed"))).await.unwrap();
    agent_has(&double, "framed \u{fffd}").await;
}

#[tokio::test]
async fn run_reads_a_dash_from_standard_input() {
    let (double, stack, _) = with_double("").await;
    fs::write(stack.scratch("prompt"), b"two\nlines \xff\n").unwrap();
    let mut command = stack.cli(&["run", "-"]);
    command.stdin(fs::File::open(stack.scratch("prompt")).unwrap());
    let mut run = Process::start(&mut command, stack.scratch("run.log"));
    until("a prompt", async || !double.prompts().is_empty()).await;
    assert_eq!(double.prompts(), ["two\nlines \u{fffd}"]);
    double.finish("two\nlines \u{fffd}");
    assert!(run.exit().await.success());

    let empty = stack.cli(&["run", "-"]).output().unwrap();
    assert_eq!(empty.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&empty.stderr).contains("empty_prompt"));
}
