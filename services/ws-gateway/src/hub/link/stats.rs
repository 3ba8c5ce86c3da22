//! A link's signs of life, and its figures.

use std::time::Duration;

use holdfast_machines::liveness::{self, Step};
use holdfast_protocol::LinkStats;
use tokio_tungstenite::tungstenite::Message;

use super::Link;

#[derive(Default)]
pub(super) struct Counts {
    messages: u64,
    bytes: u64,
}

impl Counts {
    fn count(&mut self, bytes: usize) {
        self.messages += 1;
        self.bytes += bytes as u64;
    }
}

impl Link {
    pub fn age(&self) -> Duration {
        self.opened.elapsed()
    }

    pub async fn while_storing<T>(&self, work: impl Future<Output = T>) -> T {
        self.state.lock().storing = true;
        let outcome = work.await;
        self.state.lock().storing = false;
        outcome
    }

    pub fn tick(&self, policy: liveness::Policy) -> Step {
        let mut state = self.state.lock();
        if state.storing {
            state.liveness.heard(self.age());
        }
        state.liveness.tick(policy, self.age())
    }

    /// Any frame shows life.
    pub fn note_received(&self, message: &Message) {
        let (mut state, now) = (self.state.lock(), self.age());
        state.liveness.heard(now);
        match message {
            Message::Text(_) | Message::Binary(_) => state.received.count(message.len()),
            Message::Pong(payload) => {
                if let Ok(sent) = payload.as_ref().try_into().map(u64::from_be_bytes) {
                    state.liveness.measured(Duration::from_micros(sent), now);
                }
            }
            _ => {}
        }
    }

    /// It carries the time, which its pong brings back.
    pub fn ping_message(&self) -> Message {
        let sent = u64::try_from(self.age().as_micros()).unwrap_or(u64::MAX);
        Message::Ping(sent.to_be_bytes().to_vec().into())
    }

    pub fn count_sent(&self, bytes: usize) {
        self.state.lock().sent.count(bytes);
    }

    pub fn stats(&self) -> LinkStats {
        let (state, age) = (self.state.lock(), self.age());
        let millis = |duration: Duration| duration.as_millis().try_into().unwrap_or(u64::MAX);
        let latencies_ms = state.liveness.latencies_ms();
        let count = latencies_ms.len() as f64;
        LinkStats {
            uptime_ms: millis(age),
            silent_ms: millis(state.liveness.silent_for(age)),
            messages_in: state.received.messages,
            messages_out: state.sent.messages,
            bytes_in: state.received.bytes,
            bytes_out: state.sent.bytes,
            average_latency_ms: (count > 0.0).then(|| latencies_ms.iter().sum::<f64>() / count),
            latencies_ms,
            missed_pings: state.liveness.missed(),
            warning: state.liveness.is_warned(),
        }
    }
}
