//! An app's server, played frame by frame, so that it reconnects only when a test says so.

use axum::{Json, Router};
use holdfast_tests::{
    Api, Socket, Stack,
    mentra::{PACKAGE, register},
    text, within,
};
use serde_json::{Value, json};
use tokio::sync::mpsc;

pub struct AppServer {
    pub key: String,
    webhooks: mpsc::UnboundedReceiver<Value>,
}

impl AppServer {
    pub async fn register(stack: &Stack) -> Self {
        let (sender, webhooks) = mpsc::unbounded_channel();
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let accept = async move |Json(webhook): Json<Value>| drop(sender.send(webhook));
        tokio::spawn(axum::serve(listener, Router::new().fallback(accept)).into_future());
        Self { key: register(stack, PACKAGE, &url).await, webhooks }
    }

    /// Starts the app in a session, and returns its link and the path that the webhook named for it.
    pub async fn start(&mut self, api: &Api, session: &str) -> (Socket, String) {
        let answer_webhook = async {
            let webhook = loop {
                let webhook = within("a webhook", self.webhooks.recv()).await.unwrap();
                if webhook["type"] == "session_request" && webhook["sessionId"] == session {
                    break webhook;
                }
            };
            let path = text(&webhook["websocketUrl"]).parse::<reqwest::Url>().unwrap().path().to_owned();
            (dial(api, &path, session, &self.key).await, path)
        };
        let route = format!("/sessions/{session}/apps/{PACKAGE}/start");
        let (started, link) = tokio::join!(api.post(&route, json!({})), answer_webhook);
        assert_eq!(started.ok()["status"], "running");
        link
    }
}

pub async fn dial(api: &Api, path: &str, session: &str, key: &str) -> Socket {
    let mut link = Socket::bare(&api.with_token(""), path).await.unwrap();
    let init =
        json!({ "type": "tpa_connection_init", "sessionId": session, "packageName": PACKAGE, "apiKey": key });
    let ack = link.ask(init).await;
    assert_eq!(ack["type"], "tpa_connection_ack", "{ack}");
    link
}

pub async fn check_gets_messages(api: &Api, session: &str, link: &mut Socket) {
    api.post(&format!("/sessions/{session}/apps/{PACKAGE}/messages"), json!({ "data": "hello" })).await.ok();
    assert_eq!(link.frame().await["payload"], "hello");
}
