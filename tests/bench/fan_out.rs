//! One session's events, to five thousand links on another node.

use std::{iter::repeat_n, time::Duration};

use holdfast_tests::within;
use tokio::{sync::watch, task::JoinSet, time::Instant};

use crate::{
    contender::{Contender, Kind, Wire},
    figures::{by_turns, compare},
    load::pass_over,
};

const LINKS: usize = 5000;
const WARM_UP: Duration = Duration::from_secs(2);
const MEASURED: Duration = Duration::from_secs(5);
/// Events are sent in bursts of this many, and the next burst waits until every link has the last.
const BURSTS: [u64; 2] = [1, 32];

pub async fn run() {
    let [ours, theirs] = by_turns([Kind::Holdfast, Kind::SocketIo], measure).await;
    for (index, burst) in BURSTS.into_iter().enumerate() {
        let what = format!("deliveries a second to {LINKS} links, in bursts of {burst}");
        compare(&what, ours[index], "Socket.IO", theirs[index]);
    }
}

async fn measure(kind: Kind) -> [f64; 2] {
    let contender = Contender::start(kind, 2).await;
    let (session, meter) = (contender.sessions(1).await.remove(0), contender.meter());
    let (delivered, mut readers) = (watch::Sender::new((0, 0)), JoinSet::new());
    for mut wire in contender.open_all(1, repeat_n(&session, LINKS)).await {
        let delivered = delivered.clone();
        readers.spawn(async move {
            for expected in 0.. {
                assert_eq!(wire.next().await, expected, "an event was lost, or came out of order");
                delivered.send_if_modified(|(count, awaited)| {
                    *count += 1;
                    count == awaited
                });
            }
        });
    }

    let mut crowd = Crowd { writer: contender.open(0, &session).await, sent: 0, delivered };
    let mut rates = [0.0; 2];
    for (burst, rate) in BURSTS.into_iter().zip(&mut rates) {
        crowd.load(burst, WARM_UP).await;
        let (before, began) = (meter.microseconds(), Instant::now());
        let deliveries = crowd.load(burst, MEASURED).await;
        *rate = deliveries as f64 / began.elapsed().as_secs_f64();
        let each = meter.microseconds().each(&before, deliveries);
        println!("  {kind:?}, bursts of {burst}: {rate:.0} a second, µs each {each}");
    }
    readers.shutdown().await;
    rates
}

struct Crowd {
    writer: Wire,
    sent: u64,
    /// How many deliveries there have been, and how many the writer waits for.
    delivered: watch::Sender<(u64, u64)>,
}

impl Crowd {
    /// Returns the number of deliveries.
    async fn load(&mut self, burst: u64, at_least: Duration) -> usize {
        let (began, first, mut delivered) = (Instant::now(), self.sent, self.delivered.subscribe());
        while began.elapsed() < at_least {
            self.delivered.send_modify(|(_, awaited)| *awaited += burst * LINKS as u64);
            for _ in 0..burst {
                self.writer.publish(self.sent).await;
                self.sent += 1;
            }
            self.writer.flush().await;
            tokio::select! {
                _ = within("a burst", delivered.wait_for(|(count, awaited)| count == awaited)) => {}
                () = pass_over(&mut self.writer) => {}
            }
        }
        (self.sent - first) as usize * LINKS
    }
}
