//! What is not text, from a phone, an app or the command line.

use std::fs;

use futures_util::SinkExt;
use holdfast_tests::{Answer, Api, text};
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;

use super::{PACKAGE, PATIENT, Rig};

#[tokio::test]
async fn apps_send_reads_a_dash_from_standard_input() {
    let rig = Rig::running(PATIENT).await;
    fs::write(rig.stack.scratch("message"), b"caf\xe9\n").unwrap();
    let mut send = rig.stack.cli(&["apps", "send", &rig.phone.session, PACKAGE, "-"]);
    assert!(send.stdin(fs::File::open(rig.stack.scratch("message")).unwrap()).status().unwrap().success());
    assert_eq!(rig.echo.says("message", 1).await[0]["payload"], "caf\u{fffd}");
}

#[tokio::test]
async fn half_a_pair_from_a_phone_or_an_app_arrives_as_a_replacement_character() {
    let mut rig = Rig::running(PATIENT).await;
    rig.echo.kill().await;
    let init = rig.init().to_string().replacen('{', r#"{"\ud83d":1,"#, 1);
    let (mut app, ack) = rig.dial(init).await;
    assert_eq!(ack["type"], "tpa_connection_ack");
    let frames = [
        r#"{"type":"subscription_update","subscriptions":["touch_event","phone_notification","\ud83d"]}"#,
        r#"{"type":"display_event","layout":{"text":"cut \ud83d"}}"#,
    ];
    for frame in frames {
        app.raw.send(Message::text(frame)).await.unwrap();
    }
    let display =
        rig.phone.until(|frame| frame["layout"]["text"].as_str().is_some_and(|it| !it.is_empty())).await;
    assert_eq!(text(&display["layout"]["text"]), "cut \u{fffd}");
    assert_eq!(rig.app().await["subscriptions"][2], "\u{fffd}");

    let touch = r#"{"type":"touch_event","gesture_name":"\ude00"}"#;
    rig.phone.socket.raw.send(Message::text(touch)).await.unwrap();
    assert_eq!(app.frame().await["data"]["gesture_name"], "\u{fffd}");
    let Api { url, token, .. } = &rig.phone.api;
    let notify = Api::http().post(format!("{url}/api/client/notifications")).bearer_auth(token);
    Answer::to(notify.body(&b"{\"title\":\"\\ud83d \xff\"}"[..])).await.ok();
    assert_eq!(app.frame().await["data"], json!({ "title": "\u{fffd} \u{fffd}" }));
}
