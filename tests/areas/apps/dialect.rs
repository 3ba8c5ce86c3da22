//! What phones and apps send, well formed and not.

use aws_lc_rs::digest::{SHA256, digest};
use holdfast_tests::{
    Socket,
    mentra::{Phone, register},
    text,
};
use reqwest::Method;
use serde_json::json;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use super::{ANN, PACKAGE, PATIENT, Rig};

#[tokio::test]
async fn presses_displays_and_audio_cross_gateways_for_any_user_id() {
    let mut rig = Rig::running(PATIENT).await;
    let microphone = rig.phone.until(|frame| frame["type"] == "microphone_state_change").await;
    assert_eq!(microphone["requiredData"], json!(["pcm"]));
    let chunks = Vec::from_iter((1..=50usize).map(|n| Vec::from_iter((0..n * 640).map(|at| (at * n) as u8))));
    for chunk in &chunks {
        rig.phone.send_audio(chunk.clone()).await;
    }
    let heard =
        Vec::from_iter(rig.echo.says("audio", chunks.len()).await.iter().map(|line| text(&line["sha256"])));
    assert_eq!(heard, Vec::from_iter(chunks.iter().map(|chunk| hex::encode(digest(&SHA256, chunk)))));

    let users = ["Mary-Jane.O+glasses@Ex-ample.co.uk", "a-com.example.echo-app", "Zoë *.>@example.com"];
    for (instance, user) in (2..).zip(users) {
        let mut phone = Phone::connect(&rig.stack.user(user).await.via(1)).await;
        assert!(phone.ask("start").await);
        phone.until(|frame| frame["isMicrophoneEnabled"] == true).await;
        let user = user.to_lowercase();
        assert_eq!(phone.press("b").await, format!("{user} pressed b on instance {instance}"));
        assert_eq!(rig.echo.said("session")[instance - 1]["sessionId"], format!("{user}-{PACKAGE}"));
    }
    let mut namesake =
        Phone::connect(&rig.stack.caller(json!({ "user": ANN, "tenant": "other" })).await).await;
    assert!(namesake.ask("start").await);
    namesake.until(|frame| frame["isMicrophoneEnabled"] == true).await;
    assert_eq!(namesake.press("b").await, format!("{ANN} pressed b on instance 5"));
    assert_eq!(rig.phone.press("b").await, format!("{ANN} pressed b on instance 1"));
}

#[tokio::test]
async fn bad_handshakes_get_the_dialects_refusals_and_the_running_instance_is_untouched() {
    let mut rig = Rig::running(PATIENT).await;
    let other_key = register(&rig.stack, "other", "http://127.0.0.1:1").await;
    let _bob = Phone::connect(&rig.stack.user("bob").await).await;
    let link = rig.app().await["link"].clone();
    let with = |changes: serde_json::Value| {
        let mut init = rig.init();
        init.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        init.to_string()
    };
    let refused = [
        (with(json!({ "apiKey": "wrong" })), "INVALID_API_KEY"),
        (with(json!({ "apiKey": other_key })), "INVALID_API_KEY"),
        (with(json!({ "packageName": "../x" })), "INVALID_API_KEY"),
        (with(json!({ "sessionId": format!("bob-{PACKAGE}") })), "APP_NOT_STARTED"),
        (with(json!({ "sessionId": format!("nobody-{PACKAGE}") })), "SESSION_NOT_FOUND"),
        (with(json!({ "sessionId": "\0" })), "SESSION_NOT_FOUND"),
        (with(json!({ "sessionId": rig.phone.session })), "SESSION_NOT_FOUND"),
        (with(json!({ "packageName": "other", "apiKey": other_key })), "SESSION_NOT_FOUND"),
        (with(json!({ "type": "display_event" })), "MALFORMED_MESSAGE"),
        ("{not json".into(), "MALFORMED_MESSAGE"),
    ];
    for (init, code) in refused {
        let (mut socket, answer) = rig.dial(&init).await;
        assert_eq!(
            (&answer["type"], &answer["code"]),
            (&json!("tpa_connection_error"), &json!(code)),
            "{init}"
        );
        assert_eq!(socket.closed().await, 1008);
    }
    rig.phone.socket.send(json!("not an object")).await;
    rig.phone.until(|frame| frame["type"] == "connection_error").await;
    assert_eq!((rig.one_instance().await.as_str(), &rig.app().await["link"]), ("1", &link));
}

