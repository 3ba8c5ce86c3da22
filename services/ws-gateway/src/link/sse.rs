//! A link over server-sent events: the same frames, one way, and no live traffic.

use std::{convert::Infallible, fmt::Write, sync::Arc};

use axum::{
    Extension,
    body::Body,
    http::header,
    response::{IntoResponse, Response},
};
use holdfast_machines::disconnect::Ending;
use holdfast_protocol::{Cursor, close_code, frame::ServerFrame, to_json};
use holdfast_service::http::LongLived;
use tokio::sync::oneshot;

use super::open::OpenLink;
use crate::{
    Gateway,
    hub::{Link, Outgoing},
    sessions::Admission,
};

const CHUNK: usize = 16 << 10;

/// `resume_key` goes into each `id:`, after the cursor.
pub fn accept(gateway: Arc<Gateway>, admission: Admission, resume_key: Option<String>) -> Response {
    let id_suffix = resume_key.map(|key| format!(".{key}")).unwrap_or_default();
    let mut open = OpenLink::new(gateway.clone(), admission);
    // Dropped with the response body, which is the only news of the client that we get.
    let (body_alive, body_dropped) = oneshot::channel::<Infallible>();
    let state = (open.link.clone(), id_suffix, body_alive);
    let chunks = futures_util::stream::unfold(state, |(link, id_suffix, alive)| async {
        Some((Ok::<_, Infallible>(next_chunk(&link, &id_suffix).await?), (link, id_suffix, alive)))
    });

    gateway.connections.spawn(holdfast_shares::on_behalf_of(Some(open.link.owner()), async move {
        tokio::select! {
            _ = open.run() => {}
            _ = body_dropped => {}
        }
        // An SSE client has no other way to close.
        let hung_up = Ending::Theirs { code: close_code::NO_CODE, text: "hung_up".into() };
        open.end(hung_up);
    }));

    let headers = [
        (header::CONTENT_TYPE, "text/event-stream"),
        (header::CACHE_CONTROL, "no-store"),
        // Or nginx would hold events back.
        (header::HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    (headers, Extension(LongLived), Body::from_stream(chunks)).into_response()
}

/// `None` once the link is closed and its queue is sent.
async fn next_chunk(link: &Link, id_suffix: &str) -> Option<String> {
    link.note_all_sent();
    let mut chunk = String::new();
    loop {
        // Before the queue is emptied, since items may come just ahead of the close.
        let closing = link.closing().is_some();
        while chunk.len() < CHUNK
            && let Some(item) = link.pop()
        {
            encode(item, link, id_suffix, &mut chunk);
        }
        if !chunk.is_empty() {
            return Some(chunk);
        }
        if closing {
            return None;
        }
        link.filled().await;
    }
}

fn encode(item: Outgoing, link: &Link, id_suffix: &str, chunk: &mut String) {
    let mut event = |cursor: Option<Cursor>, json: &str| {
        if let Some(cursor) = cursor {
            let _ = writeln!(chunk, "id: {cursor}{id_suffix}");
        }
        let _ = write!(chunk, "data: {json}\n\n");
        link.count_sent(json.len());
    };
    match item {
        Outgoing::Event(entry) => event(Some(entry.cursor), &entry.frame),
        Outgoing::Frame(frame) => {
            let cursor = match &*frame {
                ServerFrame::Hello(hello) => Some(hello.cursor),
                ServerFrame::Reset(reset) => Some(reset.cursor),
                _ => None,
            };
            event(cursor, &to_json(&frame));
        }
        Outgoing::Ping => chunk.push_str(": ping\n\n"),
        Outgoing::Live(_) | Outgoing::Text(_) => {}
    }
}
