//! What the campaign's sandboxes run: a counter in memory, files, and an answer that never ends.

use std::{
    convert::Infallible,
    fs,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use axum::{Router, body::Body, extract::Path, http::StatusCode, routing::get};
use futures_util::stream;

static COUNT: AtomicU64 = AtomicU64::new(1);

pub fn serve() -> anyhow::Result<()> {
    let read = async |Path(name): Path<u32>| fs::read(name.to_string()).map_err(|_| StatusCode::GONE);
    let write = async |Path(name): Path<u32>, text: String| {
        fs::write(name.to_string(), text).map_err(|_| StatusCode::INSUFFICIENT_STORAGE)
    };
    let tick = async |()| {
        tokio::time::sleep(Duration::from_millis(200)).await;
        Some((Ok::<_, Infallible>("."), ()))
    };
    let routes = Router::new()
        .route("/next", get(async || COUNT.fetch_add(1, Ordering::Relaxed).to_string()))
        .route("/files/{name}", get(read).put(write))
        .route("/stay", get(async move || Body::from_stream(stream::unfold((), tick))));
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let address = format!("127.0.0.1:{}", std::env::var("PORT_WEB")?);
        Ok(axum::serve(tokio::net::TcpListener::bind(address).await?, routes).await?)
    })
}
