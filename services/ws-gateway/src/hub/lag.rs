//! How far behind the log the hub is, in time. It compares no two machines' clocks.

use std::{collections::VecDeque, convert::Infallible, time::Duration};

use holdfast_protocol::Position;
use tokio::time::{Instant, sleep};

use crate::Gateway;

const SAMPLE_EVERY: Duration = Duration::from_secs(1);
/// Beyond this many, the lag is overstated until the hub has caught up.
const MAX_SAMPLES: usize = 3600;

pub async fn measure(gateway: &Gateway) -> Infallible {
    // Where the log ended at each moment, for as long as the hub has not come that far.
    let mut ends: VecDeque<(Instant, Position)> = VecDeque::new();
    loop {
        if let Some(end) = gateway.backends.log.recent_end()
            && ends.len() < MAX_SAMPLES
            && ends.back().is_none_or(|(_, last)| *last != end)
        {
            ends.push_back((Instant::now(), end));
        }
        {
            let hub = gateway.hub.0.lock();
            ends.retain(|(_, end)| hub.tail.is_before(*end));
        }
        let lag = ends.front().map_or(Duration::ZERO, |(since, _)| since.elapsed());
        gateway.metrics.delivery_lag.record(lag.as_secs_f64(), &[]);
        sleep(SAMPLE_EVERY).await;
    }
}
