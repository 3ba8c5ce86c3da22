//! Tasks against a double of OpenClaw. A limit is passed by moving the task's stored times back.

use std::time::{Duration, Instant};

use holdfast_doubles::openclaw::Double;
use holdfast_machines::task::Input;
use holdfast_protocol::{TaskId, task::TaskCode};
use holdfast_tests::{Signal, eventually, servers::Worker, until};
use serde_json::{Value, json};

use super::Rig;
use crate::stage::{self, LANE, commit};

const RUNNER: &str = "task-runner";
const LIMITS: &str = "tasks.queue_wait = '3000s'\ntasks.silence = '4000s'";
const RECONNECT_AFTER: Duration = Duration::from_millis(50);

async fn start_with(double: &Double, token: &str) -> Rig {
    let agent = format!("agents.{LANE} = {{ url = '{}', token = '{token}' }}", double.url());
    Rig::start(&format!("{agent}\ntasks.reconnect_after = '{RECONNECT_AFTER:?}'\n{LIMITS}")).await
}

async fn start() -> (Double, Rig, Worker) {
    let double = Double::start().await;
    let rig = start_with(&double, &double.token()).await;
    let runner = rig.worker(RUNNER).await;
    (double, rig, runner)
}

struct Task<'a> {
    rig: &'a Rig,
    id: TaskId,
}

impl Rig {
    /// In a new session. No nudge follows, as if the gateway had died.
    async fn task(&self, prompt: &str) -> Task<'_> {
        Task {
            rig: self,
            id: stage::task(&self.store, &self.backends.settings, stage::session(&self.store).await, prompt)
                .await,
        }
    }

    /// A task whose agent has said `begun`, which is stored.
    async fn begun_task(&self, double: &Double, prompt: &str) -> Task<'_> {
        let task = self.task(prompt).await;
        agent_has(double, prompt).await;
        double.say(prompt, "begun");
        task.until("output", "begun").await;
        task
    }
}

async fn agent_has(double: &Double, prompt: &str) {
    until(&format!("the agent to run {prompt:?}"), async || double.running().iter().any(|it| it == prompt))
        .await;
}

impl Task<'_> {
    async fn row(&self) -> holdfast_store::TaskRow {
        self.rig.store.task_get(self.id).await.unwrap().unwrap()
    }

    async fn state(&self) -> Value {
        let mut state = json!(self.row().await.state.describe());
        state["output"] = self.rig.store.task_get_body(self.id).await.unwrap().output.into();
        state
    }

    async fn until(&self, field: &str, value: impl Into<Value>) {
        let value = value.into();
        until(&format!("{field} to be {value}"), async || self.state().await[field] == value).await;
    }

    async fn ends(&self, status: &str) -> Value {
        eventually("an outcome", async || self.row().await.state.ended_at()).await;
        let state = self.state().await;
        assert_eq!(state["status"], status, "{state}");
        state
    }

    /// The next task of its session.
    async fn follow_with(&self, prompt: &str) -> Self {
        Self {
            rig: self.rig,
            id: stage::task(&self.rig.store, &self.rig.backends.settings, self.row().await.session, prompt)
                .await,
        }
    }

    /// The `data` of its session's events.
    async fn events(&self) -> Vec<Value> {
        let events = self.rig.events(self.row().await.session).await;
        events.into_iter().map(|mut event| event["data"].take()).collect()
    }

    async fn logged_text(&self) -> String {
        self.events().await.iter().filter_map(|data| data["text"].as_str()).collect()
    }

    /// Moves the time at `path` in its state back past any of its limits.
    async fn age(&self, path: &str) {
        self.edit(path, &format!("to_jsonb((state #>> '{{{path}}}')::timestamptz - interval '2 hours')"))
            .await;
    }

    async fn edit(&self, path: &str, value: &str) {
        let (id, set) =
            (self.id.as_u128(), format!("state = jsonb_set(state, '{{{path}}}', {value}, false)"));
        self.rig.execute(&format!("UPDATE tasks SET due_at = now(), {set} WHERE id = '{id:032x}'")).await;
    }
}

