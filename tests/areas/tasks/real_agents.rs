//! The same stories against the real OpenCode and the real OpenClaw. Only the model is scripted.

use holdfast_client::TaskUpdate;
use holdfast_doubles::model::Model;
use holdfast_tests::{
    Api, Engine, Process, Signal, Stack, peers::Gateway, processes_of, signal, text, until, within,
};
use serde_json::json;

use super::{QUICK, agent, events_of, output_is, queue::thirty_tasks};

struct Scene<'a> {
    stack: &'a Stack,
    model: &'a Model,
    ann: Api,
    session: String,
}

impl Scene<'_> {
    async fn everything_is_killed_mid_answer(&self) {
        let Self { stack, model, ann, session } = self;
        let (script, mut answer) = (model.script("the long story"), String::new());
        let mut say_more = || {
            for _ in 0..40 {
                let words = format!("<{:05}>{}é", answer.chars().count(), "x".repeat(92));
                script.say(&words);
                answer += &words;
            }
            answer.clone()
        };

        let mut first_client = Process::start(
            &mut stack.cli(&["run", "Tell the long story", "--session", session]),
            stack.scratch("first"),
        );
        let task = first_client.says(" in session").await.split_whitespace().nth(1).unwrap().to_owned();
        let mut follower = stack.client(ann, 0).follow_task(task.parse().unwrap());
        let followed = tokio::spawn(async move {
            let mut text = String::new();
            while let Some(update) = follower.next().await.unwrap() {
                match update {
                    TaskUpdate::Text(more) => text += &more,
                    TaskUpdate::StartedOver => panic!("the answer started over"),
                    _ => {}
                }
            }
            text
        });
        say_more();
        first_client.says("<01000>").await;
        first_client.signal(Signal::KILL);
        first_client.exit().await;

        let mut second_client =
            Process::start(&mut stack.cli(&["run", "--attach", &task]), stack.scratch("second"));
        for victim in ["ws-gateway", "task-runner", "nats"] {
            say_more();
            stack.crash(victim, 0).await;
        }
        let answer = say_more();
        script.finish();

        assert_eq!(answer.chars().count(), 20_000);
        assert!(ann.task_ends(&task, "completed").await["output"] == answer);
        assert_eq!(script.requests().len(), 1);
        assert!(within("the follower", followed).await.unwrap() == answer);
        assert!(second_client.exit().await.success() && second_client.output() == format!("{answer}\n"));
        let events = events_of(ann, &task).await;
        assert!(
            events.iter().filter_map(|event| event["data"]["text"].as_str()).collect::<String>() == answer
        );
    }

    async fn a_model_error_is_stored_clean_and_a_cancel_frees_the_conversation(&self) {
        let Self { model, ann, session, .. } = self;
        model.script("be refused").refuse(400, "No such model for key sk-live-0123456789");
        let failed = ann.task_ends(&ann.submit(session, "be refused").await, "failed").await;
        assert_eq!([&failed["code"], &failed["output"]], ["agent_error", ""]);
        assert!(!text(&failed["message"]).is_empty() && !failed.to_string().contains("sk-live"), "{failed}");

        model.script("be cancelled").say("I am");
        let task = ann.submit(session, "be cancelled").await;
        output_is(ann, &task, "I am").await;
        assert_eq!(ann.post(&format!("/tasks/{task}/cancel"), json!({})).await.ok()["status"], "cancelled");
        self.the_next_task_works("after the cancel").await;
    }

    async fn the_next_task_works(&self, prompt: &str) {
        self.model.script(prompt).say("Here.").finish();
        assert_eq!(
            self.ann.task_ends(&self.ann.submit(&self.session, prompt).await, "completed").await["output"],
            "Here."
        );
    }
}

#[tokio::test]
async fn opencode_loses_nothing_to_any_crash() {
    let (model, settings) = Engine::Process.opencode(QUICK, "").await;
    let stack = Stack::start(1, &settings).await;
    let ann = stack.user("ann").await;
    let session = ann.create(json!({ "sandbox": "opencode" })).await;
    let scene = Scene { stack: &stack, model: &model, ann: ann.clone(), session: session.clone() };
    scene.everything_is_killed_mid_answer().await;
    scene.a_model_error_is_stored_clean_and_a_cancel_frees_the_conversation().await;

    let script = model.script("be killed");
    script.say("I am");
    let task = ann.submit(&session, "be killed").await;
    output_is(&ann, &task, "I am").await;
    processes_of(&session).into_iter().for_each(|pid| signal(pid, Signal::KILL));
    let failed = ann.task_ends(&task, "failed").await;
    assert_eq!([&failed["code"], &failed["output"]], ["agent_interrupted", "I am"]);
    assert_eq!(script.requests().len(), 1);
    scene.the_next_task_works("after the kill").await;
}

#[tokio::test]
async fn the_headline_opencode_sleeps_in_a_container_and_carries_on() {
    assert_eq!(holdfast_tests::headline::headline(&Engine::container(), drop).await, "memory");
}

mod long {
    use super::*;

    #[tokio::test]
    async fn openclaw_loses_nothing_to_any_crash() {
        let model = Model::start(([127, 0, 0, 1], 0).into()).await.unwrap();
        let mut openclaw = Gateway::start(model.address).await;
        let stack = Stack::start(1, &format!("{QUICK}\n{}", agent(&openclaw.url(), &openclaw.token()))).await;
        let ann = stack.user("ann").await;
        let session = ann.new_session().await;
        let scene = Scene { stack: &stack, model: &model, ann: ann.clone(), session: session.clone() };
        scene.everything_is_killed_mid_answer().await;
        scene.a_model_error_is_stored_clean_and_a_cancel_frees_the_conversation().await;

        scene.the_next_task_works("/new is only text").await;

        // OpenClaw takes an interrupted turn up again by itself, under another id.
        let script = model.script("be killed");
        script.say("I am");
        let task = ann.submit(&session, "be killed").await;
        output_is(&ann, &task, "I am").await;
        openclaw.kill();
        until("the loss to show", async || ann.task(&task).await["degraded"] == true).await;
        script.say(" back.").finish();
        openclaw.restart().await;
        assert_eq!(ann.task_ends(&task, "completed").await["output"], "I am back.");
        scene.the_next_task_works("after the kill").await;

        let scripts: Vec<_> = (0..30).map(|n| model.script(&format!("job {n:02}"))).collect();
        thirty_tasks(&stack, async |n| _ = scripts[n].say("done").finish()).await;
        assert!(
            scripts.iter().map(|script| script.requests().len()).eq((0..30).map(|n| usize::from(n < 25)))
        );
    }
}
