//! A server that is killed.

use std::fs;

use holdfast_agent::{Delivery, Ending, Error, Report, Turn, Update, Verdict};
use holdfast_opencode::Activity;
use serde_json::json;

use crate::opencode::rig::{Rig, completed, wait_for_file};

mod long {
    use super::*;

    #[tokio::test]
    async fn killed_turn_is_interrupted_and_the_conversation_goes_on_in_a_moved_workspace() {
        let mut rig = Rig::start().await;
        let (turn, script) = rig.turn("killed").await;
        script.say("Starting.").call_tool("bash", wait_for_file("never"));
        let mut following = rig.follow(&turn);
        following
            .updates
            .until(|updates| updates.iter().any(|it| matches!(it, Update::Report(Report::Tool(_)))))
            .await;

        rig.kill();
        assert!(matches!(following.result().await, Err(Error::Unreachable(_))));
        let moved = rig.workspace.with_file_name("moved");
        fs::rename(&rig.workspace, &moved).unwrap();
        rig.workspace = moved;
        rig.start_again().await;

        let turn = Turn { delivery: Delivery::Accepted, ..turn };
        let Ending { verdict, text } = rig.follow(&turn).ending().await;
        assert_eq!(verdict, Verdict::Interrupted);
        assert!("Starting.".starts_with(&text));
        assert_eq!(script.requests().len(), 1);
        assert_eq!(rig.agent.activity().await, Ok(Activity::default()));

        let (next, script) = rig.turn("killed").await;
        assert_eq!(next.conversation, turn.conversation);
        script.call_tool("write", json!({ "filePath": "new.txt", "content": "here" })).say("Back.").finish();
        assert_eq!(rig.follow(&next).ending().await, completed("Back."));
        assert!(script.requests()[0].to_string().contains(&turn.prompt));
        assert_eq!(fs::read_to_string(rig.workspace.join("new.txt")).unwrap(), "here");
        assert_eq!(rig.follow(&turn).ending().await.verdict, Verdict::Interrupted);
    }
}