#[tokio::test]
async fn a_session_runs_one_task_at_a_time_and_holds_up_no_other() {
    let (double, rig, _runner) = start().await;
    let first = rig.task("first").await;
    let (second, third) = (first.follow_with("second").await, first.follow_with("third").await);
    rig.task("elsewhere").await;
    agent_has(&double, "elsewhere").await;
    agent_has(&double, "first").await;
    assert_eq!(second.state().await["status"], "queued");

    double.finish("first");
    first.ends("completed").await;
    agent_has(&double, "second").await;
    assert_eq!((&third.state().await["status"], double.prompts().len()), (&json!("queued"), 3));
}

#[tokio::test]
async fn a_task_that_waits_too_long_fails_and_never_reaches_the_agent() {
    let (double, rig, _runner) = start().await;
    let waiting = rig.begun_task(&double, "endless").await.follow_with("waiting").await;
    assert_eq!(waiting.row().await.state.limits.queue_wait.as_secs(), 3000);
    // A follow-up's wait for a place begins late.
    waiting.edit("queued_at", "to_jsonb(now() - interval '2 hours')").await;
    assert_eq!(waiting.ends("failed").await["code"], "queue_timeout");
    assert_eq!(double.prompts(), ["endless"]);
}

#[tokio::test]
async fn a_runner_that_was_frozen_past_its_lock_changes_nothing() {
    let (double, rig, stale) = start().await;
    let task = rig.begun_task(&double, "job").await;
    stale.process.signal(Signal::STOP);
    double.say("job", " two");
    let _successor = rig.successor(RUNNER, "tasks").await;
    task.until("output", "begun two").await;

    stale.process.signal(Signal::CONT);
    double.say("job", " three");
    double.finish("job");
    assert_eq!(task.ends("completed").await["output"], "begun two three");
    assert_eq!(task.logged_text().await, "begun two three");
    assert_eq!(double.prompts(), ["job"]);
}

#[tokio::test]
async fn a_runner_that_loses_its_lock_between_hearing_and_writing_stores_nothing() {
    let (double, rig, runner) = start().await;
    let task = rig.begun_task(&double, "job").await;
    let mut takeover = rig.servers.postgres.pool.begin().await.unwrap();
    sqlx::query("UPDATE tasks SET epoch = epoch + 1").execute(&mut *takeover).await.unwrap();
    double.say("job", " and more");
    double.finish("job");
    rig.servers.postgres.until_blocked(1).await;
    takeover.commit().await.unwrap();

    until("the runner to stop", async || runner.metrics().await.contains("holdfast_fenced")).await;
    let state = task.state().await;
    assert_eq!([&state["status"], &state["output"]], ["running", "begun"]);
}

