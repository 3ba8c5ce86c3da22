//! Events from a writer to a reader in each of many sessions, at a set pace.

use std::{collections::VecDeque, time::Duration};

use futures_util::{FutureExt, future::try_join_all};
use holdfast_tests::within;
use tokio::time::{Instant, sleep_until};

use crate::contender::Wire;

pub const SESSIONS: usize = 1000;
pub const WARM_UP: Duration = Duration::from_secs(2);
pub const MEASURED: Duration = Duration::from_secs(5);
/// A contender's top rate is the better of the two.
pub const WINDOWS: [usize; 2] = [1, 8];

#[derive(Clone, Copy)]
pub enum Pace {
    /// This many of a session's events are on their way at all times.
    Window(usize),
    /// Events a second in all. Each is timed from when it was due, however late it was sent.
    Rate(f64),
}

pub struct Session {
    pub writer: Wire,
    pub reader: Wire,
}

/// Returns the latency in milliseconds of each event in the measured stretch. All must arrive, in order.
pub async fn load(sessions: &mut Vec<Session>, pace: Pace) -> Vec<f64> {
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
