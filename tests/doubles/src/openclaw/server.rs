//! The double's sockets and handshake.

use std::{sync::Arc, time::Duration};

use crate::model::with_halves;
use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::broadcast::Receiver,
    task::JoinSet,
};
use tokio_tungstenite::{WebSocketStream, accept_async, tungstenite::Message};

use super::{
    TOKEN,
    world::{METHODS, Reply, World, event, refusal},
};

const TICK: Duration = Duration::from_secs(2);

type Socket = WebSocketStream<TcpStream>;

pub async fn serve(listener: TcpListener, world: Arc<Mutex<World>>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let events = world.lock().admit();
        if let Some(events) = events {
            connections.spawn(converse(stream, events, world.clone()));
        }
    }
}

async fn converse(stream: TcpStream, mut events: Receiver<Value>, world: Arc<Mutex<World>>) -> Option<()> {
    stream.set_nodelay(true).ok()?;
    let mut socket = accept_async(stream).await.ok()?;
    send(&mut socket, event("connect.challenge", json!({ "nonce": "nonce", "ts": 1 }))).await?;
    let connect = receive(&mut socket).await?;
    let hello = greet(&connect["params"]);
    let is_welcome = hello.is_ok();
    send(&mut socket, response(&connect, hello)).await?;
    let device = connect["params"]["device"]["id"].as_str().filter(|_| is_welcome)?;

    let mut ticks = tokio::time::interval(TICK);
    loop {
        let frame = tokio::select! {
            biased;
            event = events.recv() => event.ok()?,
            _ = ticks.tick() => event("tick", json!({})),
            request = receive(&mut socket) => {
                let request = request?;
                let reply = world.lock().answer(device, request["method"].as_str()?, &request["params"]);
                response(&request, reply)
            }
        };
        if !world.lock().silent {
            send(&mut socket, frame).await?;
        }
    }
}

fn greet(params: &Value) -> Reply {
    if params["auth"]["token"] != TOKEN {
        let mut refusal = refusal("unauthorized: gateway token mismatch");
        refusal["details"] = json!({ "code": "AUTH_TOKEN_MISMATCH" });
        return Err(refusal);
    }
    let policy = json!({ "tickIntervalMs": TICK.as_millis() });
    Ok(json!({ "type": "hello-ok", "protocol": 4, "features": { "methods": METHODS }, "policy": policy }))
}

fn response(request: &Value, reply: Reply) -> Value {
    match reply {
        Ok(payload) => json!({ "type": "res", "id": request["id"], "ok": true, "payload": payload }),
        Err(error) => json!({ "type": "res", "id": request["id"], "ok": false, "error": error }),
    }
}

async fn send(socket: &mut Socket, frame: Value) -> Option<()> {
    socket.send(Message::text(with_halves(&frame.to_string()))).await.ok()
}

async fn receive(socket: &mut Socket) -> Option<Value> {
    serde_json::from_str(socket.next().await?.ok()?.to_text().ok()?).ok()
}
