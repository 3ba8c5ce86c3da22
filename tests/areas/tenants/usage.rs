//! What people bill from.

use chrono::{DateTime, FixedOffset};
use holdfast_tests::{Engine, Stack, Workspace, agents::ACP_DOUBLE, eventually, text};
use serde_json::{Value, json};

use super::{backend, column, member};

/// Awake and asleep, by the times of a session's events.
fn seconds_in(history: &[Value]) -> [f64; 2] {
    let (mut seconds, mut since) = ([0.0; 2], None::<(DateTime<FixedOffset>, bool)>);
    for event in history.iter().filter(|event| text(&event["kind"]).starts_with("sandbox.")) {
        let (at, status) = (text(&event["at"]).parse().unwrap(), event["data"]["status"].as_str());
        if let Some("starting" | "waking" | "running" | "migrating" | "paused" | "stopped") = status
            && let Some((began, was_asleep)) = since.replace((at, status == Some("paused")))
        {
            seconds[usize::from(was_asleep)] += (at - began).as_seconds_f64();
        }
    }
    seconds
}

#[tokio::test]
async fn usage_agrees_with_the_history_through_kills_and_outlives_its_session() {
    let top = "redis.lease = '2s'\nlog = { recent = '1s', trim_interval = '200ms', keep_deleted = '1h' }";
    let stack = Stack::start(
        1,
        &Engine::Process.workspace(top, &format!("agent = 'acp'\nagent_command = {ACP_DOUBLE}")),
    )
    .await;
    let (admin, acme, bea) =
        (stack.admin(), backend(&stack, "acme").await, member(&stack, "acme", "bea").await);
    stack.user("ann").await.new_session().await;
    let (work, mut tokens) = (Workspace::create(&bea).await, 0);
    for victim in ["snapshot-controller", "log-keeper", "postgres"] {
        let task = bea.task_ends(&bea.submit(&work.session, "count").await, "completed").await;
        tokens += task["usage"]["input_tokens"].as_u64().unwrap();
        bea.publish(&work.session, json!(victim)).await;
        work.ask("pause").await;
        stack.crash(victim, 0).await;
    }
    bea.delete(&format!("/sessions/{}", work.session)).await.ok();

    let (history, report) = eventually("every event to be counted", async || {
        let (history, report) =
            (admin.history(&work.session).await, acme.get("/usage?by=session,template").await.ok());
        let has_stopped = history.iter().any(|event| event["kind"] == "sandbox.stopped");
        (has_stopped && report["events"] == history.len()).then_some((history, report))
    })
    .await;
    for (field, expected) in ["awake_seconds", "asleep_seconds"].into_iter().zip(seconds_in(&history)) {
        assert!(
            expected > 0.0 && (report[field].as_f64().unwrap() - expected).abs() < 0.01,
            "{expected} in {report}"
        );
    }
    assert!(tokens > 0 && report["input_tokens"] == tokens && report["tasks"] == 3, "{report}");
    assert_eq!(
        [column(&report["rows"], "session"), column(&report["rows"], "template")],
        [json!([work.session]), json!(["work"])]
    );

    stack.update_row(&work.session, "DELETE FROM sessions WHERE id = $1::uuid").await;
    assert_eq!(acme.get("/usage?by=session,template").await.ok()["rows"], report["rows"]);
}

#[tokio::test]
async fn time_is_cut_at_midnight_and_at_the_ends_of_the_period() {
    let stack = Stack::start(1, "").await;
    let insert = "INSERT INTO usage_spans SELECT 'acme', 'bea', gen_random_uuid(), 'work', * FROM (VALUES
        (true, timestamptz '2026-01-31 23:00Z', timestamptz '2026-02-02 00:30Z'), (false, '2026-02-02 00:30Z', '2026-02-02 00:31Z')) v";
    sqlx::query(insert).execute(&stack.postgres().await).await.unwrap();
    let report = async |query: &str| stack.admin().get(&format!("/tenants/acme/usage?{query}")).await.ok();

    let days = report("from=2026-01-01&to=2026-02-28&by=day").await["rows"].take();
    assert_eq!(column(&days, "day"), json!(["2026-01-31", "2026-02-01", "2026-02-02"]));
    assert_eq!(column(&days, "awake_seconds"), json!([3600.0, 86_400.0, 1800.0]));
    assert_eq!(column(&days, "asleep_seconds"), json!([0.0, 0.0, 60.0]));
    assert_eq!(report("to=2026-01-31").await["awake_seconds"], 3600.0);
    assert_eq!(report("from=2026-02-01T23:59:59Z&to=2026-02-02T00:00:01.5Z").await["awake_seconds"], 2.5);
    assert_eq!(report("from=2026-01-01&user=ben").await["awake_seconds"], 0.0);
}

#[tokio::test]
async fn names_stay_text_in_a_spreadsheet() {
    let stack = Stack::start(1, "").await;
    for user in ["=1+1", "007", "a,\"b\""] {
        let api = member(&stack, "@acme", user).await;
        api.publish(&api.new_session().await, json!(1)).await;
    }
    let report = async || {
        Some(stack.admin().get("/usage?by=tenant,user&format=csv").await)
            .filter(|it| text(&it.body).lines().count() == 4)
    };
    let answer = eventually("three rows", report).await;
    assert!(answer.headers["content-type"].to_str().unwrap().starts_with("text/csv"));

    let csv = text(&answer.body);
    let beginnings = [
        r#""tenant","user","awake_seconds","#,
        r#""'@acme","'007",0,"#,
        r#""'@acme","'=1+1",0,"#,
        r#""'@acme","a,""b""",0,"#,
    ];
    assert!(csv.lines().zip(beginnings).all(|(line, start)| line.starts_with(start)), "{csv}");
}
