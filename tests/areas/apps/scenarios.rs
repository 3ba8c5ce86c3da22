//! Starts, reconnects and resurrections, as the user sees them.

use holdfast_tests::{mentra::Phone, until};
use serde_json::json;

use super::{PATIENT, QUICK, Rig, network::Flow};

#[tokio::test]
async fn an_app_starts_once_however_often_it_is_asked_reconnects_in_grace_and_stops() {
    let mut rig = Rig::new(PATIENT).await;
    rig.webhooks.set(Flow::Held);
    let release = async {
        rig.webhooks.has_had(1).await;
        assert_eq!(rig.obstacle().await, "App is starting");
        rig.webhooks.set(Flow::Open);
    };
    assert_eq!(tokio::join!(rig.phone.ask("start"), rig.phone.ask("start"), release), (true, true, ()));
    assert!(rig.phone.ask("start").await);
    assert_eq!(rig.one_instance().await, "1");

    rig.links.set(Flow::Held);
    rig.links.cut();
    let lost = rig.app_is("grace_period").await;
    assert_eq!(
        (&lost["reconnecting"], &lost["subscriptions"]),
        (&json!(true), &json!(["button_press", "audio_chunk"]))
    );
    assert_eq!(rig.obstacle().await, "Connection lost, waiting for reconnection");
    rig.phone
        .until(|frame| {
            frame["userSession"]["reconnectingApps"] != json!([]) && frame["type"] == "app_state_change"
        })
        .await;
    rig.links.set(Flow::Open);
    assert_eq!((rig.one_instance().await.as_str(), rig.webhooks.arrived()), ("1", 1));

    rig.webhooks.set(Flow::Held);
    rig.ask("stop").await;
    assert_eq!(rig.obstacle().await, "App is being stopped");
    rig.webhooks.set(Flow::Open);
    assert!(!rig.phone.ask("stop").await);
    rig.phone.until(|frame| frame["layout"]["text"] == "").await;
    rig.phone.until(|frame| frame["type"] == "app_stopped").await;
    let story = "app.connecting app.running app_start app.grace_period app.running app.stopping app.disconnected app_stop";
    assert_eq!(rig.story("app_stop").await.join(" "), story);
    assert_eq!(rig.echo.said("stop")[0]["reason"], "user_disabled");
    until("the app's link to close", async || rig.links.open() == 0).await;
}

#[tokio::test]
async fn an_app_that_connects_after_every_timeout_is_let_in() {
    let mut rig = Rig::new("apps.webhook_timeout = '200ms'\napps.connection_timeout = '400ms'").await;
    rig.webhooks.set(Flow::Held);
    assert!(!rig.phone.ask("start").await);
    assert_eq!(rig.app().await["reason"], "connection_timeout");
    rig.webhooks.set(Flow::Open);
    assert_eq!(rig.one_instance().await, "1");
    let story = "app.connecting app.disconnected app.running app_start app_late_connection";
    assert_eq!(rig.story("app_late_connection").await.join(" "), story);
}

#[tokio::test]
async fn an_app_whose_server_is_killed_runs_again_when_the_server_is_back() {
    let mut rig = Rig::running(QUICK).await;
    rig.echo.kill().await;
    let waiting = rig.app_where("a failed try", |app| app["retry_at"].is_string()).await;
    assert_eq!((&waiting["reason"], &waiting["subscriptions"]), (&json!("webhook_unreachable"), &json!([])));
    assert_eq!(rig.obstacle().await, "App is restarting");
    rig.phone.until(|frame| frame["isMicrophoneEnabled"] == false).await;

    rig.echo.start_again().await;
    assert_eq!(rig.one_instance().await, "1");
    assert!(rig.story("app_resurrection_success").await.contains(&"app_resurrection_failed".into()));
    let history = rig.phone.api.history(&rig.phone.session).await;
    let success = history.iter().find(|event| event["kind"] == "app_resurrection_success").unwrap();
    assert!(success["data"]["duration_ms"].as_u64().unwrap() >= 300);
    let metrics = holdfast_tests::Api::probe(&format!("{}/metrics", rig.stack.info.workers["app-lifecycle"]))
        .await
        .unwrap();
    assert!(
        metrics
            .body
            .as_str()
            .unwrap()
            .contains(r#"holdfast_app_resurrection_failed_total{reason="webhook_unreachable"}"#)
    );
}

#[tokio::test]
async fn a_resurrection_that_keeps_failing_ends_in_disconnected_and_a_crash_loop_is_capped() {
    let settings = "apps.grace = '50ms'
                    apps.restart_delay = '1ms'
                    apps.retry_after = ['50ms', '50ms', '50ms']
                    apps.max_resurrections = 1";
    let mut rig = Rig::running(settings).await;
    rig.echo.kill().await;
    rig.phone.until(|frame| frame["type"] == "app_stopped").await;
    until("four failures", async || {
        rig.story("app.disconnected").await.iter().filter(|kind| *kind == "app_resurrection_failed").count()
            == 4
    })
    .await;
    assert_eq!(rig.obstacle().await, "App is not running");

    rig.echo.start_again().await;
    assert!(rig.phone.ask("start").await);
    rig.works().await;
    // The SDK must not get back in by itself.
    rig.links.set(Flow::Refused);
    rig.webhooks.set(Flow::Held);
    rig.links.cut();
    rig.app_is("resurrecting").await;
    let (instance, ack) = rig.dial(rig.init()).await;
    assert_eq!(ack["type"], "tpa_connection_ack");
    drop(instance);
    assert_eq!(rig.app_is("disconnected").await["reason"], "crash_loop");
}

#[tokio::test]
async fn apps_sleep_while_their_user_is_away_and_start_again_when_they_return() {
    let Rig { phone, echo, stack: _stack, links: _links, webhooks: _webhooks, _port } =
        Rig::running("heartbeat.session_grace = '300ms'").await;
    let (api, session) = (phone.api.clone(), phone.session.clone());
    let _watcher = api.connect_with(&session, "passive=true").await.unwrap();
    phone.socket.close(1000).await;
    let stops = echo.says("stop", 1).await;
    assert_eq!(stops[0]["reason"], "User session ended");
    assert_eq!(api.get(&format!("/sessions/{session}/apps")).await.ok()[0]["status"], "dormant");

    let mut phone = Phone::connect(&api).await;
    phone.until(|frame| frame["isMicrophoneEnabled"] == true).await;
    assert_eq!(phone.press("main").await, "ann@example.com pressed main on instance 2");
    assert_eq!(echo.said("stop").len(), 1);
}
