//! Turns on a server that stays up. They are one test, because the server is slow to start.

use std::{fs, time::Duration};

use holdfast_agent::{Agent, Delivery, Error, MAX_ARTIFACT_BYTES, Report, ToolState, Turn, Update, Verdict};
use holdfast_doubles::model::UNSCRIPTED;
use holdfast_opencode::OpenCode;
use serde_json::json;

use crate::opencode::rig::{Rig, completed, soon, wait_for_file};

#[tokio::test]
async fn every_case_passes_on_one_server() {
    let rig = &Rig::start().await;
    answer_is_streamed_and_completes(rig).await;
    conversation_is_found_again_and_replaced_only_if_unknown(rig).await;
    history_is_in_the_order_sent_whatever_the_keys(rig).await;
    tools_are_reported_and_their_files_fetched_intact(rig).await;
    follow_dropped_in_mid_answer_is_repeated_with_no_hole(rig).await;
    follow_dropped_at_any_moment_asks_the_model_once(rig).await;
    long_answer_arrives_whole(rig).await;
    ended_turn_is_read_back_from_behind_a_page_of_later_ones(rig).await;
    accepted_turn_of_which_there_is_no_trace_is_not_sent_again(rig).await;
    abort_stops_its_own_turn_and_no_other(rig).await;
    abort_stops_a_running_tool(rig).await;
    refusal_by_the_model_fails_the_turn_alone(rig).await;
    unknown_model_fails_the_turn(rig).await;
    turn_goes_on_when_a_full_context_is_summarised(rig).await;
    retry_of_the_model_is_still_work(rig).await;
    sub_agent_neither_ends_the_turn_nor_adds_to_it(rig).await;
    prompt_waits_for_a_turn_that_someone_else_started(rig).await;
    wrong_password_is_unauthorized(rig).await;
}

async fn answer_is_streamed_and_completes(rig: &Rig) {
    let (turn, script) = rig.turn("plain").await;
    let mut following = rig.follow(&turn);

    script.say("Hello");
    following.until(Update::Text("Hello".into())).await;
    script.say(", wörld\n").finish();

    assert_eq!(following.ending().await, completed("Hello, wörld\n"));
    assert_eq!(following.updates.all()[0], Update::Contact);
    assert!(following.updates.all().contains(&Update::Accepted));
    assert_eq!(script.requests().len(), 1);
}

async fn conversation_is_found_again_and_replaced_only_if_unknown(rig: &Rig) {
    let longer = rig.agent.conversation("found2", None).await.unwrap();
    let first = rig.agent.conversation("found", None).await.unwrap();

    assert_ne!(first, longer);
    assert_eq!(rig.agent.conversation("found", None).await.unwrap(), first);
    assert_eq!(rig.agent.conversation("found", Some("ses_gone")).await.unwrap(), first);
    assert_eq!(rig.agent.conversation("found", Some(&longer)).await.unwrap(), longer);
}

async fn history_is_in_the_order_sent_whatever_the_keys(rig: &Rig) {
    let mut history = Vec::new();
    for answer in ["one", "two", "three"] {
        let (turn, script) = rig.turn("order").await;
        script.say(answer).finish();
        assert_eq!(rig.follow(&turn).ending().await, completed(answer));

        history.push(json!(turn.prompt));
        let messages = script.requests()[0]["messages"].as_array().unwrap().clone();
        let said = messages.iter().filter(|it| it["role"] != "system").map(|it| it["content"].clone());
        assert_eq!(said.collect::<Vec<_>>(), history);
        history.push(json!(answer));
    }
}

