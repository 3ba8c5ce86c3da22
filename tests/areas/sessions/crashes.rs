//! The promise: whatever is killed, every acknowledged event arrives once, in one order.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use futures_util::StreamExt;
use holdfast_client::{
    Client, LinkOptions, Update,
    protocol::{EventId, SessionId, api::Start},
};
use holdfast_tests::{Api, Signal, Socket, Stack, signal, text, until, within};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

/// A cursor and the data of its event, which is `[writer, n]`.
type Seen = Vec<(String, Value)>;

/// Writers that number their events, and readers that follow, all through the resuming client.
struct Traffic {
    client: Client,
    session: SessionId,
    stop: Arc<AtomicBool>,
    /// How many events each writer has had acknowledged, and each reader has read.
    counts: Vec<Arc<AtomicUsize>>,
    writers: Vec<JoinHandle<Seen>>,
    readers: Vec<JoinHandle<Seen>>,
}

impl Traffic {
    /// Each client has a reader, a writer that keeps many events in flight, and a writer over HTTP.
    fn start(clients: &[Client], session: &str) -> Self {
        let (client, session) = (clients[0].clone(), session.parse().unwrap());
        let mut traffic =
            Self { client, session, stop: Arc::default(), counts: vec![], writers: vec![], readers: vec![] };
        for (index, client) in clients.iter().enumerate() {
            traffic.add_reader(client);
            traffic.add_writer(client.clone(), format!("link{index}"), true);
            traffic.add_writer(client.clone(), format!("http{index}"), false);
        }
        traffic
    }

    fn counter(&mut self) -> Arc<AtomicUsize> {
        self.counts.push(Arc::default());
        self.counts.last().unwrap().clone()
    }

    fn add_writer(&mut self, client: Client, name: String, over_link: bool) {
        let (session, stop, count) = (self.session, self.stop.clone(), self.counter());
        self.writers.push(tokio::spawn(async move {
            let link = over_link.then(|| client.link(session, LinkOptions::default()));
            let mut acked = Seen::new();
            while !stop.load(SeqCst) {
                let batch: Vec<Value> =
                    (0..if over_link { 5 } else { 1 }).map(|n| json!([name, acked.len() + n])).collect();
                let mut receipts = Vec::new();
                for data in &batch {
                    match &link {
                        Some(link) => {
                            receipts.push(link.writer().submit(EventId::generate(), data).await.unwrap())
                        }
                        None => acked.push((
                            client.publish(session, data, None).await.unwrap().to_string(),
                            data.clone(),
                        )),
                    }
                }
                for (receipt, data) in receipts.into_iter().zip(batch) {
                    acked.push((receipt.await.unwrap().to_string(), data));
                }
                count.store(acked.len(), SeqCst);
            }
            acked
        }));
    }

    fn add_reader(&mut self, client: &Client) {
        let (mut link, count) = (
            client.link(self.session, LinkOptions { start: Start::Oldest, ..LinkOptions::default() }),
            self.counter(),
        );
        self.readers.push(tokio::spawn(async move {
            let mut seen = Seen::new();
            loop {
                match link.next().await.unwrap().unwrap() {
                    Update::Event(event) if event.data.as_json() == r#""end""# => return seen,
                    Update::Event(event) => {
                        seen.push((event.cursor.to_string(), event.data.parse().unwrap()))
                    }
                    Update::Reset(reset) => panic!("{reset:?}"),
                    _ => {}
                }
                count.store(seen.len(), SeqCst);
            }
        }));
    }

    async fn flows(&self) {
        let before: Vec<usize> = self.counts.iter().map(|count| count.load(SeqCst)).collect();
        let moved = |(count, before): (&Arc<AtomicUsize>, &usize)| count.load(SeqCst) >= before + 20;
        until("every writer and reader to move on", async || self.counts.iter().zip(&before).all(moved))
            .await;
    }

