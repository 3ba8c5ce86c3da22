//! One test, because the gateway is slow to start and the last case kills it.

use std::time::{Duration, Instant};

use holdfast_agent::{Agent, Artifact, Delivery, Error, ToolState, Update, Verdict, testing::Model};
use holdfast_openclaw::testing::Gateway;
use serde_json::json;

use crate::{
    common::{self, run},
    stage::{Backstage, Stage, completed},
};

#[tokio::test]
async fn passes_every_case() {
    let model = Model::start(([127, 0, 0, 1], 0).into()).await.unwrap();
    let began = Instant::now();
    let mut gateway = Gateway::start(model.address).await;
    println!("started in {:.1?}", began.elapsed());
    let stage = Stage::new(gateway.url(), gateway.token(), Backstage::Model(&model));

    common::all(&stage).await;
    run!(&stage, tools_and_their_files_are_reported, budget_is_enforced, stop_word_fails_the_turn);
    turns_outlive_a_killed_gateway(&stage, &mut gateway).await;
}

async fn tools_and_their_files_are_reported(stage: &Stage<'_>) {
    let play = stage.play().await;
    let arguments = json!({ "path": "out/notes.md", "content": "# Notes" });
    play.script().say("Writing. ").call_tool("write", arguments).say("Done.").finish();

    let mut tools = Vec::new();
    for delivery in [Delivery::NeverSent, Delivery::Accepted] {
        let mut following = play.follow(delivery);
        assert_eq!(following.ending().await, completed("Writing.\n\nDone."));
        tools.extend(following.updates().into_iter().rfind(|update| matches!(update, Update::Tool { .. })));
    }
    let written = Update::Tool { id: "call_1".into(), name: "write".into(), state: ToolState::Completed };
    assert_eq!(tools, [written.clone(), written]);

    let absent = Artifact { path: "absent.pdf".into(), content: Err("workspace file not found".into()) };
    let notes = Artifact { path: "out/notes.md".into(), content: Ok("# Notes".into()) };
    assert_eq!(play.agent().artifacts(&play.turn, &["absent.pdf".into()]).await, Ok(vec![absent, notes]));
}

async fn budget_is_enforced(stage: &Stage<'_>) {
    let mut play = stage.play().await;
    play.turn.budget = Duration::from_secs(2);
    play.say("never ending");

    assert_eq!(play.follow(Delivery::NeverSent).ending().await.verdict, Verdict::TimedOut);
    assert_eq!(play.follow(Delivery::Accepted).ending().await.verdict, Verdict::TimedOut);
}

async fn stop_word_fails_the_turn(stage: &Stage<'_>) {
    let mut play = stage.play().await;
    play.turn.prompt = "Stop!".into();

    let verdict = play.follow(Delivery::NeverSent).ending().await.verdict;

    assert_eq!(verdict, Verdict::Failed("OpenClaw took the prompt for its command to stop".into()));
}

async fn turns_outlive_a_killed_gateway(stage: &Stage<'_>, gateway: &mut Gateway) {
    let (finished, cut, cancelled) = (stage.play().await, stage.play().await, stage.play().await);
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

    let next = stage.play_in(&cut.turn.conversation);
    next.say("next").finish();
    assert_eq!(next.follow(Delivery::NeverSent).ending().await, completed("next"));
    assert_eq!(cut.follow(Delivery::MaybeSent).ending().await, completed("half and the rest"));
}
