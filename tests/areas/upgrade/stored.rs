//! Today's build on a stack that the release made. `facts.json` has what the release said of it.

use std::{fs::File, path::Path};

use holdfast_doubles::openclaw::Double;
use holdfast_tests::{Answer, Api, Counter, Signal, text, until};
use reqwest::Method;
use serde_json::{Value, json};

use super::{
    app, read_json, release_folder,
    restore::{self, Log},
    stdout_of,
};

/// Today's answer may have more fields than the release's.
#[track_caller]
fn assert_keeps(today: &Value, released: &Value, place: &str) {
    match (today, released) {
        (Value::Object(today), Value::Object(released)) => {
            for (name, value) in released {
                let kept = today.get(name).unwrap_or_else(|| panic!("{place}.{name} is gone"));
                assert_keeps(kept, value, &format!("{place}.{name}"));
            }
        }
        (Value::Array(today), Value::Array(released)) if today.len() == released.len() => {
            today
                .iter()
                .zip(released)
                .for_each(|(kept, value)| assert_keeps(kept, value, &format!("{place}[]")));
        }
        _ => assert_eq!(today, released, "{place}"),
    }
}

/// An event's cursor may be written in another way, so long as the old one works.
fn without_cursors(events: &[Value]) -> Value {
    let strip = |mut event: Value| {
        event.as_object_mut().unwrap().remove("cursor");
        event
    };
    events.iter().cloned().map(strip).collect()
}

fn histories(facts: &Value) -> impl Iterator<Item = (&String, &Vec<Value>)> {
    facts["histories"]
        .as_object()
        .unwrap()
        .iter()
        .map(|(session, events)| (session, events.as_array().unwrap()))
}

async fn history_after(api: &Api, session: &str, cursor: &Value) -> Value {
    api.get(&format!("/sessions/{session}/history?links=true&limit=1000&cursor={}", text(cursor))).await.ok()
}

/// The release's events come first, and each of its cursors gives all that follows it, with no reset.
async fn check_log(admin: &Api, facts: &Value) {
    for (session, released) in histories(facts) {
        let today = admin.history(session).await;
        assert_keeps(
            &without_cursors(&today[..released.len().min(today.len())]),
            &without_cursors(released),
            session,
        );
        for (index, event) in released.iter().enumerate() {
            let page = history_after(admin, session, &event["cursor"]).await;
            assert_eq!(page["reset"], Value::Null, "{session} after {event}");
            // More may have been stored since.
            let (found, expected) = (page["events"].as_array().unwrap(), &today[index + 1..]);
            assert_eq!(without_cursors(&found[..expected.len().min(found.len())]), without_cursors(expected));
        }
    }
}

async fn check_tokens(ann: &Api, facts: &Value) {
    let (chat, browser) = (text(&facts["chat"]), ann.with_token(""));
    assert_eq!(ann.get("/identity").await.ok()["user"], "ann");
    assert_eq!(
        ann.with_token(&text(&facts["revoked_token"])).get("/identity").await.refusal(),
        (401, "unauthorized")
    );
    browser.connect_with(&chat, &format!("ticket={}", text(&facts["ticket"]))).await.unwrap();
    let repeat = ann.request(Method::POST, "/sessions").header("idempotency-key", "chat");
    assert_eq!(Answer::to(repeat.json(&json!({ "client_type": "web" }))).await.ok()["id"], chat);
}

/// A client that was connected to the release resumes, over both transports.
async fn check_resume(ann: &Api, facts: &Value) {
    let (chat, cursor) = (text(&facts["chat"]), text(&facts["hello_cursor"]));
    let mut link = ann.resume(&chat, &cursor).await;
    ann.publish(&chat, json!("after the upgrade")).await;
    for data in facts["messages"].as_array().unwrap().iter().chain([&json!("after the upgrade")]) {
        assert_eq!(link.data().await, *data);
    }
    let request =
        ann.request(Method::GET, &format!("/sessions/{chat}/events")).header("last-event-id", cursor);
    let (mut stream, mut seen) = (request.send().await.unwrap(), String::new());
    while !seen.contains("after the upgrade") {
        seen += &String::from_utf8_lossy(&stream.chunk().await.unwrap().unwrap());
    }
    assert!(seen.contains("first") && !seen.contains("reset"), "{seen}");
}

