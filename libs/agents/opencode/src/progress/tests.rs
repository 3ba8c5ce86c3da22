//! Orders of events that the real server produces too rarely to stage.

use serde_json::{Value, json};

use super::*;

struct Scene(Progress);

impl Scene {
    /// The prompt `ours` was stored at time 10, and its step `a` began at 11.
    fn working() -> Self {
        let mut scene = Self::prompted();
        scene.busy(true).step("a", "ours", 11, None);
        scene
    }

    fn prompted() -> Self {
        let mut scene = Self(Progress::new(Transcript::new("ours".into())));
        scene.prompt("ours", 10).part("ours", "p", json!({ "type": "text", "text": "question" }));
        scene
    }

    fn event(&mut self, kind: &str, mut properties: Value) -> &mut Self {
        properties["sessionID"] = "s".into();
        let frame = json!({ "type": kind, "properties": properties }).to_string();
        self.0.apply(Event::parse(&frame).unwrap()).unwrap();
        self
    }

    fn busy(&mut self, busy: bool) -> &mut Self {
        self.event("session.status", json!({ "status": { "type": if busy { "retry" } else { "idle" } } }))
    }

    fn message(&mut self, mut info: Value) -> &mut Self {
        info["sessionID"] = "s".into();
        self.event("message.updated", json!({ "info": info }))
    }

    fn prompt(&mut self, id: &str, created: u64) -> &mut Self {
        self.message(json!({ "id": id, "time": { "created": created } }))
    }

    fn step(&mut self, id: &str, parent: &str, created: u64, end: Option<(u64, &str)>) -> &mut Self {
        let (completed, finish) = end.unzip();
        let time = json!({ "created": created, "completed": completed });
        self.message(json!({ "id": id, "parentID": parent, "time": time, "finish": finish }))
    }

    fn part(&mut self, message: &str, id: &str, mut part: Value) -> &mut Self {
        (part["id"], part["messageID"], part["sessionID"]) = (id.into(), message.into(), "s".into());
        self.event("message.part.updated", json!({ "part": part }))
    }

    fn start_text(&mut self, message: &str, id: &str) -> &mut Self {
        self.part(message, id, json!({ "type": "text", "text": "", "time": {} }))
    }

    fn end_text(&mut self, message: &str, id: &str, text: &str) -> &mut Self {
        self.part(message, id, json!({ "type": "text", "text": text, "time": { "end": 1 } }))
    }

    fn delta(&mut self, message: &str, id: &str, delta: &str) -> &mut Self {
        let delta = json!({ "messageID": message, "partID": id, "field": "text", "delta": delta });
        self.event("message.part.delta", delta)
    }

    fn text(&self) -> String {
        self.0.transcript.work().text()
    }
}

#[test]
fn events_older_than_what_was_read_change_nothing() {
    let mut scene = Scene::working();
    scene.end_text("a", "t", "whole").step("a", "ours", 11, Some((12, "stop")));

    scene.step("a", "ours", 11, None).start_text("a", "t").delta("a", "t", "wh").busy(false);

    assert_eq!(scene.text(), "whole");
    assert_eq!(scene.0.turn_state(), TurnState::Ended(Verdict::Completed));
}

#[test]
fn text_starts_over_when_the_model_is_retried() {
    let mut scene = Scene::working();
    scene.start_text("a", "t1").delta("a", "t1", "cut o");

    scene.start_text("a", "t2").delta("a", "t2", "again");

    assert_eq!(scene.text(), "again");
}

#[test]
fn turn_goes_on_through_a_summary_and_leaves_it_out() {
    let mut scene = Scene::working();
    scene.end_text("a", "t", "before").step("a", "ours", 11, Some((12, "tool-calls")));
    scene.prompt("compact", 13).part("compact", "p", json!({ "type": "compaction", "auto": true }));
    let time = json!({ "created": 14, "completed": 15 });
    scene.message(
        json!({ "id": "b", "parentID": "compact", "mode": "compaction", "time": time, "finish": "stop" }),
    );
    scene.end_text("b", "t", "summary").prompt("continue", 16);
    assert_eq!(scene.0.turn_state(), TurnState::Working);

    scene.step("c", "continue", 17, Some((18, "stop"))).end_text("c", "t", "after").busy(false);

    assert_eq!(scene.text(), "before\n\nafter");
    assert_eq!(scene.0.turn_state(), TurnState::Ended(Verdict::Completed));
}

#[test]
fn prompt_sent_during_a_tool_call_steers_the_turn() {
    let mut scene = Scene::working();
    scene.prompt("theirs", 12).step("a", "ours", 11, Some((13, "tool-calls")));

    scene.step("b", "theirs", 14, Some((15, "stop"))).end_text("b", "t", "both").busy(false);

    assert_eq!(scene.text(), "both");
    assert_eq!(scene.0.turn_state(), TurnState::Ended(Verdict::Completed));
}

#[test]
fn turn_killed_between_steps_is_not_credited_with_the_next() {
    let mut scene = Scene::working();
    scene.step("a", "ours", 11, Some((12, "tool-calls")));

    scene.prompt("theirs", 20).step("b", "theirs", 21, None).end_text("b", "t", "other");

    assert_eq!(scene.text(), "");
    assert_eq!(scene.0.turn_state(), TurnState::Ended(Verdict::Interrupted));
}

#[test]
fn prompt_that_is_stored_but_not_yet_busy_has_no_verdict() {
    let scene = Scene::prompted();

    assert_eq!(scene.0.turn_state(), TurnState::Stalled);
    assert!(scene.0.is_prompt_ignored());
}

#[test]
fn error_before_the_first_step_fails_the_turn() {
    let mut scene = Scene::prompted();
    let error = json!({ "name": "UnknownError", "data": { "message": "no such model" } });

    scene.busy(true).event("session.error", json!({ "error": error })).busy(false);

    assert_eq!(scene.0.turn_state(), TurnState::Ended(Verdict::Failed("no such model".into())));
}
