//! Tasks that wait for their user.

use holdfast_client::{TaskUpdate, protocol::task::NewAnswer};
use holdfast_tests::{Workspace, text, within};
use serde_json::json;

use super::{Job, with_double};

#[tokio::test]
async fn an_input_is_answered_once_and_a_second_answer_is_told_the_first() {
    let (stack, work) = with_double("", "").await;
    let job = Job::new(&work, "ask").await;
    let input = job.input().await;
    assert_eq!([&input["title"], &input["detail"], &input["tool"]], ["Touch it", "touch it", "execute"]);
    for bad in [
        json!({}),
        json!({ "option": "maybe" }),
        json!({ "text": "yes" }),
        json!({ "option": "allow", "text": "yes" }),
    ] {
        assert_eq!(job.answer(&input, bad).await.refusal(), (400, "invalid_request"));
    }
    assert_eq!(
        job.answer(&json!({ "id": "2" }), json!({ "option": "allow" })).await.refusal(),
        (404, "not_found")
    );

    let (client, id) = (stack.client(&work.api, 0), job.id.parse().unwrap());
    let mut follower = client.follow_task(id);
    while !matches!(within("the input", follower.next()).await.unwrap(), Some(TaskUpdate::Input(_))) {}
    let allow = NewAnswer { option: Some("allow".into()), text: None };
    let (allowed, rejected) =
        tokio::join!(client.answer_input(id, "1", &allow), job.answer(&input, json!({ "option": "reject" })));
    let (first, told) = match allowed {
        Ok(_) => ("allow", text(&rejected.body["error"]["message"])),
        Err(error) => (rejected.ok()["id"].as_str().map(|_| "reject").unwrap(), error.to_string()),
    };
    assert!(told.contains(&format!("ann has answered it with {first}")), "{told}");
    assert_eq!(job.ends("completed").await["output"], first);
    let answers = job.events("task.input_answered").await;
    assert_eq!(
        (answers.len(), &answers[0]["by"], &job.turn().await["inputs"][0]["answer"]["option"]),
        (1, &json!("ann"), &json!(first))
    );
    assert_eq!(job.events("task.input_required").await[0]["input"], input);
}

#[tokio::test]
async fn a_waiting_task_gives_up_its_place_and_gets_it_back_first() {
    let (_stack, work) = with_double("", "max_active = 1").await;
    let (other, third) = (Workspace::create(&work.api).await, Workspace::create(&work.api).await);
    let (asking, running) = (Job::new(&work, "ask").await, Job::new(&other, "wait").await);
    running.shows("its first words", |task| task["output"] == "waiting").await;
    let last = Job::new(&third, "report").await;

    asking.choose("allow_once").await;
    assert_eq!(asking.shows("a position", |task| task["position"] == 1).await["status"], "running");
    assert_eq!(work.api.task(&last.id).await["position"], 2);
    other.write("go", "").await.ok();
    assert!(
        text(&asking.ends("completed").await["ended_at"])
            <= text(&last.ends("completed").await["started_at"])
    );
}

#[tokio::test]
async fn a_sandbox_that_waits_stays_frozen_or_awake_rather_than_lose_its_memory_and_says_so() {
    let filed = format!(
        "sandboxes.templates.filed = {{ agent = 'acp', agent_command = {}, methods = ['filesystem'] }}",
        holdfast_tests::agents::ACP_DOUBLE
    );
    let (stack, frozen) =
        with_double(&format!("sandboxes.idle_after = '1s'\nsandboxes.free_after = '1s'\n{filed}"), "").await;
    let awake = Workspace::create_with(&frozen.api, json!({ "sandbox": "filed" })).await;
    let jobs = [Job::new(&frozen, "ask").await, Job::new(&awake, "ask").await];
    let follow_up = Job::new(&frozen, "report").await;
    jobs[1].input().await;
    jobs[0].input().await;
    frozen.is("paused").await;

    // This one shows that there has been time enough.
    let idle = Workspace::create(&frozen.api).await;
    holdfast_tests::until("the idle one to be filed", async || idle.state().await["method"] == "filesystem")
        .await;
    let why = |work: &Workspace| {
        String::from_utf8(stack.cli(&["why", &work.session]).output().unwrap().stdout).unwrap()
    };
    assert!(
        why(&frozen).contains(&format!("asleep by: pause\n  keeps its memory for: suspended:{}", jobs[0].id)),
        "{}",
        why(&frozen)
    );
    assert!(why(&awake).contains(&format!("awake because: suspended:{}", jobs[1].id)), "{}", why(&awake));
    for job in &jobs {
        job.choose("allow_once").await;
        assert_eq!(job.ends("completed").await["output"], "allow");
    }
    follow_up.ends("completed").await;
    awake.is("paused").await;
}

