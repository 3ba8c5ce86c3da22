//! A sandbox for the proxy's tests. It shows what it was sent, and misbehaves on request.

use std::collections::BTreeMap;

use axum::{
    Json, Router,
    body::Body,
    extract::Request,
    response::{Redirect, Response},
    routing::{any, get, put},
};
use futures_util::StreamExt;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{handshake::server::create_response_with_body, protocol::Role},
};

#[tokio::main]
async fn main() {
    // As a real server does, it takes a moment to listen.
    tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    let overreach = [
        ("set-cookie", "console=stolen; Path=/"),
        ("clear-site-data", "\"*\""),
        ("service-worker-allowed", "/"),
        ("content-security-policy", "sandbox allow-same-origin allow-scripts"),
    ];
    let routes = Router::new()
        .route("/echo", any(async |body: Body| body))
        .route("/ws", get(echo_frames))
        .route("/login", get(Redirect::to("/home")))
        .route("/overreach", get((overreach, "<script></script>")))
        .route("/hang", get(std::future::pending::<()>))
        .route("/upload", put(store))
        .fallback(describe);
    let host = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1".into());
    let listener =
        tokio::net::TcpListener::bind(format!("{host}:{}", std::env::var("PORT_WEB").unwrap())).await;
    axum::serve(listener.unwrap(), routes).await.unwrap();
}

async fn store(body: Body) {
    let mut file = tokio::fs::File::create("upload").await.unwrap();
    let mut chunks = body.into_data_stream();
    while let Some(chunk) = chunks.next().await {
        file.write_all(&chunk.unwrap()).await.unwrap();
    }
    file.flush().await.unwrap();
}

async fn describe(request: Request) -> Json<Value> {
    let headers: BTreeMap<_, _> =
        request.headers().iter().map(|(name, value)| (name.as_str(), value.to_str().ok())).collect();
    let env: BTreeMap<_, _> = std::env::vars().collect();
    Json(
        json!({ "method": request.method().as_str(), "uri": request.uri().to_string(), "headers": headers, "env": env }),
    )
}

async fn echo_frames(request: Request) -> Response {
    let response = create_response_with_body(&request, Body::empty).unwrap();
    tokio::spawn(async {
        let upgraded = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
        let (sink, stream) = WebSocketStream::from_raw_socket(upgraded, Role::Server, None).await.split();
        let _ = stream.forward(sink).await;
    });
    response
}
