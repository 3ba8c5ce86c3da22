//! The corners of the Agent Client Protocol.

use holdfast_tests::{Workspace, text};
use serde_json::{Value, json};

use super::{Job, with_double};

#[tokio::test]
async fn odd_or_large_messages_are_borne_and_secrets_stay_out_of_all_that_is_stored() {
    let (_stack, work) = with_double("", "").await;
    let work =
        Workspace::create_with(&work.api, json!({ "sandbox": "work", "secrets": { "SECRET": "hunter2" } }))
            .await;
    let job = Job::new(&work, "oddities").await;
    let task = job.ends("completed").await;
    assert_eq!(
        [&task["output"], &task["artifacts"][0]["path"], &task["artifacts"][1]["path"]],
        ["😀-32601<secret>", "note", "changes.diff"]
    );
    let turn = job.turn().await;
    assert_eq!(turn["plan"], json!([{ "text": "Look ", "status": "in_progress" }]));
    assert!(text(&turn["tools"][0]["files"][0]["diff"]).ends_with("-a\n+b\n"), "{turn}");
    assert!(turn["tools"][1]["truncated"] == true && text(&turn["tools"][1]["output"]).len() <= 16 << 10);

    let asking = Job::new(&work, "ask").await;
    asking.choose("allow_once").await;
    assert_eq!(asking.events("task.tool").await.pop().unwrap()["output"], "<secret>");
    assert!(!Value::from(work.api.history(&work.session).await).to_string().contains("hunt"));

    let page = work.get("turns?limit=1").await.ok();
    let older = work.get(&format!("turns?after={}", text(&page["next"]))).await.ok();
    assert_eq!(
        [&page["turns"][0]["prompt"], &older["turns"][0]["prompt"], &older["turns"][0]["from"]],
        ["ask", "oddities", "ann"]
    );
}

#[tokio::test]
async fn files_and_a_mode_reach_the_agent_or_the_task_says_why_not() {
    let (_stack, work) = with_double("", "agent_mode = 'careful'").await;
    let file =
        |media_type: &str, data: &str| json!([{ "name": "a", "media_type": media_type, "data": data }]);
    let image = "////".repeat(1 << 20);
    let job =
        Job::with(&work, json!({ "prompt": "report", "files": file("image/png", &image[..1 << 20]) })).await;
    let seen: Value = text(&job.ends("completed").await["output"]).parse().unwrap();
    assert!(seen["files"][0]["data"] == image[..1 << 20] && seen["mode"] == "careful");

    for (request, why) in [
        (json!({ "prompt": "report", "files": file("application/pdf", &image) }), "takes no application/pdf"),
        (json!({ "prompt": "report", "mode": "absent" }), "refused the mode absent"),
    ] {
        assert!(text(&Job::with(&work, request).await.ends("failed").await["message"]).contains(why));
    }
    for (files, status) in
        [(file("png", ""), 400), (file("image/png", "?"), 400), (file("image/png", &image.repeat(2)), 413)]
    {
        assert_eq!(work.post("tasks", json!({ "prompt": "report", "files": files })).await.status, status);
    }
}

#[tokio::test]
async fn an_agent_that_dies_ignores_a_cancel_or_cannot_start_fails_only_its_task() {
    let absent = "sandboxes.templates.absent = { agent = 'acp', agent_command = ['no-such-agent'] }";
    let (_stack, work) = with_double(absent, "").await;
    let crashed = Job::new(&work, "crash").await;
    assert_eq!(crashed.ends("failed").await["code"], "agent_interrupted");
    assert_eq!(crashed.turn().await["notices"][0]["message"], "the agent has ended: out of luck");

    let deaf = Job::new(&work, "wait").await;
    deaf.shows("its first words", |task| task["output"] == "waiting").await;
    assert!(text(&deaf.turn().await["notices"][0]["message"]).contains("could not load its conversation"));
    deaf.cancel().await;
    let report = text(&Job::new(&work, "report").await.ends("completed").await["output"]);
    assert!(
        report.starts_with(r#"{"prompts": []"#) && report.contains(r"User: wait\nYou: waiting"),
        "{report}"
    );

    let absent = Workspace::create_with(&work.api, json!({ "sandbox": "absent" })).await;
    let task = Job::new(&absent, "hello").await.ends("failed").await;
    assert!(
        task["code"] == "agent_unavailable" && text(&task["message"]).contains("no-such-agent"),
        "{task}"
    );
}