#[tokio::test]
async fn an_input_is_settled_by_its_deadline_its_template_a_cancel_or_the_end_of_its_agent() {
    let (stack, work) = with_double("", "permissions.edit = 'allow'").await;
    let settled_by = async |job: &Job| job.events("task.input_answered").await[0]["settled_by"].clone();
    let job = Job::new(&work, "ask edit").await;
    assert_eq!([&job.ends("completed").await["output"], &settled_by(&job).await], ["allow", "template"]);

    let job = Job::new(&work, "ask").await;
    let input = job.input().await;
    let expire = "UPDATE tasks SET due_at = now(), state = jsonb_set(state, '{run,suspension,input,1,expires_at}', to_jsonb(now()))
        WHERE id = $1::uuid AND state #>> '{run,suspension,claim}' = 'given_up'";
    stack.update_row(&job.id, expire).await;
    assert_eq!([&job.ends("completed").await["output"], &settled_by(&job).await], ["reject", "deadline"]);
    assert_eq!(job.answer(&input, json!({ "option": "allow" })).await.refusal(), (409, "already_answered"));

    let job = Job::new(&work, "ask").await;
    job.input().await;
    let next = Job::with(&work, json!({ "prompt": "report", "interrupt": true })).await;
    assert_eq!([&job.ends("cancelled").await["code"], &settled_by(&job).await], ["requested", "withdrawn"]);
    assert!(text(&next.ends("completed").await["output"]).contains(r#"["ask edit", "ask", "ask"]"#));

    let job = Job::new(&work, "ask").await;
    job.input().await;
    work.ask("restart").await;
    assert_eq!(
        [&job.ends("failed").await["code"], &settled_by(&job).await],
        ["agent_interrupted", "withdrawn"]
    );
}

#[tokio::test]
async fn a_task_whose_sandbox_is_paused_shows_that_wakes_nothing_and_goes_on_at_the_resume() {
    let (stack, work) = with_double("", "max_active = 1").await;
    let job = Job::new(&work, "wait").await;
    job.shows("its first words", |task| task["output"] == "waiting").await;
    work.ask("pause").await;
    assert_eq!(work.api.task(&job.id).await["paused"], true);
    stack.crash("task-runner", 0).await;
    Job::new(&Workspace::create(&work.api).await, "report").await.ends("completed").await;
    assert_eq!(work.state().await["status"], "paused");

    work.ask("resume").await;
    work.write("go", "").await.ok();
    assert_eq!(job.ends("completed").await["output"], "waiting, gone");
    assert_eq!(job.events("task.running").await.iter().filter(|state| state["paused"] == true).count(), 1);
}

#[tokio::test]
async fn holdfast_run_shows_reasoning_and_tools_and_asks_at_a_terminal() {
    let (stack, work) = with_double("", "").await;
    let script = "import os, pty, subprocess, sys
ours, theirs = pty.openpty()
run, seen = subprocess.Popen(sys.argv[1:], stdin=theirs, stderr=theirs), b''
for expected, typed in [(b'A number: ', b'1\\n'), (b'completed]', b'')]:
    while expected not in seen:
        seen += os.read(ours, 4096)
    os.write(ours, typed)
sys.stderr.write(seen.decode())
sys.exit(run.wait())";
    let holdfast = stack.cli(&["run", "--session", &work.session, "ask"]);
    let mut python = tokio::process::Command::new("python3");
    python.args(["-c", script]).arg(holdfast.get_program()).args(holdfast.get_args());
    python.envs(holdfast.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let output = within("the run", python.output()).await.unwrap();
    let shown = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && output.stdout == b"allow\n", "{shown}");
    assert!(
        shown.contains("[permission] Touch it\r\n  touch it\r\n  1) Allow")
            && shown.contains("[execute: completed]"),
        "{shown}"
    );
    let turns = stack.cli(&["tasks", "turns", &work.session]).output().unwrap().stdout;
    assert_eq!(String::from_utf8_lossy(&turns), "> ask\n\nallow\n\n");
}