    /// Returns the one order that all readers saw.
    async fn verify(self) -> Seen {
        self.flows().await;
        self.stop.store(true, SeqCst);
        let mut acked = Vec::new();
        for writer in self.writers {
            acked.push(within("a writer", writer).await.unwrap());
        }
        self.client.publish(self.session, &"end", None).await.unwrap();
        let mut orders = Vec::new();
        for reader in self.readers {
            orders.push(within("a reader", reader).await.unwrap());
        }

        let order = orders.pop().unwrap();
        assert!(orders.iter().all(|other| *other == order), "the readers disagree");
        assert_eq!(order.len(), acked.iter().map(Vec::len).sum::<usize>());
        for own in acked {
            let arrived: Seen = order.iter().filter(|(_, data)| data[0] == own[0].1[0]).cloned().collect();
            assert!(
                arrived == own,
                "the events of {} are not those acknowledged, once each and in order",
                own[0].1[0]
            );
        }
        order
    }
}

async fn read_to_end(mut socket: Socket) -> Seen {
    let mut seen = Seen::new();
    loop {
        match socket.data().await {
            data if data == "end" => return seen,
            data => seen.push((socket.cursor.clone(), data)),
        }
    }
}

async fn gateways_are_killed(settings: &str) {
    let stack = Stack::start(2, settings).await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let traffic = Traffic::start(&[stack.client(&ann, 0), stack.client(&ann, 1)], &session);
    for gateway in [0, 1, 0, 1] {
        traffic.flows().await;
        stack.crash("ws-gateway", gateway).await;
    }
    let order = traffic.verify().await;
    assert!(read_to_end(ann.resume(&session, "oldest").await).await == order);
}

#[tokio::test]
async fn killing_gateways_mid_stream_loses_nothing() {
    gateways_are_killed("").await;
}

#[tokio::test]
async fn nor_when_resumes_have_to_read_the_archive() {
    gateways_are_killed("log.recent = '1ms'\nlog.trim_interval = '50ms'").await;
}

#[tokio::test]
async fn a_link_catches_up_with_a_log_that_moves_during_every_read() {
    let stack = Stack::start(1, "gateway.frames_per_second = 1000000").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let cursor = ann.publish(&session, json!("first")).await;
    let keep_writing = async |writer: usize| {
        let elsewhere = ann.new_session().await;
        let mut socket = ann.connect(if writer == 0 { &session } else { &elsewhere }).await;
        for n in 0.. {
            socket.ask(json!({ "type": "publish", "id": n.to_string(), "data": n })).await;
        }
    };
    let resume = async {
        for _ in 0..10 {
            let mut socket = ann.resume(&session, &cursor).await;
            // The pong comes only once the link follows the hub.
            let mut seen = Vec::from_iter(socket.replayed().await.iter().map(|event| event["data"].clone()));
            seen.push(socket.data().await);
            assert!(seen.iter().zip(0..).all(|(data, n)| *data == n));
        }
    };
    tokio::select! {
        _ = futures_util::future::join_all((0..8).map(keep_writing)) => unreachable!(),
        () = within("ten resumes", resume) => {}
    }
}

