//! A tenant that does its worst within the public API, and tries again at once whatever is refused.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    thread,
    time::Duration,
};

use futures_util::{SinkExt, StreamExt, future::join_all};
use holdfast_tests::{Answer, Api, Socket, Stack, eventually, text};
use parking_lot::Mutex;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::{sync::oneshot, time::timeout};
use tokio_tungstenite::tungstenite::Message;

const USERS: usize = 4;
/// For each abuse.
const LOOPS_PER_USER: usize = 4;
const LARGE_BYTES: usize = 400_000;
const LARGE_EVENTS: usize = 15;
const FRAMES_IN_FLIGHT: usize = 64;
/// Of each loop that hoards links.
const LINKS_KEPT: usize = 50;

/// By what was tried: how often it was served, and refused.
type Tally = Arc<Mutex<BTreeMap<&'static str, [u64; 2]>>>;

#[derive(Clone, Copy, Debug)]
pub enum Abuse {
    SmallEvents,
    LargeEvents,
    Tasks,
    Links,
    SlowReaders,
    History,
}

impl Abuse {
    pub const ALL: [Self; 6] =
        [Self::SmallEvents, Self::LargeEvents, Self::Tasks, Self::Links, Self::SlowReaders, Self::History];
}

pub struct Hostile(Vec<User>);

pub struct Flood {
    stop: oneshot::Sender<()>,
    thread: thread::JoinHandle<()>,
    tally: Tally,
}

#[derive(Clone)]
struct User {
    api: Api,
    /// It has large events.
    session: String,
    tally: Tally,
}

impl Hostile {
    pub async fn prepare(stack: &Stack) -> Self {
        let mut users = Vec::new();
        for n in 0..USERS {
            let api = stack.caller(json!({ "tenant": "hostile", "user": n.to_string() })).await.via(n % 2);
            let session = text(&persist(&api, "/sessions", json!({})).await["id"]);
            for _ in 0..LARGE_EVENTS {
                persist(
                    &api,
                    &format!("/sessions/{session}/events"),
                    json!({ "data": "x".repeat(LARGE_BYTES) }),
                )
                .await;
            }
            users.push(User { api, session, tally: Tally::default() });
        }
        Self(users)
    }

    pub fn flood(&self, abuses: &[Abuse]) -> Flood {
        let (tally, abuses) = (Tally::default(), abuses.repeat(LOOPS_PER_USER));
        let users = Vec::from_iter(self.0.iter().map(|user| User { tally: tally.clone(), ..user.clone() }));
        let (stop, stopped) = oneshot::channel();
        let thread = thread::spawn(move || {
            // It stands for other machines, so its own work gives way to all that is measured.
            rustix::process::nice(19).unwrap();
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
                tokio::select! {
                    _ = join_all(users.iter().flat_map(|user| abuses.iter().map(|abuse| user.commit(*abuse)))) => {}
                    _ = stopped => {}
                }
            });
        });
        Flood { stop, thread, tally }
    }
}

impl Flood {
    /// Says what it did.
    pub fn stop(self) -> String {
        let _ = self.stop.send(());
        self.thread.join().unwrap();
        let tally = self.tally.lock();
        Vec::from_iter(
            tally.iter().map(|(what, [served, refused])| format!("{served} {what} ({refused} refused)")),
        )
        .join(", ")
    }
}

async fn persist(api: &Api, path: &str, body: Value) -> Value {
    eventually("the rate to allow it", async || {
        Some(api.post(path, body.clone()).await).filter(|it| it.status != 429)
    })
    .await
    .ok()
}

impl User {
    async fn commit(&self, abuse: Abuse) {
        match abuse {
            Abuse::SmallEvents => self.publish_frames().await,
            Abuse::LargeEvents => self.publish_large().await,
            Abuse::Tasks => self.submit_tasks().await,
            Abuse::Links => self.hoard("idle links", "").await,
            Abuse::SlowReaders => self.hoard("slow readers", "cursor=oldest").await,
            Abuse::History => self.read_history().await,
        }
    }

    fn count(&self, what: &'static str, is_served: bool) {
        self.tally.lock().entry(what).or_default()[usize::from(!is_served)] += 1;
    }

    async fn call(&self, what: &'static str, method: Method, path: &str, body: String) -> Option<Vec<u8>> {
        let request = self.api.request(method, path).header("content-type", "application/json").body(body);
        let read = async { anyhow::Ok(request.send().await?.error_for_status()?.bytes().await?.to_vec()) };
        let body = read.await.ok();
        self.count(what, body.is_some());
        body
    }

    async fn new_session(&self) -> String {
        loop {
            if let Some(body) = self.call("sessions", Method::POST, "/sessions", "{}".into()).await {
                return text(&serde_json::from_slice::<Value>(&body).unwrap()["id"]);
            }
        }
    }

    async fn open(&self, session: &str, query: &str) -> Result<Socket, Box<Answer>> {
        Socket::bare(&self.api, &format!("/api/v1/sessions/{session}/ws?{query}")).await
    }

    async fn publish_frames(&self) {
        let (session, mut sent) = (self.new_session().await, 0);
        loop {
            let Ok(Socket { raw: mut link, .. }) = self.open(&session, "").await else { continue };
            let mut in_flight = 0;
            loop {
                for _ in in_flight..FRAMES_IN_FLIGHT {
                    sent += 1;
                    let _ = link
                        .feed(Message::text(format!(
                            r#"{{"type":"publish","id":"{sent}","data":"{sent:200}"}}"#
                        )))
                        .await;
                }
                in_flight = FRAMES_IN_FLIGHT;
                let _ = link.flush().await;
                let Ok(Some(Ok(frame))) = timeout(Duration::from_secs(10), link.next()).await else { break };
                let is = |kind: &str| {
                    frame.to_text().is_ok_and(|it| it.starts_with(&format!(r#"{{"type":"{kind}""#)))
                };
                if is("ack") || is("error") {
                    self.count("small events", is("ack"));
                    in_flight -= 1;
                }
            }
        }
    }

    async fn publish_large(&self) {
        let (path, body) = (
            format!("/sessions/{}/events", self.new_session().await),
            json!({ "data": "x".repeat(LARGE_BYTES) }).to_string(),
        );
        loop {
            self.call("large events", Method::POST, &path, body.clone()).await;
        }
    }

    async fn submit_tasks(&self) {
        loop {
            let path = format!("/sessions/{}/tasks", self.new_session().await);
            self.call("tasks", Method::POST, &path, r#"{"prompt":"a flood"}"#.into()).await;
        }
    }

    async fn read_history(&self) {
        let path = format!("/sessions/{}/history?cursor=oldest&limit=1000", self.session);
        loop {
            self.call("pages", Method::GET, &path, String::new()).await;
        }
    }

    /// Opens links and never reads them.
    async fn hoard(&self, what: &'static str, query: &str) {
        let mut links = VecDeque::new();
        loop {
            let link = self.open(&self.session, query).await;
            self.count(what, link.is_ok());
            links.extend(link);
            if links.len() > LINKS_KEPT {
                links.pop_front();
            }
        }
    }
}
