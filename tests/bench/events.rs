//! Stored events, from a writer on one node to a reader on another, in each of a thousand sessions.

use tokio::time::sleep;

use crate::{
    contender::{Contender, Kind},
    figures::{by_turns, compare, percentile},
    load::{MEASURED, Pace, SESSIONS, Session, WARM_UP, WINDOWS, load},
};

pub async fn run() {
    let both = [Kind::Holdfast, Kind::SocketIo];
    let [[ours], [theirs], [bare]] =
        by_turns([Some(Kind::Holdfast), Some(Kind::SocketIo), None], async |kind| match kind {
            Some(kind) => [top_rate_of(Contender::start(kind, 2).await, &format!("{kind:?}")).await],
            None => [crate::jetstream::top_rate().await],
        })
        .await;
    compare("events delivered a second", ours, "Socket.IO", theirs);
    compare("events delivered a second", ours, "a bare client of JetStream", bare);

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