/// SDK 3 runs only on Bun, so its frames are written out here.
#[tokio::test]
async fn sdk_3_connects_by_headers_and_reconnects_and_subscriptions_apply_in_order() {
    let mut rig = Rig::running(PATIENT).await;
    let dial = async |rig: &Rig, first: serde_json::Value| {
        let address = rig.stack.info.url.trim_start_matches("http://");
        let mut request = format!("ws://{address}/app-ws").into_client_request().unwrap();
        let session = format!("{ANN}-{PACKAGE}");
        for (name, value) in
            [("x-session-id", &*session), ("x-package-name", PACKAGE), ("x-api-key", &rig.echo.key)]
        {
            request.headers_mut().insert(name, value.parse().unwrap());
        }
        let stream = tokio::net::TcpStream::connect(address).await.unwrap();
        let raw = tokio_tungstenite::client_async(request, stream).await.unwrap().0;
        let mut socket = Socket { raw, link: String::new(), cursor: String::new() };
        let answer = socket.ask(first).await;
        (socket, answer)
    };
    let (mut app, ack) = dial(&rig, json!({ "type": "tpa_connection_init", "sdkVersion": "3.0.0" })).await;
    assert_eq!(ack["sessionId"], format!("{ANN}-{PACKAGE}"));
    for number in 0..20 {
        app.send(json!({ "type": "subscription_update", "subscriptions": [number.to_string()] })).await;
    }
    let last = json!(["touch_event:tap", { "stream": "location_stream", "rate": "high" }]);
    app.send(json!({ "type": "subscription_update", "subscriptions": last })).await;
    assert_eq!(app.ask("{not json").await["code"], "MALFORMED_MESSAGE");
    assert_eq!(app.ask(json!({ "type": "ping" })).await["type"], "pong");
    drop(app);

    let reconnect = json!({ "type": "reconnect", "sessionId": ack["sessionId"] });
    let (mut app, ack) = dial(&rig, reconnect.clone()).await;
    assert_eq!(ack["type"], "reconnect_ack");
    rig.phone.send_audio(vec![1]).await;
    for frame in [
        json!({ "type": "button_press" }),
        json!({ "type": "touch_event", "gesture_name": "swipe" }),
        json!({ "type": "touch_event", "gesture_name": "tap" }),
        json!({ "type": "location_update", "lat": 1 }),
    ] {
        rig.phone.socket.send(frame).await;
    }
    assert_eq!(app.frame().await["streamType"], "touch_event:tap");
    assert_eq!(app.frame().await["data"]["lat"], 1);

    assert!(!rig.phone.ask("stop").await);
    assert_eq!((&app.frame().await["type"], app.closed().await), (&json!("app_stopped"), 4000));
    assert_eq!(dial(&rig, reconnect).await.1["code"], "NOT_RUNNING");
}

#[tokio::test]
async fn a_phone_lists_apps_is_refused_in_its_own_words_and_gives_way_to_a_newer_one() {
    let mut rig = Rig::running(PATIENT).await;
    assert_eq!(rig.phone.call(Method::GET, "/api/client/apps").await.ok()["data"][0]["running"], true);
    assert_eq!(rig.phone.call(Method::GET, "/api/apps").await.ok()["data"][0]["is_running"], true);
    let unknown = rig.phone.call(Method::POST, "/api/apps/unknown/start").await;
    assert_eq!(
        (unknown.status, unknown.body),
        (404, json!({ "success": false, "message": "App not found" }))
    );

    let ann = std::mem::replace(&mut rig.phone.api, rig.stack.user("never connected").await);
    let early = rig.phone.call(Method::POST, &format!("/apps/{PACKAGE}/start")).await;
    assert_eq!((early.status, &early.body["error"]), (503, &json!("NO_ACTIVE_SESSION")));
    let stranger = Socket::bare(&ann.with_token("garbage"), "/glasses-ws").await.unwrap_err();
    assert_eq!((stranger.status, &stranger.body["type"]), (401, &json!("connection_error")));

    let path = format!("/glasses-ws?livekit=true&token={}", ann.token);
    let mut newer = Socket::bare(&ann.via(0).with_token(""), &path).await.unwrap();
    assert_eq!(newer.frame().await["userSession"]["activeAppSessions"], json!([PACKAGE]));
    assert_eq!(newer.frame().await["isMicrophoneEnabled"], true);
    assert_eq!(rig.phone.socket.closed().await, 4003);
    assert_eq!(newer.ask(json!({ "type": "connection_init" })).await["type"], "connection_ack");
}
