//! Stored events, from a writer on one node to a reader on another, in each of a thousand sessions.

use std::{collections::VecDeque, time::Duration};

use futures_util::{FutureExt, future::try_join_all};
use holdfast_tests::within;
use tokio::time::{Instant, sleep, sleep_until};

use crate::{
    contender::{Contender, Kind, Wire},
    figures::{by_turns, compare, percentile},
};

const SESSIONS: usize = 1000;
const WARM_UP: Duration = Duration::from_secs(2);
const MEASURED: Duration = Duration::from_secs(5);
/// A contender's top rate is the better of the two.
const WINDOWS: [usize; 2] = [1, 8];

#[derive(Clone, Copy)]
enum Pace {
    /// This many of a session's events are on their way at all times.
    Window(usize),
    /// Events a second in all. Each is timed from when it was due, however late it was sent.
    Rate(f64),
}

struct Session {
    writer: Wire,
    reader: Wire,
}

pub async fn run() {
    let both = [Kind::Holdfast, Kind::SocketIo];
    let [[ours], [theirs]] = by_turns(both, async |kind| {
        [top_rate_of(Contender::start(kind, 2).await, &format!("{kind:?}")).await]
    })
    .await;
    compare("events delivered a second", ours, "Socket.IO", theirs);

    let rate = theirs / 2.0;
    let [ours, theirs] = by_turns(both, async |kind| latency(kind, rate).await).await;
    compare(&format!("median ms at {rate:.0} a second"), ours[0], "Socket.IO", theirs[0]);
    compare(&format!("p99 ms at {rate:.0} a second"), ours[1], "Socket.IO", theirs[1]);
}

async fn open_sessions(contender: &Contender) -> Vec<Session> {
    let names = contender.sessions(SESSIONS).await;
    let (writers, readers) = (contender.open_all(0, &names).await, contender.open_all(1, &names).await);
    writers.into_iter().zip(readers).map(|(writer, reader)| Session { writer, reader }).collect()
}

pub async fn top_rate_of(contender: Contender, name: &str) -> f64 {
    let (mut sessions, mut top) = (open_sessions(&contender).await, 0f64);
    for window in WINDOWS {
        let meter = contender.meter();
        let metered = async {
            sleep(WARM_UP).await;
            let before = meter.microseconds();
            sleep(MEASURED).await;
            (before, meter.microseconds())
        };
        let (latencies, (before, after)) = tokio::join!(load(&mut sessions, Pace::Window(window)), metered);
        let rate = latencies.len() as f64 / MEASURED.as_secs_f64();
        println!(
            "  {name}, window {window}: {rate:.0} a second, µs each {}",
            after.each(&before, latencies.len())
        );
        top = top.max(rate);
    }
    top
}

async fn latency(kind: Kind, rate: f64) -> [f64; 2] {
    let contender = Contender::start(kind, 2).await;
    let mut sessions = open_sessions(&contender).await;
    // A first pass lets Node compile its hot paths.
    load(&mut sessions, Pace::Rate(rate)).await;
    let latencies = load(&mut sessions, Pace::Rate(rate)).await;
    let figures = [50, 99].map(|percent| percentile(latencies.clone(), percent));
    println!("  {kind:?}: median and p99 {figures:.1?} ms");
    figures
}

/// Returns the latency in milliseconds of each event in the measured stretch. All must arrive, in order.
async fn load(sessions: &mut Vec<Session>, pace: Pace) -> Vec<f64> {
    let began = Instant::now();
    let tasks = sessions.drain(..).enumerate().map(|(index, mut session)| {
        tokio::spawn(async move {
            let latencies = session.run(pace, began, index as f64 / SESSIONS as f64).await;
            (session, latencies)
        })
    });
    let (back, latencies): (_, Vec<_>) =
        within("every event", try_join_all(tasks)).await.unwrap().into_iter().unzip();
    *sessions = back;
    latencies.concat()
}

impl Session {
    /// `phase` spreads the sessions over the time between two events.
    async fn run(&mut self, pace: Pace, began: Instant, phase: f64) -> Vec<f64> {
        let (measured, mut latencies) = (WARM_UP..WARM_UP + MEASURED, Vec::new());
        let (window, gap) = match pace {
            Pace::Window(window) => (window, None),
            Pace::Rate(rate) => (0, Some(Duration::from_secs_f64(SESSIONS as f64 / rate))),
        };
        let (mut due, mut on_the_way) = (gap.map(|gap| gap.mul_f64(phase)), VecDeque::new());
        loop {
            let now = began.elapsed();
            while let Some(sent) = due
                .filter(|due| *due <= now)
                .or((on_the_way.len() < window && now < measured.end).then_some(now))
            {
                self.writer.publish(sent.as_micros() as u64).await;
                on_the_way.push_back(sent);
                due = due.zip(gap).map(|(due, gap)| due + gap).filter(|due| *due < measured.end);
            }
            self.writer.flush().await;
            if on_the_way.is_empty() && due.is_none() {
                return latencies;
            }
            let mut arrived = tokio::select! {
                stamp = self.reader.next() => Some(stamp),
                () = pass_over(&mut self.writer) => None,
                () = sleep_until(began + due.unwrap_or_default()), if due.is_some() => None,
            };
            while let Some(stamp) = arrived {
                let (sent, now) = (on_the_way.pop_front().unwrap(), began.elapsed());
                assert_eq!(stamp, sent.as_micros() as u64, "an event was lost, or came out of order");
                if measured.contains(if gap.is_some() { &sent } else { &now }) {
                    latencies.push((now - sent).as_secs_f64() * 1000.0);
                }
                arrived = self.reader.next().now_or_never();
            }
        }
    }
}

/// Reads a writer's acks and its own events, for ever.
pub async fn pass_over(writer: &mut Wire) {
    loop {
        writer.next().await;
    }
}
