//! One suite for every agent. Its cases share a conversation, since an agent takes seconds to start.

use holdfast_doubles::model::{Model, Script, TOKENS};
use holdfast_tests::{
    Engine, Stack, Workspace,
    agents::{MODEL_KEY, RealAgent},
    text, until, within,
};
use serde_json::json;

use super::{Job, QUICK, start};

struct Suite {
    agent: RealAgent,
    model: Model,
    stack: Stack,
    work: Workspace,
}

async fn conforms(agent: RealAgent) {
    let (model, settings) = agent.settings(&Engine::Process, QUICK, "idle_after = '1s'").await;
    let (stack, work) = start(&settings).await;
    let suite = Suite { agent, model, stack, work };
    suite.a_prompt_is_answered_with_reasoning_and_usage().await;
    suite.a_tool_waits_asleep_for_its_permission_and_runs_once().await;
    suite.a_refused_tool_does_not_run().await;
    suite.a_cancelled_tool_gets_an_end().await;
    suite.a_killed_runner_loses_and_doubles_nothing().await;
    suite.the_agent_tries_again_after_a_failure_of_its_model_or_the_gateway().await;
    suite.a_follow_up_after_its_processes_ended_has_the_conversation_and_no_replay().await;
    suite.a_follow_up_in_another_folder_has_the_conversation().await;
}

impl Suite {
    async fn begin(&self, prompt: &str) -> (Job, Script) {
        println!("{:?}: {prompt}", self.agent);
        let script = self.model.script(prompt);
        (Job::new(&self.work, prompt).await, script)
    }

    async fn begin_with_command(&self, prompt: &str, command: &str) -> (Job, Script) {
        let ((job, script), (tool, arguments)) = (self.begin(prompt).await, self.agent.shell(command));
        script.call_tool(tool, arguments);
        (job, script)
    }

    async fn a_prompt_is_answered_with_reasoning_and_usage(&self) {
        let (job, script) = self.begin("the first prompt").await;
        script.think("Let me see.").say("Hello, ").say("Ann.").finish();
        let task = job.ends("completed").await;
        assert_eq!([&task["output"], &task["prompt"]], ["Hello, Ann.", "the first prompt"]);
        assert!(
            text(&job.turn().await["reasoning"]).contains("Let me see.")
                && !job.events("task.reasoning").await.is_empty()
        );
        let counts = task["usage"].as_object().unwrap().iter().filter(|(name, _)| name.ends_with("_tokens"));
        assert_eq!(counts.map(|(_, count)| count.as_u64().unwrap()).sum::<u64>(), TOKENS, "{task}");
        assert_eq!(
            job.events("task.usage").await.last().unwrap()["input_tokens"],
            task["usage"]["input_tokens"]
        );
    }

    async fn a_tool_waits_asleep_for_its_permission_and_runs_once(&self) {
        let command = "echo ran >>runs; env >~/environment; echo printed; exit 7";
        let (job, script) = self.begin_with_command("the allowed one", command).await;
        script.say("It failed.").finish();
        let input = job.input().await;
        assert!(input["kind"] == "permission" && input.to_string().contains("echo ran"), "{input}");
        assert_eq!(self.work.is("paused").await["method"], "pause");
        job.choose("allow_once").await;

        let task = job.ends("completed").await;
        assert_eq!(task["output"], "It failed.");
        assert_eq!(self.work.sh("cat runs").await, "ran\n");
        let environment = self.work.sh("cat ~/environment").await;
        assert!(environment.contains("PATH=") && !environment.contains(MODEL_KEY), "{environment}");
        let tool = job.events("task.tool").await.pop().unwrap();
        // Gemini CLI tells only its model of the exit code.
        let ended =
            if self.agent == RealAgent::Gemini { json!(["completed", null]) } else { json!(["failed", 7]) };
        assert!(
            json!([tool["state"], tool["exit_code"]]) == ended && tool["call"] == input["call"],
            "{tool}"
        );
        assert!(
            text(&tool["output"]).contains("printed")
                && format!("{}{}", tool["input"], tool["title"]).contains("echo ran"),
            "{tool}"
        );
        let diff =
            task["artifacts"].as_array().unwrap().iter().find(|it| it["path"] == "changes.diff").unwrap();
        let diff =
            text(&self.work.api.get(&format!("/tasks/{}/artifacts/{}", job.id, diff["number"])).await.ok());
        assert!(diff.contains("+++ b/runs\n@@ -0,0 +1 @@\n+ran\n"), "{diff}");
    }

