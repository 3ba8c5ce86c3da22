//! A session with three writers and three readers: two WebSocket links, plain HTTP, and SSE.

use std::time::Duration;

use anyhow::{Context, bail};
use futures_util::future::try_join_all;
use holdfast_client::{
    Link, LinkOptions, Update, Writer,
    protocol::{Cursor, SessionId, api::Start},
};
use reqwest::Method;
use serde_json::{Value, json};

use super::User;
use crate::history::Fact;

/// Published once the writers are done. A reader that has it should have everything.
const LAST: &str = "last-0";

pub async fn run(user: User) -> anyhow::Result<()> {
    let session = user.new_session(json!({})).await?;
    let options = LinkOptions { start: Start::Oldest, ..LinkOptions::default() };
    let (a, b) = (user.client_from(0)?.link(session, options), user.client_from(1)?.link(session, options));
    let (writer_a, writer_b) = (a.writer(), b.writer());
    let write = async {
        let (a, b) = (write_link(&user, session, "a", writer_a), write_link(&user, session, "b", writer_b));
        tokio::try_join!(a, b, write_http(&user, session))?;
        acked(&user, session, LAST, user.client.publish(session, &0, Some(LAST.parse()?)).await?);
        anyhow::Ok(())
    };
    let (a, b) = (read_link(&user, session, "a", a), read_link(&user, session, "b", b));
    let ((), a, b, ()) = tokio::try_join!(write, a, b, read_sse(&user, session))?;
    tokio::join!(a.close(), b.close());
    Ok(user.client.delete_session(session).await?)
}

fn acked(user: &User, session: SessionId, id: &str, cursor: Cursor) {
    user.history.record(Fact::Acked {
        session: session.to_string(),
        id: id.into(),
        cursor: cursor.to_string(),
    });
}

/// In bursts that do not wait for their acks, so that a fault finds several on the way.
async fn write_link(user: &User, session: SessionId, name: &str, writer: Writer) -> anyhow::Result<()> {
    let mut number = 0;
    while user.goes_on() {
        let mut receipts = Vec::new();
        for _ in 0..user.pick(1..8) {
            number += 1;
            let id = format!("{name}-{number}");
            let receipt = writer.submit(id.parse()?, &number).await?;
            receipts.push(async move { receipt.await.map(|cursor| acked(user, session, &id, cursor)) });
        }
        try_join_all(receipts).await?;
        user.pause(100..1500).await;
    }
    Ok(())
}

/// Some are sent twice, as by a program that lost the answer.
async fn write_http(user: &User, session: SessionId) -> anyhow::Result<()> {
    for number in (1..).take_while(|_| user.goes_on()) {
        let id = format!("http-{number}");
        for _ in 0..if number % 4 == 1 { 2 } else { 1 } {
            acked(user, session, &id, user.client.publish(session, &number, Some(id.parse()?)).await?);
        }
        user.pause(100..1000).await;
    }
    Ok(())
}

/// Records an event, or a reset if there is no `id`. True at the last.
fn saw(user: &User, session: SessionId, reader: &str, id: Option<&str>) -> bool {
    let (session, reader) = (session.to_string(), reader.to_owned());
    user.history.record(match id {
        Some(id) => Fact::Read { session, reader, id: id.into() },
        None => Fact::Reset { session, reader },
    });
    id == Some(LAST)
}

async fn read_link(user: &User, session: SessionId, name: &str, mut link: Link) -> anyhow::Result<Link> {
    loop {
        let is_done = match link.next().await?.context("the session ended")? {
            Update::Event(event) => saw(user, session, name, Some(event.id.as_str())),
            Update::Reset(_) => saw(user, session, name, None),
            _ => false,
        };
        if is_done {
            return Ok(link);
        }
    }
}

/// As a browser does it, with none of Holdfast's code. It also leaves now and then, so that it has much to resume.
async fn read_sse(user: &User, session: SessionId) -> anyhow::Result<()> {
    let mut cursor = "oldest".to_owned();
    loop {
        let request = user.any_gateway().request(Method::GET, &format!("/sessions/{session}/events"));
        let stay = Duration::from_millis(user.pick(2000..10_000));
        match request.header("last-event-id", &cursor).timeout(stay).send().await {
            Ok(mut response) if response.status() == 200 => {
                let mut unread = String::new();
                while let Ok(Some(chunk)) = response.chunk().await {
                    unread += str::from_utf8(&chunk)?;
                    while let Some(end) = unread.find("\n\n") {
                        let block: String = unread.drain(..end + 2).collect();
                        let field =
                            |name| block.lines().find_map(|line| Some(line.strip_prefix(name)?.trim()));
                        cursor = field("id:").map_or(cursor, String::from);
                        let frame: Value = serde_json::from_str(field("data:").unwrap_or("{}"))?;
                        if matches!(frame["type"].as_str(), Some("event" | "reset"))
                            && saw(user, session, "sse", frame["id"].as_str())
                        {
                            return Ok(());
                        }
                    }
                }
            }
            Ok(refused) if refused.status() != 503 => bail!("SSE: {}", refused.text().await?),
            Ok(_) | Err(_) => {}
        }
        user.pause(0..3000).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