#[tokio::test]
async fn a_prompt_that_may_have_been_sent_is_sent_only_if_the_agent_never_had_it() {
    let (double, rig, doomed) = start().await;
    let sent = rig.begun_task(&double, "sent").await;
    doomed.kill().await;
    // The double would run a finished prompt again.
    double.finish("sent");
    // Both as if their runner had died just after it stored that it would send.
    sent.edit("run,accepted_at", "'null'").await;
    let unsent = rig.task("unsent").await;
    unsent.edit("run,conversation", r#"'"agent:main:unsent"'"#).await;

    let _successor = rig.successor(RUNNER, "tasks").await;
    agent_has(&double, "unsent").await;
    double.finish("unsent");
    sent.ends("completed").await;
    unsent.ends("completed").await;
    assert_eq!(double.prompts(), ["sent", "unsent"]);
}

#[tokio::test]
async fn a_task_that_finished_while_no_runner_was_up_is_not_failed_for_its_deadline() {
    let (double, rig, doomed) = start().await;
    let task = rig.begun_task(&double, "job").await;
    doomed.kill().await;
    double.finish("job");
    task.age("run,accepted_at").await;
    assert!(task.row().await.state.deadline() < task.row().await.now);

    let _successor = rig.successor(RUNNER, "tasks").await;
    task.ends("completed").await;
}

#[tokio::test]
async fn a_task_cancelled_while_no_runner_was_up_keeps_its_place_until_the_agent_has_stopped() {
    let (double, rig, doomed) = start().await;
    let task = rig.begun_task(&double, "job").await;
    doomed.kill().await;
    let next = task.follow_with("next").await;
    commit(&rig.store, async |tx| {
        let mut row = tx.task_get_for_update(task.id).await?.unwrap();
        tx.task_advance(&mut row, [Input::End(TaskCode::Requested, None)]).await
    })
    .await;

    double.set_reachable(false);
    let (before, _successor) = (double.connections(), rig.successor(RUNNER, "tasks").await);
    until("two tries to stop the agent", async || double.connections() >= before + 2).await;
    assert_eq!(next.state().await["status"], "queued");
    double.set_reachable(true);
    agent_has(&double, "next").await;
    assert_eq!(double.running(), ["next"]);
}

#[tokio::test]
async fn a_runner_that_is_told_to_stop_hands_its_task_over_without_waiting_for_its_lock() {
    let (double, rig, mut leaving) = start().await;
    let task = rig.begun_task(&double, "job").await;
    leaving.process.signal(Signal::TERM);
    assert!(leaving.process.exit().await.success());

    let _successor = rig.worker(RUNNER).await;
    double.finish("job");
    assert_eq!(task.ends("completed").await["output"], "begun");
    assert_eq!(double.prompts(), ["job"]);
}

#[tokio::test]
async fn an_outage_shows_as_degraded_and_the_answer_has_no_hole() {
    let (double, rig, _runner) = start().await;
    let task = rig.begun_task(&double, "job").await;
    double.set_reachable(false);
    task.until("degraded", true).await;
    double.say("job", ", during\0");
    double.set_reachable(true);
    task.until("degraded", false).await;

    double.say("job", ", after");
    double.finish("job");
    assert_eq!(task.ends("completed").await["output"], "begun, during\0, after");
    assert_eq!(double.prompts(), ["job"]);
}

#[tokio::test]
async fn a_long_silence_fails_the_task_as_lost_after_tries_that_back_off() {
    let (double, rig, _runner) = start().await;
    double.set_reachable(false);
    let (began, task) = (Instant::now(), rig.task("job").await);
    until("six tries", async || double.connections() >= 6).await;
    // A slow machine can only make this longer.
    assert!(began.elapsed() >= RECONNECT_AFTER * (1 + 2 + 4 + 8 + 16), "{:?}", began.elapsed());

    assert_eq!(task.state().await["status"], "running");
    assert_eq!(task.row().await.state.limits.silence.as_secs(), 4000);
    // An older time would not do: a runner counts no limit as passed in its first thirty seconds with a task.
    task.edit("limits,silence,secs", "'0'").await;
    assert_eq!(task.ends("failed").await["code"], "agent_lost");
}

#[tokio::test]
async fn a_refused_token_fails_the_task_and_is_not_tried_again() {
    let double = Double::start().await;
    let rig = start_with(&double, "not-the-token").await;
    let (task, runner) = (rig.task("job").await, rig.worker(RUNNER).await);
    let failed = task.ends("failed").await;
    let log = runner.process.says("the task is failed").await;
    assert_eq!((&failed["code"], double.connections()), (&json!("agent_unauthorized"), 1));
    assert!(!failed.to_string().contains("not-the-token") && !log.contains("not-the-token"));
}

#[tokio::test]
async fn garbage_or_an_early_failure_fails_that_task_alone() {
    let (double, rig, _runner) = start().await;
    let mut tasks = Vec::new();
    for prompt in ["garbage", "failure", "fine"] {
        tasks.push(rig.task(prompt).await);
        agent_has(&double, prompt).await;
    }
    double.send_garbage("garbage");
    double.fail("failure", &format!("quota spent\nfor {}\0", double.token()));

    assert_eq!(tasks[0].ends("failed").await["code"], "agent_garbage");
    assert_eq!(tasks[1].ends("failed").await["message"], "quota spent for [hidden]");
    assert_eq!(tasks[1].events().await.last().unwrap()["code"], "agent_error");
    double.finish("fine");
    tasks[2].ends("completed").await;
}