async fn tools_are_reported_and_their_files_fetched_intact(rig: &Rig) {
    let (turn, script) = rig.turn("files").await;
    fs::write(rig.workspace.join("old.txt"), "before\n").unwrap();
    fs::write(rig.workspace.join("huge"), vec![0; MAX_ARTIFACT_BYTES + 1]).unwrap();
    let notes = rig.workspace.join("out/notes #1?.md");
    let shell = r"printf '\0\377\n' > raw.bin; : > empty";
    script
        .say("Writing.")
        .call_tool("write", json!({ "filePath": notes, "content": " padded\n\n" }))
        .call_tool("edit", json!({ "filePath": "old.txt", "oldString": "before", "newString": "after" }))
        .call_tool("edit", json!({ "filePath": "absent.txt", "oldString": "a", "newString": "b" }))
        .call_tool("write", json!({ "filePath": "../outside.txt", "content": "not an artifact" }))
        .call_tool("bash", json!({ "command": shell, "description": "Make files" }))
        .say("Done.")
        .finish();

    let mut following = rig.follow(&turn);
    assert_eq!(following.ending().await, completed("Writing.\n\nDone."));
    let ended = following.updates.all().into_iter().filter_map(|update| match update {
        Update::Report(Report::Tool(call)) if call.state != ToolState::Running => {
            Some(format!("{} {:?}", call.tool, call.state))
        }
        _ => None,
    });
    let calls = ["write Completed", "edit Completed", "edit Failed", "write Completed", "bash Completed"];
    assert_eq!(ended.collect::<Vec<_>>(), calls);

    let expected =
        ["raw.bin", "empty", "never", "huge", "out", "../outside.txt", "./old.txt"].map(String::from);
    let artifacts = rig.agent.artifacts(&turn, &expected).await.unwrap();
    let found: Vec<_> = artifacts.iter().map(|it| (it.path.as_str(), it.content.as_deref().ok())).collect();
    let wanted: [(_, Option<&[u8]>); _] = [
        ("raw.bin", Some(b"\0\xff\n")),
        ("empty", Some(b"")),
        ("never", None),
        ("huge", None),
        ("out", None),
        ("outside.txt", None),
        ("old.txt", Some(b"after\n")),
        ("out/notes #1?.md", Some(b" padded\n\n")),
    ];
    assert_eq!(found, wanted);
}

async fn follow_dropped_in_mid_answer_is_repeated_with_no_hole(rig: &Rig) {
    let (turn, script) = rig.turn("dropped").await;
    script.say("one ");
    rig.follow(&turn).until(Update::Text("one ".into())).await;

    script.say("two ");
    let mut again = rig.follow(&turn);
    again.until(Update::Accepted).await;
    script.say("three").finish();

    assert_eq!(again.ending().await, completed("one two three"));
    assert_eq!(script.requests().len(), 1);
}

async fn follow_dropped_at_any_moment_asks_the_model_once(rig: &Rig) {
    let (turn, script) = rig.turn("anytime").await;
    script.say("once").finish();

    let mut patience = Duration::from_millis(1);
    let ending = soon(async {
        loop {
            match tokio::time::timeout(patience, rig.agent.follow(&turn, &|_| {})).await {
                Ok(ending) => break ending,
                Err(_) => patience = patience.mul_f32(1.3),
            }
        }
    });

    assert_eq!(ending.await, Ok(completed("once")));
    let requests = script.requests();
    assert_eq!(requests.len(), 1);
    assert_eq!(requests[0].to_string().matches(&turn.prompt).count(), 1);
}

async fn long_answer_arrives_whole(rig: &Rig) {
    let (turn, script) = rig.turn("long").await;
    let lines: Vec<_> = (0..400).map(|line| format!("{line:é>49}\n")).collect();
    lines.iter().fold(&script, |script, line| script.say(line)).finish();

    let ending = rig.follow(&turn).ending().await;

    assert_eq!(ending.text.chars().count(), 20_000);
    assert_eq!(ending, completed(&lines.concat()));
}

async fn ended_turn_is_read_back_from_behind_a_page_of_later_ones(rig: &Rig) {
    let (turn, script) = rig.turn("repeat").await;
    script.say("first").finish();
    assert_eq!(rig.follow(&turn).ending().await, completed("first"));
    for _ in 0..16 {
        let note = json!({ "noReply": true, "parts": [{ "type": "text", "text": "note" }] });
        rig.post(&format!("/session/{}/message", turn.conversation), note).await;
    }

    for delivery in [Delivery::NeverSent, Delivery::MaybeSent, Delivery::Accepted] {
        assert_eq!(rig.follow(&Turn { delivery, ..turn.clone() }).ending().await, completed("first"));
    }
    assert_eq!(script.requests().len(), 1);
}

async fn accepted_turn_of_which_there_is_no_trace_is_not_sent_again(rig: &Rig) {
    let (turn, script) = rig.turn("lost").await;

    let ending = rig.follow(&Turn { delivery: Delivery::Accepted, ..turn }).ending().await;

    assert_eq!(ending.verdict, Verdict::Interrupted);
    assert!(script.requests().is_empty());
}

async fn abort_stops_its_own_turn_and_no_other(rig: &Rig) {
    let (turn, script) = rig.turn("abort").await;
    script.say("so far");
    let mut following = rig.follow(&turn);
    following.until(Update::Text("so far".into())).await;

    rig.agent.abort(&turn).await.unwrap();
    let ending = following.ending().await;
    assert_eq!((&ending.verdict, ending.text.as_str()), (&Verdict::Aborted, "so far"));

    let (next, script) = rig.turn("abort").await;
    let mut following = rig.follow(&next);
    script.say("next");
    following.until(Update::Text("next".into())).await;
    rig.agent.abort(&turn).await.unwrap();
    script.finish();
    assert_eq!(following.ending().await, completed("next"));
    assert_eq!(rig.follow(&turn).ending().await, ending);
}

