//! Someone whose app crashes now and then. They start it once, and expect it to come back by itself.

use std::{sync::Arc, time::Duration};

use holdfast_client::{
    LinkOptions,
    protocol::{SessionId, app::AppStatus},
};
use reqwest::Method;
use serde_json::json;
use tokio::time::sleep;

use super::{
    User,
    app_server::{AppServer, PACKAGE},
};
use crate::history::Fact;

const MESSAGES_PER_START: usize = 100;

pub async fn run(user: User, server: Arc<AppServer>) -> anyhow::Result<()> {
    let (session, package) = (user.new_session(json!({})).await?, PACKAGE.parse()?);
    let name = user.client.session(session).await?.user.to_string();
    let mut link = user.client.link(session, LinkOptions::default());
    let work = async {
        let mut sent = 0;
        loop {
            // A start on request is tried once, and may fail.
            while user.client.start_app(session, &package).await?.status != AppStatus::Running {
                sleep(Duration::from_millis(500)).await;
            }
            for _ in (0..MESSAGES_PER_START).take_while(|_| user.goes_on()) {
                send(&user, session, &mut sent).await;
                if user.pick(0..15) == 0 {
                    server.crash(&name);
                }
                user.pause(200..1000).await;
            }
            if !user.goes_on() {
                break;
            }
            user.client.stop_app(session, &package).await?;
        }

        let (before, links) = (sent, || server.open_links().iter().filter(|of| **of == name).count());
        while server.newest_heard(&name) <= Some(before) || links() != 1 {
            send(&user, session, &mut sent).await;
            sleep(Duration::from_millis(300)).await;
        }
        user.history.record(Fact::AppAtRest { user: name.clone() });
        anyhow::Ok(())
    };
    tokio::select! {
        done = work => done?,
        () = async { while let Ok(Some(_)) = link.next().await {} } => anyhow::bail!("the user's link ended"),
    }
    link.close().await;
    Ok(user.client.delete_session(session).await?)
}

/// Live traffic, so it is sent once and may be lost.
async fn send(user: &User, session: SessionId, sent: &mut u64) {
    *sent += 1;
    let request =
        user.any_gateway().request(Method::POST, &format!("/sessions/{session}/apps/{PACKAGE}/messages"));
    let _ = request.json(&json!({ "data": sent })).timeout(Duration::from_secs(3)).send().await;
}
