//! `holdfast-bus`, against NATS and the Postgres that has its lock.

mod batches;
mod epochs;
mod live;
mod log;
mod permissions;
mod streams;
mod work;

use std::time::Duration;

use futures_util::future::join_all;
use holdfast_bus::{Bus, Log, LogOptions, Options, Scope, Stored};
use holdfast_protocol::{Data, Event, Name, Position, SessionId, Timestamp};
use holdfast_tests::{
    PATIENCE, free_port,
    servers::{Nats, NatsProgram, Postgres},
    until,
};
use serde_json::{Value, value::to_raw_value};

const STREAM: &str = "HOLDFAST_LOG";
pub const SESSION: SessionId = SessionId::from_u128(1);

/// Connected as a gateway, with the log not yet open.
async fn connect(url: String, postgres: &Postgres, replicas: usize) -> (Bus, Log) {
    let bus = Bus::connect(options(url, replicas), postgres.store()).await.unwrap();
    until("a connection to NATS", async || bus.check().is_ok()).await;
    let log =
        Log::new(bus.clone(), 0, LogOptions { max_bytes: 1 << 30, dedupe_window: Duration::from_hours(1) });
    (bus, log)
}

/// Three nodes, and their addresses.
async fn cluster() -> (Vec<Nats>, String) {
    let ports = [free_port(), free_port(), free_port()];
    let routes = ports.each_ref().map(|(_, port)| format!("nats://127.0.0.1:{port}"));
    let configs = ports.each_ref().map(|(_, port)| {
        format!(
            "server_name: n{port}\ncluster {{ name: tests, listen: 127.0.0.1:{port}, routes: {routes:?} }}"
        )
    });
    let nodes = join_all(configs.iter().map(|config| Nats::start_with(NatsProgram::Current, config))).await;
    let urls = Vec::from_iter(nodes.iter().map(Nats::url)).join(",");
    (nodes, urls)
}

fn options(url: String, replicas: usize) -> Options {
    Options {
        name: "tests".into(),
        inbox_prefix: format!("{}.ws-gateway", holdfast_protocol::messages::INBOX_PREFIX),
        urls: url,
        ca_file: None,
        client_certificate: None,
        credentials_file: None,
        replicas,
    }
}

fn keep_open(log: &Log) {
    let log = log.clone();
    tokio::spawn(async move { log.keep_open().await });
}

async fn is_open(log: &Log) {
    until("the log to be open", async || log.check().is_ok() && log.extent().await.is_ok()).await;
}

pub async fn open(url: String, postgres: &Postgres) -> Log {
    let (_, log) = connect(url, postgres, 1).await;
    keep_open(&log);
    is_open(&log).await;
    log
}

pub fn event(id: impl ToString, data: impl Into<Value>) -> Event {
    let data = Data::check(&to_raw_value(&data.into()).unwrap()).unwrap();
    Event::message(id.to_string().parse().unwrap(), Name::operator(), Timestamp::UNIX_EPOCH, data)
}

async fn append(log: &Log, id: impl ToString) -> Position {
    log.append(SESSION, &event(id, 0), PATIENCE).await.unwrap().position
}

pub async fn entries(log: &Log, scope: Scope) -> Vec<Stored> {
    let mut all: Vec<Stored> = Vec::new();
    loop {
        let after = all.last().map_or(0, |last| last.position.sequence);
        match log.read(scope, after, u64::MAX, 1000).await.unwrap() {
            page if page.is_empty() => return all,
            page => all.extend(page),
        }
    }
}

pub async fn events(log: &Log, session: SessionId) -> Vec<Event> {
    entries(log, Scope::Session(session)).await.into_iter().map(|stored| stored.content.unwrap().1).collect()
}