#[tokio::test]
async fn sockets_stay_open_and_catch_up_while_each_server_is_killed() {
    let stack = Stack::start(2, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    // This one cannot reconnect, so it fails if its socket is closed.
    let plain = tokio::spawn(read_to_end(ann.via(1).connect(&session).await));
    let traffic = Traffic::start(&[stack.client(&ann, 0), stack.client(&ann, 1)], &session);
    for victim in ["nats", "redis", "postgres", "heartbeat", "nats"] {
        traffic.flows().await;
        stack.crash(victim, 0).await;
    }
    let order = traffic.verify().await;
    assert!(plain.await.unwrap() == order);
}

#[tokio::test]
async fn the_whole_stack_is_killed_and_then_stopped_and_nothing_is_lost() {
    let mut stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let traffic = Traffic::start(&[stack.client(&ann, 0), stack.client(&ann, 0)], &session);

    traffic.flows().await;
    let everything = stack.all_pids();
    stack.up.signal(Signal::KILL);
    everything.into_iter().for_each(|pid| signal(pid, Signal::KILL));
    stack.start_again().await;

    traffic.flows().await;
    stack.up.signal(Signal::TERM);
    stack.start_again().await;
    traffic.verify().await;
}

#[tokio::test]
async fn a_publish_is_acknowledged_only_if_stored() {
    let stack = Stack::start(1, "").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut socket = ann.connect(&session).await;
    let publish = |id: &str, after: Value| json!({ "type": "publish", "id": id, "after": after, "data": id });

    let mut opened_meanwhile = stack
        .without("nats", async {
            // What is sent before the gateway has noticed may yet be stored when NATS is back.
            let readiness = format!("{}/readyz", stack.info.url);
            until("the gateway to miss NATS", async || {
                Api::probe(&readiness).await.unwrap().body["nats"] == false
            })
            .await;
            let events = format!("/sessions/{session}/events");
            let (refusal, over_http) =
                tokio::join!(socket.ask(publish("k1", Value::Null)), ann.post(&events, json!({ "data": 0 })));
            assert_eq!((&refusal["code"], &refusal["id"]), (&json!("unavailable"), &json!("k1")));
            assert_eq!(over_http.refusal(), (503, "unavailable"));
            ann.connect(&session).await
        })
        .await;

    // Storing k2 now would put it ahead of k1.
    assert_eq!(socket.ask(publish("k2", json!("k1"))).await["code"], "unavailable");
    assert_eq!(socket.ask(publish("k1", Value::Null)).await["type"], "ack");
    assert_eq!(socket.ask(publish("k2", json!("k1"))).await["type"], "ack");
    assert_eq!([opened_meanwhile.data().await, opened_meanwhile.data().await], ["k1", "k2"]);

    // An open link needs neither Postgres nor Redis.
    for server in ["postgres", "redis"] {
        assert_eq!(stack.without(server, socket.ask(publish(server, Value::Null))).await["type"], "ack");
        assert_eq!(opened_meanwhile.data().await, server);
    }
    let refused = stack.without("postgres", ann.get(&format!("/sessions/{session}"))).await;
    assert_eq!(refused.refusal(), (503, "unavailable"));
}

#[tokio::test]
async fn a_repeated_id_is_stored_once_across_gateways_and_a_crash_of_nats() {
    let stack = Stack::start(2, "").await;
    let ann = stack.user("ann").await;
    let (session, other) = (ann.new_session().await, ann.new_session().await);
    let event = json!({ "id": "k1", "data": 1 });
    let first = ann.post(&format!("/sessions/{session}/events"), event.clone()).await.ok();

    stack.crash("nats", 0).await;
    let again =
        ann.via(1).connect(&session).await.ask(json!({ "type": "publish", "id": "k1", "data": 2 })).await;
    assert_eq!(again["cursor"], first["cursor"]);
    ann.post(&format!("/sessions/{other}/events"), event).await.ok();
    for session in [session, other] {
        assert_eq!(ann.kinds(&session).await.iter().filter(|kind| *kind == "message").count(), 1);
    }
}

#[tokio::test]
async fn a_state_change_is_not_repeated_when_its_relay_died_long_ago() {
    let stack = Stack::start(1, "log.dedupe_window = \"200ms\"\ngateway.publish_timeout = \"200ms\"").await;
    let ann = stack.user("ann").await;
    let session = ann.new_session().await;
    let mut watcher = ann.connect_with(&session, "links=true").await.unwrap();
    let mut opened = watcher.frame().await;

    // JetStream forgets ids in the order it learned them, so once this one is stored twice, that one is forgotten.
    let mut cursors = std::collections::HashSet::new();
    until("the dedupe window to pass", async || {
        let answer =
            ann.post(&format!("/sessions/{session}/events"), json!({ "id": "probe", "data": 0 })).await;
        cursors.extend(answer.body["cursor"].as_str().map(str::to_owned));
        cursors.len() > 1
    })
    .await;

    // What a relay leaves if it is killed between its append and its commit.
    let postgres = stack.postgres().await;
    opened.as_object_mut().unwrap().retain(|field, _| field != "type" && field != "cursor");
    let undo = "WITH undone AS (UPDATE outbox_relay SET sequence = 0) INSERT INTO outbox (session_id, event) VALUES ($1::uuid, $2)";
    sqlx::query(undo).bind(&session[4..]).bind(opened.to_string()).execute(&postgres).await.unwrap();
    until("the outbox to empty", async || {
        sqlx::query("SELECT FROM outbox").fetch(&postgres).count().await == 0
    })
    .await;

    let ids: Vec<String> = ann.history(&session).await.iter().map(|event| text(&event["id"])).collect();
    assert_eq!(ids.iter().filter(|id| **id == opened["id"]).count(), 1);
}