async fn abort_stops_a_running_tool(rig: &Rig) {
    let (turn, script) = rig.turn("aborttool").await;
    script.call_tool("bash", wait_for_file("never"));
    let mut following = rig.follow(&turn);
    following
        .updates
        .until(|updates| updates.iter().any(|it| matches!(it, Update::Report(Report::Tool(_)))))
        .await;

    rig.agent.abort(&turn).await.unwrap();

    assert_eq!(following.ending().await.verdict, Verdict::Aborted);
}

async fn refusal_by_the_model_fails_the_turn_alone(rig: &Rig) {
    let (turn, script) = rig.turn("refused").await;
    let (next, next_script) = rig.turn("refused").await;
    script.refuse(400, "no such thing");
    next_script.say("fine").finish();

    let ending = rig.follow(&turn).ending().await;

    assert_eq!(ending.verdict, Verdict::Failed("no such thing".into()));
    assert_eq!(rig.follow(&next).ending().await, completed("fine"));
    assert_eq!(rig.follow(&turn).ending().await, ending);
}

async fn unknown_model_fails_the_turn(rig: &Rig) {
    let (turn, _) = rig.turn("nomodel").await;
    let model = json!({ "providerID": "scripted", "modelID": "absent" });
    let choice = json!({ "noReply": true, "model": model, "parts": [{ "type": "text", "text": "note" }] });
    rig.post(&format!("/session/{}/message", turn.conversation), choice).await;

    let verdict = rig.follow(&turn).ending().await.verdict;

    assert!(matches!(&verdict, Verdict::Failed(reason) if reason.contains("absent")), "{verdict:?}");
}

async fn turn_goes_on_when_a_full_context_is_summarised(rig: &Rig) {
    let (turn, script) = rig.turn("overflow").await;
    script.say("Before.").call_tool("bash", json!({ "command": "true", "description": "Nothing" }));
    script.refuse(400, "prompt is too long").say("A summary.").finish();

    // The prompt that the agent writes after the summary has no marker.
    let whole = completed(&format!("Before.\n\n{UNSCRIPTED}"));
    assert_eq!(rig.follow(&turn).ending().await, whole);
    assert_eq!(script.requests().len(), 3);
    assert_eq!(rig.follow(&turn).ending().await, whole);
}

async fn retry_of_the_model_is_still_work(rig: &Rig) {
    let (turn, script) = rig.turn("retry").await;
    script.refuse(503, "overloaded").say("at last").finish();

    assert_eq!(rig.follow(&turn).ending().await, completed("at last"));
}

async fn sub_agent_neither_ends_the_turn_nor_adds_to_it(rig: &Rig) {
    let (turn, script) = rig.turn("parent").await;
    let (subtask, child) = rig.turn("parent").await;
    child.say("from the child").finish();
    let task = json!({ "description": "Errand", "prompt": subtask.prompt, "subagent_type": "general" });
    script.call_tool("task", task).say("from the parent").finish();

    assert_eq!(rig.follow(&turn).ending().await, completed("from the parent"));
    assert_eq!(child.requests().len(), 1);
}

async fn prompt_waits_for_a_turn_that_someone_else_started(rig: &Rig) {
    let (theirs, their_script) = rig.turn("shared").await;
    let (ours, our_script) = rig.turn("shared").await;
    rig.prompt_as_a_person(&theirs).await;
    soon(their_script.asked(1)).await;
    our_script.say("ours").finish();

    let mut following = rig.follow(&ours);
    following.until(Update::Contact).await;
    rig.agent.abort(&ours).await.unwrap();
    their_script.call_tool("bash", json!({ "command": "true", "description": "Nothing" }));
    soon(their_script.asked(2)).await;
    assert!(!following.updates.all().contains(&Update::Accepted));
    their_script.say("theirs").finish();

    assert_eq!(following.ending().await, completed("ours"));
}

async fn wrong_password_is_unauthorized(rig: &Rig) {
    let (turn, _) = rig.turn("password").await;

    for password in [None, Some("wrong")] {
        let unauthorized = OpenCode::new(&rig.address, password).unwrap();
        assert!(matches!(unauthorized.follow(&turn, &|_| {}).await, Err(Error::Unauthorized(_))));
        assert!(matches!(unauthorized.watch(&|_| {}).await, Error::Unauthorized(_)));
    }
}
