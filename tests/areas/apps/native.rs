//! The registry, the native routes and `holdfast apps`.

use aws_lc_rs::digest::{SHA256, digest};
use holdfast_tests::{Answer, Stack, free_port, mentra::Echo, text};
use reqwest::Method;
use serde_json::json;

use super::{PACKAGE, PATIENT, Rig};

#[tokio::test]
async fn an_ordinary_session_runs_an_app_with_an_imported_key_from_the_command_line() {
    let (stack, (_reserved, port)) = (Stack::start(1, PATIENT).await, free_port());
    let cli = |args: &[&str]| {
        let output = stack.cli(&["apps"]).args(args).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    let hash = hex::encode(digest(&SHA256, b"an old key"));
    assert_eq!(cli(&["register", PACKAGE, &format!("http://localhost:{port}/"), "--key-hash", &hash]), "");
    assert!(cli(&[]).contains(PACKAGE));
    let echo = Echo::start(&stack.scratch(""), port, "an old key".into(), &[]).await;
    let ann = stack.user("Ann").await;
    let session = ann.new_session().await;
    let mut link = ann.connect(&session).await;

    assert!(cli(&["start", &session, PACKAGE]).contains("running"));
    while link.frame().await["data"]["subscriptions"][1].is_null() {}
    cli(&["send", &session, PACKAGE, r#"{"buttonId":"x","pressType":"short"}"#, "--stream", "button_press"]);
    let display = link.answer().await;
    assert_eq!((&display["type"], &display["package_name"]), (&json!("app"), &json!(PACKAGE)));
    assert_eq!(display["data"]["layout"]["text"], "Ann pressed x on instance 1");
    cli(&["send", &session, PACKAGE, "hello"]);
    assert_eq!(echo.says("message", 1).await[0]["payload"], "hello");
    let unwanted = ann
        .post(&format!("/sessions/{session}/apps/{PACKAGE}/messages"), json!({ "stream": "VAD", "data": 1 }))
        .await;
    assert_eq!(unwanted.refusal(), (409, "not_subscribed"));

    ann.delete(&format!("/sessions/{session}")).await.ok();
    echo.says("stop", 1).await;
    holdfast_tests::until("the stop", async || {
        stack.admin().kinds(&session).await.contains(&"app_stop".into())
    })
    .await;
}

#[tokio::test]
async fn keys_are_shown_once_stored_hashed_and_rotated_and_removal_stops_the_app() {
    let mut rig = Rig::running(PATIENT).await;
    let admin = rig.stack.admin();
    let once = async |path: &str, body| {
        text(
            &Answer::to(admin.request(Method::POST, path).header("idempotency-key", "k").json(&body))
                .await
                .ok()["api_key"],
        )
    };
    let other = json!({ "package_name": "other", "public_url": "https://app.invalid" });
    assert_eq!(once("/apps", other.clone()).await, once("/apps", other.clone()).await);
    assert_eq!(admin.post("/apps", other).await.refusal(), (409, "already_registered"));
    for bad in [
        json!({ "package_name": "..", "public_url": "https://app.invalid" }),
        json!({ "package_name": "a", "public_url": "app.invalid" }),
        json!({ "package_name": "a", "public_url": "https://ann:secret@app.invalid" }),
        json!({ "package_name": "a", "public_url": "https://app.invalid", "api_key_hash": "abc" }),
    ] {
        assert_eq!(admin.post("/apps", bad).await.refusal(), (400, "invalid_request"));
    }

    let rotate = format!("/apps/{PACKAGE}/key");
    let key = once(&rotate, json!({})).await;
    assert_eq!(once(&rotate, json!({})).await, key);
    assert_eq!(rig.dial(rig.init()).await.1["code"], "INVALID_API_KEY");
    assert_eq!(rig.one_instance().await, "1");
    let rows = "SELECT (SELECT json_agg(r) FROM app_registrations r)::text || (SELECT json_agg(k) FROM idempotency_keys k)::text";
    let stored: String = sqlx::query_scalar(rows).fetch_one(&rig.stack.postgres().await).await.unwrap();
    assert!(!stored.contains(&key) && stored.contains(&hex::encode(digest(&SHA256, key.as_bytes()))));
    assert!(!admin.get("/apps").await.ok().to_string().contains("key"));

    admin.delete(&format!("/apps/{PACKAGE}")).await.ok();
    assert_eq!(rig.app_is("disconnected").await["reason"], "unregistered");
    rig.echo.says("stop", 1).await;
    assert_eq!(admin.delete(&format!("/apps/{PACKAGE}")).await.refusal(), (404, "not_found"));
}