async fn check_sandboxes(ann: &Api, facts: &Value) {
    for name in ["saved", "frozen"] {
        let counter = Counter { api: ann.clone(), session: text(&facts[name]) };
        assert_eq!(counter.read("note").await, format!("the note of {name}"));
        assert_eq!(counter.read("~/.profile").await, "at home");
        assert_eq!(counter.state().await["restored"], "files");
        let inside = ann.with_token(&text(&counter.get("env/HOLDFAST_TOKEN").await.ok()));
        inside.post(&format!("/sessions/{}/heartbeat", counter.session), json!({})).await.ok();
        counter.ask("pause").await.ok();
    }
    let logs = async |name: &str| {
        ann.with_token(&text(&facts["admin_token"]))
            .get(&format!("/sessions/{}/sandbox/logs", text(&facts[name])))
            .await
    };
    ann.ask(&text(&facts["frozen"]), "resume").await.ok();
    assert_eq!(logs("frozen").await.refusal(), (409, "no_guest"));
    ann.ask(&text(&facts["frozen"]), "restart").await.ok();
    until("its guest", async || logs("frozen").await.status == 200).await;
    let refused =
        ann.post(&format!("/sessions/{}/commands", text(&facts["frozen"])), json!({ "run": "true" })).await;
    assert_eq!(refused.refusal(), (403, "forbidden"), "an upgrade opens nothing");

    let through_ticket = Api::probe(&format!("{}{}files/note", ann.url, text(&facts["proxy_path"]))).await;
    assert_eq!(through_ticket.unwrap().ok(), "the note of saved");
}

pub async fn check_all_is_whole(stored: &Path) {
    let (facts, double) = (read_json(stored.join("facts.json")), Double::start().await);
    let agent = format!("agents.claw = {{ url = '{}', token = '{}' }}", double.url(), double.token());
    let mut stack = restore::start(stored, Log::Kept, &format!("{agent}\ntenants.limits.sessions = 0")).await;
    let admin = stack.admin().with_token(&text(&facts["admin_token"]));
    let ann = admin.with_token(&text(&facts["ann_token"]));

    for (path, released) in facts["answers"].as_object().unwrap() {
        assert_keeps(&admin.get(path).await.ok(), released, path);
    }
    let described = read_json(stack.dir().join("stack.json"));
    for pointer in facts["stack_fields"].as_array().unwrap() {
        assert!(described.pointer(&text(pointer)).is_some(), "stack.json has lost {pointer}");
    }
    check_log(&admin, &facts).await;
    check_tokens(&ann, &facts).await;
    check_resume(&ann, &facts).await;
    check_sandboxes(&ann, &facts).await;
    // Only a new tenant gets the limits of the settings.
    ann.new_session().await;
    assert_eq!(admin.post("/sessions", json!({ "tenant": "new" })).await.refusal(), (429, "quota_exceeded"));

    double.finish("go on");
    ann.task_ends(&ann.submit(&text(&facts["with_task"]), "go on").await, "completed").await;
    assert_eq!(double.prompts(), ["go on"], "a finished task was run again");

    let with_app = text(&facts["with_app"]);
    let mut link = app::dial(&ann, &text(&facts["app_path"]), &with_app, &text(&facts["app_key"])).await;
    app::check_gets_messages(&ann, &with_app, &mut link).await;

    // The first start may have converted something, so the cursors must also outlast the second.
    stack.up.signal(Signal::INT);
    stack.start_again().await;
    check_log(&stack.admin(), &facts).await;
}

pub async fn check_export_imports(stored: &Path) {
    let facts = read_json(stored.join("facts.json"));
    let stack = restore::start(stored, Log::Lost, "").await;
    stdout_of(stack.cli(&["log", "import"]).stdin(File::open(stored.join("log.jsonl")).unwrap()));
    for (session, released) in histories(&facts) {
        let page = history_after(&stack.admin(), session, &released[0]["cursor"]).await;
        assert_eq!(page["reset"]["reason"], "log_replaced");
        assert_keeps(
            &without_cursors(page["events"].as_array().unwrap()),
            &without_cursors(released),
            session,
        );
    }
}

#[tokio::test]
async fn all_that_the_release_stored_is_whole_and_every_cursor_is_good() {
    check_all_is_whole(&release_folder()).await;
}

#[tokio::test]
async fn a_backup_by_the_release_is_restored() {
    check_export_imports(&release_folder()).await;
}
