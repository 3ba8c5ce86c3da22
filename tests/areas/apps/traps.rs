//! Four ways in which the real SDK can end up dead, doubled or stopped by mistake.

use holdfast_tests::{Api, until};
use serde_json::json;

use super::{ANN, PACKAGE, PATIENT, Rig, network::Flow};

/// With the default timings, under which the SDK's error comes just after the webhook has timed out.
#[tokio::test]
async fn an_instance_whose_start_failed_is_turned_away_and_another_is_started() {
    let mut rig = Rig::new("apps.connection_timeout = '30s'").await;
    rig.links.set(Flow::Held);
    rig.ask("start").await;
    assert_eq!(rig.app_is("disconnected").await["reason"], "webhook_refused");
    rig.links.set(Flow::Open);
    assert_eq!((rig.one_instance().await.as_str(), rig.webhooks.arrived()), ("1", 2));

    let (mut leftover, refusal) = rig.dial(rig.init()).await;
    assert_eq!((&refusal["code"], leftover.closed().await), (&json!("APP_NOT_STARTED"), 1008));
    assert_eq!(rig.one_instance().await, "1");
}

/// As a webhook that was long delayed would.
async fn request_session(rig: &Rig) {
    let socket = format!("{}/app-ws", rig.links.url.replace("http", "ws"));
    let body = json!({ "type": "session_request", "sessionId": format!("{ANN}-{PACKAGE}"), "userId": ANN, "augmentOSWebsocketUrl": socket });
    let answer =
        Api::http().post(format!("http://127.0.0.1:{}/webhook", rig.echo.port)).json(&body).send().await;
    assert_eq!(answer.unwrap().status(), 200);
}

#[tokio::test]
async fn the_release_and_close_of_a_replaced_instance_leave_its_successor_running() {
    let mut rig = Rig::running(PATIENT).await;
    for instance in ["2", "3"] {
        request_session(&rig).await;
        assert_eq!(rig.one_instance().await, instance);
    }
    assert!(rig.echo.said("stop").is_empty());
}

#[tokio::test]
async fn of_two_overlapping_instances_one_is_closed_without_ending_the_other() {
    let mut rig = Rig::new(PATIENT).await;
    rig.links.set(Flow::Held);
    rig.ask("start").await;
    tokio::join!(request_session(&rig), async {
        rig.links.has_had(2).await;
        rig.links.set(Flow::Open);
    });
    rig.one_instance().await;
    assert!(rig.echo.said("stop").is_empty());
}

#[tokio::test]
async fn a_start_waits_for_a_slow_stop() {
    let mut rig = Rig::running(&format!("{PATIENT}\napps.webhook_timeout = '1m'")).await;
    rig.webhooks.set(Flow::Held);
    rig.ask("stop").await;
    rig.webhooks.has_had(2).await;
    rig.phone.socket.send(json!({ "type": "start_app", "packageName": PACKAGE })).await;
    rig.phone.socket.send(json!({ "type": "ping" })).await;
    rig.phone.until(|frame| frame["type"] == "pong").await;
    assert_eq!((&rig.app().await["status"], rig.webhooks.arrived()), (&json!("stopping"), 2));

    rig.webhooks.set(Flow::Open);
    until("the second instance", async || rig.echo.said("session").len() == 2).await;
    assert_eq!((rig.one_instance().await.as_str(), rig.echo.said("stop").len()), ("2", 1));
}

#[tokio::test]
async fn an_app_that_releases_its_session_is_left_dormant() {
    let rig = Rig::running(super::QUICK).await;
    let (mut link, _) = rig.dial(rig.init()).await;
    link.send(json!({ "type": "ownership_release", "reason": "switching_clouds" })).await;
    link.close(1000).await;
    assert_eq!(rig.app_is("dormant").await["reason"], "ownership_released");
}
