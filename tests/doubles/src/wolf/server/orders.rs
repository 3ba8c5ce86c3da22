//! The other end of a [`Remote`](crate::wolf::Remote).

use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::UnixStream,
    sync::oneshot,
};

use super::Shared;
use crate::wolf::{Client, Order, PAIRING_PIN};

pub async fn obey(world: Shared, stream: UnixStream) {
    let (mut stream, mut line) = (BufReader::new(stream), String::new());
    let _ = stream.read_line(&mut line).await;
    let answer = match serde_json::from_str(&line) {
        Ok(Order::Stream(client)) => return serve_client(world, stream, client).await,
        Ok(Order::Snapshot) => json!(world.lock().snapshot()),
        Ok(order) => {
            stage(&world, order);
            json!(null)
        }
        Err(_) => return,
    };
    let _ = stream.write_all(format!("{answer}\n").as_bytes()).await;
}

fn stage(world: &Shared, order: Order) {
    let mut world = world.lock();
    match order {
        Order::Misbehave(path, how, times) => drop(world.misbehaviour.insert(path, (how, times))),
        Order::Cancel(id) => world.stop_session(id),
        Order::FinishCreates => {
            for request in std::mem::take(&mut world.unfinished) {
                world.create(request);
            }
        }
        Order::EndRunner(lobby) => world.end_lobby(&lobby),
        Order::Report(status) => world.report = status,
        Order::Log(text) => eprint!("{text}"),
        Order::Hang => world.hangs = true,
        Order::HangHttps => world.https_hangs = true,
        Order::Crash => world.crash("Wolf double: Segmentation fault, as ordered", 11),
        Order::Stream(_) | Order::Snapshot => {}
    }
}

async fn serve_client(world: Shared, mut stream: BufReader<UnixStream>, client: Client) {
    let id = client.certificate;
    if let Some(pin) = &client.pair_with {
        let entered = tokio::select! {
            entered = entered_pin(&world) => entered,
            _ = stream.read_u8() => None,
        };
        if entered.as_ref() != Some(pin) {
            return;
        }
        world.lock().set_paired(id, true);
    }
    let streaming = world.lock().stream(client);
    let _ = stream.write_all(b"streaming\n").await;
    if streaming.run_until_cancelled(stream.read_u8()).await.is_some() {
        let mut world = world.lock();
        // Unless the same client has come back meanwhile.
        if !streaming.is_cancelled() {
            world.pause(id);
        }
    }
}

async fn entered_pin(world: &Shared) -> Option<String> {
    if world.lock().options.helix {
        return Some(PAIRING_PIN.into());
    }
    let (sender, entered) = oneshot::channel();
    world.lock().pairings.insert(uuid::Uuid::new_v4().to_string(), sender);
    entered.await.ok()
}