    async fn a_refused_tool_does_not_run(&self) {
        let (job, script) = self.begin_with_command("the refused one", "touch refused").await;
        script.say("Very well.").finish();
        job.choose("reject_once").await;
        let task = job.shows("its end", |task| task["ended_at"].is_string()).await;
        assert_ne!(task["status"], "failed", "{task}");
        assert_eq!(job.turn().await["tools"][0]["state"], "failed");
        assert_eq!(self.work.get("files/refused").await.status, 404);
    }

    async fn a_cancelled_tool_gets_an_end(&self) {
        let (job, _) = self.begin_with_command("the cancelled one", "touch began; tail -f began").await;
        job.choose("allow_once").await;
        until("the tool to run", async || self.work.get("files/began").await.status == 200).await;
        job.cancel().await;
        let tool = job.events("task.tool").await.pop().unwrap();
        assert_eq!([&tool["state"], &tool["cancelled"]], [&json!("failed"), &json!(true)]);
    }

    async fn a_killed_runner_loses_and_doubles_nothing(&self) {
        let (job, script) = self.begin("the long one").await;
        script.say("One, ");
        job.shows("its first words", |task| task["output"] == "One, ").await;
        self.stack.without("task-runner", async { script.say("two, ") }).await;
        script.say("three.").finish();
        assert_eq!(job.ends("completed").await["output"], "One, two, three.");
        assert_eq!(
            String::from_iter(job.events("task.text").await.iter().map(|edit| text(&edit["text"]))),
            "One, two, three."
        );
        assert_eq!(script.requests().len(), 1);
    }

    async fn the_agent_tries_again_after_a_failure_of_its_model_or_the_gateway(&self) {
        let (job, script) = self.begin("the unlucky one").await;
        // Codex gives up at a 429.
        script.refuse(if self.agent == RealAgent::Codex { 503 } else { 429 }, "Slow down.");
        within("a second try", script.asked(2)).await;
        // Gemini CLI gives up on an answer that is cut once it has begun.
        let (before, after) = if self.agent == RealAgent::Gemini {
            ("", "At last, all of it.")
        } else {
            ("At last", ", all of it.")
        };
        if !before.is_empty() {
            script.say(before);
            job.shows("its first words", |task| task["output"] == before).await;
        }
        self.stack.crash("ws-gateway", 0).await;
        within("another try", script.asked(3)).await;
        script.say(after).finish();
        let task = job.ends("completed").await;
        assert!(text(&task["output"]).ends_with("At last, all of it."), "{task}");
        assert!(text(&job.events("task.notice").await[0]["message"]).starts_with("the model"));
    }

    async fn a_follow_up_after_its_processes_ended_has_the_conversation_and_no_replay(&self) {
        // Its parent is the guest, which all else in the sandbox ends with.
        let _ = self.work.post("commands", json!({ "run": "kill -KILL $PPID", "background": true })).await;
        self.work.events("sandbox.exited", 1).await;
        let (job, script) = self.begin_with_command("the follow-up", "echo again >>runs").await;
        script.say("I remember.").finish();
        job.choose("allow_once").await;
        assert_eq!(job.ends("completed").await["output"], "I remember.");
        assert!(script.requests()[0].to_string().contains("Hello, Ann."));
        assert!(!job.turn().await["notices"].to_string().contains("could not load"));
        assert_eq!(
            (job.turn().await["tools"].as_array().unwrap().len(), self.work.sh("cat runs").await),
            (1, "ran\nagain\n".into())
        );
    }

    /// A `process` sandbox comes back from a filesystem snapshot at another path.
    async fn a_follow_up_in_another_folder_has_the_conversation(&self) {
        self.work.ask("restart").await;
        let (job, script) = self.begin_with_command("the moved one", "echo moved >>runs").await;
        script.say("Here.").finish();
        job.choose("allow_once").await;
        assert_eq!(job.ends("completed").await["output"], "Here.");
        assert_eq!(self.work.sh("cat runs").await, "ran\nagain\nmoved\n");
        assert!(script.requests()[0].to_string().contains("Hello, Ann."));
    }
}

#[tokio::test]
async fn opencode_over_http() {
    conforms(RealAgent::OpenCodeHttp).await;
}

#[tokio::test]
async fn opencode_over_acp() {
    conforms(RealAgent::OpenCodeAcp).await;
}

mod long {
    use super::*;

    #[tokio::test]
    async fn codex() {
        conforms(RealAgent::Codex).await;
    }

    #[tokio::test]
    async fn gemini_cli() {
        conforms(RealAgent::Gemini).await;
    }

    #[tokio::test]
    async fn qwen_code() {
        conforms(RealAgent::Qwen).await;
    }
}
