//! One test, because the gateway is slow to start and the last case kills it.

use std::time::{Duration, Instant};

use holdfast_agent::{Agent, Artifact, Delivery, Error, Report, ToolState, Update, Verdict};
use holdfast_doubles::model::{FIRST_HALF, Model, SECOND_HALF, TOKENS};
use holdfast_protocol::task::{PromptFile, ToolCall};
use holdfast_tests::peers::Gateway;
use serde_json::json;

use crate::openclaw::{
    common::{self, run},
    rig::{Backend, Rig, completed},
};

#[tokio::test]
async fn passes_every_case() {
    let model = Model::start(([127, 0, 0, 1], 0).into()).await.unwrap();
    let began = Instant::now();
    let mut gateway = Gateway::start(model.address).await;
    println!("started in {:.1?}", began.elapsed());
    let rig = Rig::new(gateway.url(), gateway.token(), Backend::Model(&model));

    common::all(&rig).await;
    run!(
        &rig,
        tools_and_their_files_are_reported,
        tool_call_reaches_a_later_connection,
        turn_longer_than_a_page_of_history_is_whole,
        files_reasoning_usage_and_exit_codes_pass,
        what_is_not_text_fails_nothing,
        budget_is_enforced,
        stop_word_fails_the_turn
    );
    turns_outlive_a_killed_gateway(&rig, &mut gateway).await;
}

async fn tools_and_their_files_are_reported(rig: &Rig<'_>) {
    let scripted = rig.turn().await;
    let arguments = json!({ "path": "out/notes.md", "content": "# Notes" });
    // In one burst, so that the gateway leaves the first words out of its live text.
    scripted.script().say("Writing. ").call_tool("write", arguments).say("Done");
    let is_written = |call: &ToolCall| {
        call.state == ToolState::Completed
            && call.detail.input.as_ref().is_some_and(|input| input["path"] == "out/notes.md")
            && call.detail.output.as_ref().is_some_and(|output| output.contains("notes.md"))
    };

    let mut following = scripted.follow(Delivery::NeverSent);
    following.hears("Writing.\n\nDone").await;
    scripted.finish();
    assert_eq!(following.ending().await, completed("Writing.\n\nDone"));
    assert!(calls(following.updates()).iter().any(is_written));
    assert!(!following.updates().contains(&Update::Text("Done".into())));

    let mut afterwards = scripted.follow(Delivery::Accepted);
    assert_eq!(afterwards.ending().await, completed("Writing.\n\nDone"));
    assert!(calls(afterwards.updates()).iter().any(is_written));

    let absent = Artifact { path: "absent.pdf".into(), content: Err("workspace file not found".into()) };
    let notes = Artifact { path: "out/notes.md".into(), content: Ok("# Notes".into()) };
    assert_eq!(
        scripted.agent().artifacts(&scripted.turn, &["absent.pdf".into()]).await,
        Ok(vec![absent, notes])
    );
}

fn calls(updates: Vec<Update>) -> Vec<ToolCall> {
    updates
        .into_iter()
        .filter_map(|it| if let Update::Report(Report::Tool(call)) = it { Some(*call) } else { None })
        .collect()
}

async fn files_reasoning_usage_and_exit_codes_pass(rig: &Rig<'_>) {
    let mut scripted = rig.turn().await;
    scripted.turn.files = vec![PromptFile {
        name: "notes.txt".parse().unwrap(),
        media_type: "text/plain".into(),
        data: "bXkgbm90ZXM=".into(),
    }];
    scripted
        .script()
        .think("Let me see.")
        .call_tool("exec", json!({ "command": "echo printed; exit 7" }))
        .say("It failed.")
        .finish();
    let mut following = scripted.follow(Delivery::NeverSent);
    assert_eq!(following.ending().await, completed("It failed."));

    let (updates, request) = (following.updates(), scripted.script().requests()[0]["messages"].to_string());
    assert!(request.contains("my notes") || request.contains("notes.txt"), "{request}");
    assert!(updates.contains(&Update::Reasoning("Let me see.".into())), "{updates:?}");
    assert!(
        updates.iter().any(
            |it| matches!(it, Update::Report(Report::Usage(usage)) if usage.total_tokens() == 2 * TOKENS)
        ),
        "{updates:?}"
    );
    let call = calls(updates).pop().unwrap();
    assert_eq!((call.state, call.detail.exit_code), (ToolState::Failed, Some(7)), "{call:?}");
}

