//! A rolling upgrade and its rollback, one process at a time, under traffic.
//!
//! The release's `up` restarts a process from the path that `up` itself was started by. So whichever binary that
//! path then leads to is the version that comes back.

use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    time::Duration,
};

use holdfast_client::{Client, LinkOptions, Update, protocol::api::Start};
use holdfast_doubles::openclaw::Double;
use holdfast_tests::{
    Api, Counter, Engine, Signal, Stack, binary, mentra::PACKAGE, signal, text, until, within,
};
use serde_json::{Value, json};
use tokio::{sync::watch, task::JoinHandle};

use super::{
    super::app::{self, AppServer},
    on_debians_nats, released_holdfast,
};

const GATEWAY: &str = "ws-gateway";

/// A writer that counts upwards, and a reader that must get each number once and in order.
struct Traffic {
    stop: watch::Sender<bool>,
    read: watch::Receiver<u64>,
    writer: JoinHandle<u64>,
    reader: JoinHandle<()>,
}

impl Traffic {
    fn start(session: &str, writing: &Client, reading: &Client) -> Self {
        let options = LinkOptions { start: Start::Oldest, ..LinkOptions::default() };
        let [own, mut link] = [writing, reading].map(|client| client.link(session.parse().unwrap(), options));
        let ((stop, stopped), (progress, read)) = (watch::channel(false), watch::channel(0));
        let writer = tokio::spawn(async move {
            let mut written = 0;
            while !*stopped.borrow() {
                written += 1;
                own.writer().publish(&written).await.unwrap();
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            written
        });
        let reader = tokio::spawn(async move {
            loop {
                match link.next().await.unwrap().unwrap() {
                    Update::Event(event) => progress.send_modify(|read| {
                        *read += 1;
                        assert_eq!(event.data.parse::<u64>().unwrap(), *read);
                    }),
                    Update::Reset(reset) => panic!("{reset:?}"),
                    _ => {}
                }
            }
        });
        Self { stop, read, writer, reader }
    }

    async fn flows(&mut self) {
        let goal = *self.read.borrow() + 10;
        within("more traffic", self.read.wait_for(|read| *read >= goal)).await.expect("the reader failed");
    }

    async fn finish(mut self) -> u64 {
        self.stop.send_replace(true);
        let written = within("the writer", self.writer).await.unwrap();
        within("the last event", self.read.wait_for(|read| *read == written))
            .await
            .expect("the reader failed");
        self.reader.abort();
        written
    }
}

struct Rig {
    stack: Stack,
    ann: Api,
    double: Double,
    app: AppServer,
    counter: Counter,
    traffic: [Traffic; 2],
    /// A session, and the cursor of each of its events, as the gateway that stored it gave it.
    cursors: (String, Vec<String>),
    rounds: usize,
}

impl Rig {
    async fn replace(&mut self, name: &str, index: usize, version: &Path) {
        let path = self.stack.scratch("holdfast");
        fs::remove_file(&path).unwrap();
        symlink(version, &path).unwrap();
        self.restart(name, index).await;
        let running = fs::read_link(format!("/proc/{}/exe", self.stack.pids(name)[index])).unwrap();
        assert_eq!(running, version.canonicalize().unwrap());
    }

    async fn replace_workers(&mut self, version: &Path) {
        for name in self.stack.info.workers.clone().keys() {
            self.replace(name, 0, version).await;
        }
    }

    async fn restart(&mut self, name: &str, index: usize) {
        let old = self.stack.pids(name)[index];
        signal(old, Signal::TERM);
        self.stack.recovered(name, old).await;
        for traffic in &mut self.traffic {
            traffic.flows().await;
        }
    }

