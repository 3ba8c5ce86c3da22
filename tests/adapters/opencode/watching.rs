//! The activity of a whole server.

use std::fs;

use holdfast_agent::{Error, Turn};
use holdfast_opencode::Activity;
use serde_json::{Value, json};

use crate::opencode::rig::{Log, Rig, soon, wait_for_file};

#[tokio::test]
async fn watch_sees_a_persons_turn_in_another_directory() {
    let mut rig = Rig::start().await;
    let (agent, reports) = (rig.agent.clone(), Log::default());
    let log = reports.clone();
    let watching = tokio::spawn(async move { agent.watch(&|activity| log.push(activity)).await });
    let (idle, thinking) = (Activity::default(), Activity { busy: true, tools: Vec::new() });
    let in_tool = Activity { busy: true, tools: vec!["bash".into()] };
    reports.until(|all| all.first() == Some(&idle)).await;

    let elsewhere = rig.workspace.with_file_name("elsewhere");
    fs::create_dir(&elsewhere).unwrap();
    let session =
        rig.post(&format!("/session?directory={}", elsewhere.display()), json!({ "title": "t" })).await;
    let conversation = serde_json::from_str::<Value>(&session).unwrap()["id"].as_str().unwrap().into();
    let (turn, script) = rig.turn("unused").await;
    script.call_tool("bash", wait_for_file("gate")).say("done").finish();
    rig.prompt_as_a_person(&Turn { conversation, ..turn }).await;

    // Only a heartbeat repeats a report.
    reports.until(|all| all.ends_with(&[in_tool.clone(), in_tool.clone()])).await;
    assert_eq!(rig.agent.activity().await.unwrap(), in_tool);
    fs::write(elsewhere.join("gate"), "").unwrap();
    reports.until(|all| all.last() == Some(&idle)).await;

    let mut changes = reports.all();
    changes.dedup();
    assert_eq!(changes, [idle.clone(), thinking.clone(), in_tool, thinking, idle]);
    rig.kill();
    assert!(matches!(soon(watching).await.unwrap(), Error::Unreachable(_)));
}
