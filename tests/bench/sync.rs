//! What it costs to lose less in a power cut: `events`, under each of NATS's ways to sync.

use holdfast_tests::{Process, Stack, binary};
use tokio::time::Instant;

use crate::{
    contender::{Contender, UNTHROTTLED},
    events,
    figures::{by_turns, compare, percentile},
};

/// The first is NATS's own default.
const SYNCS: [&str; 3] = ["2m", "1s", "always"];
const LONE_EVENTS: u64 = 500;

pub async fn run() {
    let figures = by_turns(SYNCS, async |sync| {
        let contender = start(sync).await;
        let lone = lone_writer(&contender).await;
        [events::top_rate_of(contender, sync).await, lone]
    })
    .await;
    for (sync, [rate, lone]) in SYNCS.into_iter().zip(figures).skip(1) {
        compare(&format!("events delivered a second, syncing {sync}"), rate, SYNCS[0], figures[0][0]);
        compare(&format!("median µs for a lone event, syncing {sync}"), lone, SYNCS[0], figures[0][1]);
    }
}

async fn start(sync: &'static str) -> Contender {
    let stack = Stack::start_with(2, UNTHROTTLED, move |_| {
        let mut command = Process::command("sh");
        command.args(["-c", &format!("exec \"$0\" \"$@\" --nats-sync {sync}")]).arg(binary("holdfast"));
        command
    });
    Contender::on(stack.await).await
}

async fn lone_writer(contender: &Contender) -> f64 {
    let (mut wire, mut times) = (contender.open(0, &contender.sessions(1).await[0]).await, Vec::new());
    for stamp in 0..LONE_EVENTS {
        let began = Instant::now();
        wire.publish(stamp).await;
        wire.flush().await;
        wire.next().await;
        times.push(began.elapsed().as_secs_f64() * 1e6);
    }
    percentile(times, 50)
}
