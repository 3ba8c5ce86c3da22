//! A link's signs of life, and its figures.

use std::time::Duration;

use holdfast_machines::pulse::{self, Step};
use holdfast_protocol::LinkStats;

use super::Link;

#[derive(Default)]
pub(super) struct Tally {
    messages: u64,
    bytes: u64,
}

impl Tally {
    pub(super) fn count(&mut self, bytes: usize) {
        self.messages += 1;
        self.bytes += bytes as u64;
    }
}

impl Link {
    pub(super) fn age(&self) -> Duration {
        self.opened.elapsed()
    }

    pub async fn while_storing<T>(&self, work: impl Future<Output = T>) -> T {
        self.state.lock().storing = true;
        let outcome = work.await;
        self.state.lock().storing = false;
        outcome
    }

    pub(super) fn tick(&self, policy: pulse::Policy) -> Step {
        let mut state = self.state.lock();
        if state.storing {
            state.pulse.heard(self.age());
        }
        state.pulse.tick(policy, self.age())
    }

    pub(super) fn count_sent(&self, bytes: usize) {
        self.state.lock().sent.count(bytes);
    }

    pub fn stats(&self) -> LinkStats {
        let (state, age) = (self.state.lock(), self.age());
        let millis = |duration: Duration| duration.as_millis().try_into().unwrap_or(u64::MAX);
        let latencies_ms = state.pulse.latencies_ms();
        let count = latencies_ms.len() as f64;
        LinkStats {
            uptime_ms: millis(age),
            silent_ms: millis(state.pulse.silent_for(age)),
            messages_in: state.received.messages,
            messages_out: state.sent.messages,
            bytes_in: state.received.bytes,
            bytes_out: state.sent.bytes,
            average_latency_ms: (count > 0.0).then(|| latencies_ms.iter().sum::<f64>() / count),
            latencies_ms,
            missed_pings: state.pulse.missed(),
            warning: state.pulse.is_warned(),
        }
    }
}