    /// Uses each kind of worker, and the cursors of every earlier round, through each gateway.
    async fn exercise(&mut self, stage: &str) {
        println!("{stage}");
        for gateway in 0..2 {
            self.rounds += 1;
            let (ann, counter, round) = (self.ann.via(gateway), self.counter.via(gateway), self.rounds);
            assert_eq!(counter.read("round").await, format!("round {}", round - 1));
            counter.write("round", &format!("round {round}")).await;
            assert_eq!(counter.ask("pause").await.ok()["status"], "paused");

            let (session, prompt) = (ann.new_session().await, format!("job {round}"));
            self.double.say(&prompt, "done");
            self.double.finish(&prompt);
            assert_eq!(
                ann.task_ends(&ann.submit(&session, &prompt).await, "completed").await["output"],
                "done"
            );

            let (mut link, _) = self.app.start(&ann, &session).await;
            app::check_gets_messages(&ann.via(1 - gateway), &session, &mut link).await;
            let stop = format!("/sessions/{session}/apps/{PACKAGE}/stop");
            let (stopped, _) = tokio::join!(ann.post(&stop, json!({})), link.closed());
            assert_eq!(stopped.ok()["status"], "disconnected");

            let socket = ann.connect(&session).await;
            ann.via(1 - gateway)
                .link_record(&session, &socket.link, |record| record["stats"].is_object())
                .await;
            self.stack.admin().via(gateway).post("/sweeps", json!({})).await.ok();

            let (session, cursors) = &mut self.cursors;
            cursors.push(ann.publish(session, json!(cursors.len())).await);
            for (index, cursor) in cursors.iter().enumerate() {
                let page = ann
                    .via(1 - gateway)
                    .get(&format!("/sessions/{session}/history?cursor={cursor}"))
                    .await
                    .ok();
                let found: Value =
                    page["events"].as_array().unwrap().iter().map(|event| event["data"].clone()).collect();
                assert_eq!((&page["reset"], found), (&Value::Null, (index + 1..cursors.len()).collect()));
            }
        }
        self.double.say("throughout", &format!("{stage};"));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn old_and_new_services_run_side_by_side_and_nothing_is_lost() {
    let (old, new, double): (PathBuf, PathBuf, _) =
        (released_holdfast(), binary("holdfast"), Double::start().await);
    let top = format!(
        "agents.claw = {{ url = '{}', token = '{}' }}\napps.connection_timeout = '1h'\napps.webhook_timeout = '1m'",
        double.url(),
        double.token()
    );
    let stack = Stack::start_with(2, &Engine::Process.settings(&top, "methods = ['filesystem']"), |root| {
        let path = root.join("holdfast");
        fs::hard_link(released_holdfast(), &path)
            .or_else(|_| fs::copy(released_holdfast(), &path).map(drop))
            .unwrap();
        on_debians_nats(&path)
    })
    .await;
    let ann = stack.user("ann").await;
    let counter = Counter::create(&ann).await;
    counter.write("round", "round 0").await;
    let long_task = ann.submit(&ann.new_session().await, "throughout").await;
    // A client moves on when its gateway goes, so two pairs that begin apart meet more of the combinations.
    let sessions = [ann.new_session().await, ann.new_session().await];
    let traffic = [0, 1].map(|first| {
        Traffic::start(&sessions[first], &stack.client(&ann, first), &stack.client(&ann, 1 - first))
    });
    let (app, cursors) = (AppServer::register(&stack).await, (ann.new_session().await, Vec::new()));
    let mut rig = Rig { stack, ann: ann.clone(), double, app, counter, traffic, cursors, rounds: 0 };

    rig.exercise("all old").await;
    rig.replace(GATEWAY, 0, &new).await;
    rig.exercise("one new gateway").await;
    rig.replace(GATEWAY, 1, &old).await;
    rig.replace_workers(&old).await;
    rig.exercise("old services started on the migrated database").await;
    rig.replace_workers(&new).await;
    rig.exercise("new workers").await;
    rig.restart("nats", 0).await;
    rig.exercise("NATS restarted under both versions").await;
    rig.replace(GATEWAY, 1, &new).await;
    rig.exercise("all new").await;
    rig.replace(GATEWAY, 0, &old).await;
    rig.replace(GATEWAY, 1, &old).await;
    rig.replace_workers(&old).await;
    rig.exercise("rolled back").await;

    rig.double.finish("throughout");
    let output = text(&ann.task_ends(&long_task, "completed").await["output"]);
    assert_eq!(output.matches(';').count(), rig.rounds / 2, "{output}");
    assert_eq!(rig.double.prompts().len(), 1 + rig.rounds, "a prompt was sent twice");
    for (traffic, session) in rig.traffic.into_iter().zip(&sessions) {
        let written = traffic.finish().await;
        let stored = ann.kinds(session).await.iter().filter(|kind| *kind == "message").count();
        assert_eq!(stored as u64, written);
        println!("{written} events");
    }
    let session = &rig.counter.session;
    until("each sleep to be in the log once", async || {
        ann.kinds(session).await.iter().filter(|kind| *kind == "sandbox.paused").count() == rig.rounds
    })
    .await;
}
