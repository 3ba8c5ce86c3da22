//! An app in the MentraOS dialect. Unlike the SDK it never ends an old instance by itself: Holdfast must.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use anyhow::Context;
use axum::{Json, Router, extract::State, routing::post};
use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_tungstenite::{connect_async, tungstenite::Message};
use tokio_util::sync::CancellationToken;

use super::User;
use crate::history::Fact;

pub const PACKAGE: &str = "com.example.campaign";
const DIALS: usize = 3;
/// The codes after which the SDK does not reconnect.
const FINAL_CODES: [u16; 3] = [1000, 1008, 4000];

pub struct AppServer {
    admin: User,
    key: String,
    last_link: AtomicU64,
    /// By number: the link's user, and what makes its instance crash.
    links: Mutex<HashMap<u64, (String, CancellationToken)>>,
    /// The newest message from each user.
    heard: Mutex<HashMap<String, u64>>,
}

impl AppServer {
    pub async fn start(admin: &User) -> anyhow::Result<Arc<Self>> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let request =
            json!({ "package_name": PACKAGE, "public_url": format!("http://{}", listener.local_addr()?) });
        let key =
            admin.client.register_app(&serde_json::from_value(request)?).await?.api_key.context("no key")?;
        let (last_link, links, heard) = Default::default();
        let server = Arc::new(Self { admin: admin.clone(), key, last_link, links, heard });
        let webhook = async |State(server): State<Arc<Self>>, Json(order): Json<Value>| {
            if order["type"] == "session_request" {
                tokio::spawn(server.instance(order));
            }
        };
        let routes = Router::new().route("/webhook", post(webhook)).with_state(server.clone());
        tokio::spawn(axum::serve(listener, routes).into_future());
        Ok(server)
    }

    /// The user of each.
    pub fn open_links(&self) -> Vec<String> {
        self.links.lock().values().map(|(user, _)| user.clone()).collect()
    }

    pub fn crash(&self, user: &str) {
        self.links.lock().values().filter(|(of, _)| of == user).for_each(|(_, crash)| crash.cancel());
    }

    pub fn newest_heard(&self, user: &str) -> Option<u64> {
        self.heard.lock().get(user).copied()
    }

    async fn instance(self: Arc<Self>, order: Value) {
        let crash = CancellationToken::new();
        for _ in 0..DIALS {
            let mut link = None;
            let ended = crash.run_until_cancelled(self.converse(&order, &crash, &mut link)).await;
            link.and_then(|link| self.links.lock().remove(&link));
            if ended.is_none_or(|code| code.is_some_and(|code| FINAL_CODES.contains(&code))) {
                return;
            }
            tokio::time::sleep(Duration::from_millis(300)).await;
        }
    }

    /// Returns the close code, if there was one.
    async fn converse(
        &self,
        order: &Value,
        crash: &CancellationToken,
        link: &mut Option<u64>,
    ) -> Option<u16> {
        let (user, history) = (order["userId"].as_str()?, &self.admin.history);
        // As a load balancer would.
        let url =
            order["websocketUrl"].as_str()?.replace(":7700", &format!(":{}", 7700 + self.admin.pick(0..2)));
        let (mut socket, _) = connect_async(url).await.ok()?;
        let init = json!({
            "type": "tpa_connection_init", "sessionId": order["sessionId"], "packageName": PACKAGE, "apiKey": self.key,
        });
        socket.send(Message::text(init.to_string())).await.ok()?;
        loop {
            let frame: Value = match socket.next().await?.ok()? {
                Message::Text(text) => serde_json::from_str(&text).ok()?,
                Message::Close(frame) => return Some(frame?.code.into()),
                _ => continue,
            };
            if frame["type"] == "tpa_connection_ack" {
                let number = *link.insert(self.last_link.fetch_add(1, Ordering::Relaxed));
                self.links.lock().insert(number, (user.into(), crash.clone()));
                history.record(Fact::AppLinked { user: user.into(), link: number });
            } else if let (Some(link), Some(message)) = (*link, frame["payload"].as_u64()) {
                history.record(Fact::AppHeard { user: user.into(), link, message });
                self.heard.lock().insert(user.into(), message);
            }
        }
    }
}