async fn what_is_not_text_fails_nothing(rig: &Rig<'_>) {
    let mut scripted = rig.turn().await;
    scripted.turn.prompt.push('\0');
    scripted.say(&format!("one {FIRST_HALF}")).say(&format!("{SECOND_HALF} two {FIRST_HALF} three")).finish();
    assert_eq!(scripted.follow(Delivery::NeverSent).ending().await, completed("one 😀 two \u{fffd} three"));
}

async fn tool_call_reaches_a_later_connection(rig: &Rig<'_>) {
    let scripted = rig.turn().await;
    drop(scripted.begin("Trying.").await);
    let mut following = scripted.follow(Delivery::Accepted);
    following.hears("Trying.").await;

    scripted
        .script()
        .call_tool("write", json!({ "path": "out/notes.md/under-a-file", "content": "x" }))
        .say("It failed");
    following.hears("Trying.\n\nIt failed").await;
    scripted.finish();

    assert_eq!(following.ending().await, completed("Trying.\n\nIt failed"));
    let mut states =
        Vec::from_iter(calls(following.updates()).into_iter().map(|call| (call.call, call.state)));
    states.dedup();
    assert_eq!(states, [ToolState::Running, ToolState::Failed].map(|state| ("call_1".into(), state)));
    assert_eq!(scripted.agent().artifacts(&scripted.turn, &[]).await, Ok(vec![]));
}

async fn turn_longer_than_a_page_of_history_is_whole(rig: &Rig<'_>) {
    let scripted = rig.turn().await;
    let steps: Vec<_> = (0..26).map(|step| format!("Step {step}.")).collect();
    for (number, step) in steps.iter().enumerate() {
        scripted
            .script()
            .say(step)
            .call_tool("write", json!({ "path": format!("{number}.txt"), "content": step }));
    }
    scripted.say("Done.").finish();

    let whole = completed(&format!("{}\n\nDone.", steps.join("\n\n")));
    assert_eq!(scripted.follow(Delivery::NeverSent).ending().await, whole);
    assert_eq!(scripted.follow(Delivery::MaybeSent).ending().await, whole);
    assert_eq!(scripted.agent().artifacts(&scripted.turn, &[]).await.unwrap().len(), steps.len());
}

async fn budget_is_enforced(rig: &Rig<'_>) {
    let mut scripted = rig.turn().await;
    scripted.turn.budget = Duration::from_secs(2);
    scripted.say("never ending");

    assert_eq!(scripted.follow(Delivery::NeverSent).ending().await.verdict, Verdict::TimedOut);
    assert_eq!(scripted.follow(Delivery::Accepted).ending().await.verdict, Verdict::TimedOut);
}

async fn stop_word_fails_the_turn(rig: &Rig<'_>) {
    let mut scripted = rig.turn().await;
    scripted.turn.prompt = "Stop!".into();

    let verdict = scripted.follow(Delivery::NeverSent).ending().await.verdict;

    assert_eq!(verdict, Verdict::Failed("OpenClaw took the prompt for its command to stop".into()));
}

async fn turns_outlive_a_killed_gateway(rig: &Rig<'_>, gateway: &mut Gateway) {
    // The gateway resumes one turn at a time, by name, so `cut` has to wait until `cancelled` is stopped.
    let [cancelled, cut, finished] = ["a", "b", "c"].map(|name| rig.turn_in(&format!("agent:main:{name}")));
    finished.say("done").finish();
    assert_eq!(finished.follow(Delivery::NeverSent).ending().await, completed("done"));
    let (mut following, _) = (cut.begin("half").await, cancelled.begin("unwanted").await);

    gateway.kill();
    assert!(matches!(following.result().await, Err(Error::Unreachable(_))));
    let began = Instant::now();
    gateway.restart().await;
    println!("restarted in {:.1?}", began.elapsed());

    let mut resumed = cut.follow(Delivery::Accepted);
    cancelled.agent().abort(&cancelled.turn).await.unwrap();
    assert_eq!(cancelled.follow(Delivery::Accepted).ending().await.verdict, Verdict::Aborted);

    resumed.hears("half").await;
    cut.say(" and the rest").finish();
    assert_eq!(resumed.ending().await, completed("half and the rest"));

    assert_eq!(finished.follow(Delivery::MaybeSent).ending().await, completed("done"));
    assert_eq!(finished.times_asked(), 1);

    let next = rig.turn_in(&cut.turn.conversation);
    next.say("next").finish();
    assert_eq!(next.follow(Delivery::NeverSent).ending().await, completed("next"));
    assert_eq!(cut.follow(Delivery::MaybeSent).ending().await, completed("half and the rest"));
}
