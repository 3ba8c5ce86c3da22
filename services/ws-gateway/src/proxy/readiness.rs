//! Finds out whether anything listens behind something that accepts every connection. The caller's own
//! request cannot be the test, since its body can be sent only once.

use std::{collections::HashMap, sync::LazyLock, time::Duration};

use anyhow::Result;
use axum::{body::Body, extract::Request};
use holdfast_protocol::Timestamp;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

/// A path that no server is likely to act on.
const PATH: &str = "/.holdfast-knock";
/// Longer than a connection may take, so that silence is the server's and not the network's.
const TIMEOUT: Duration = Duration::from_secs(12);
/// A cloud counts requests.
const PAUSE: Duration = Duration::from_millis(50);
/// For how long an answer shows that a port is open.
const KNOWN_OPEN_FOR: Duration = Duration::from_secs(10);

/// When each port last answered.
static ANSWERED: LazyLock<Mutex<HashMap<ReadinessProbe, Instant>>> = LazyLock::new(Mutex::default);

/// Asks a port, during one run of its sandbox.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct ReadinessProbe {
    pub address: String,
    pub running_since: Timestamp,
}

impl ReadinessProbe {
    /// `send` fails unless the sandbox's own server answers.
    pub async fn check<Sent>(&self, send: impl FnOnce(Request) -> Sent) -> Result<()>
    where
        Sent: Future<Output = Result<()>>,
    {
        let is_recent = |at: &Instant| at.elapsed() < KNOWN_OPEN_FOR;
        if ANSWERED.lock().get(self).is_some_and(is_recent) {
            return Ok(());
        }
        ANSWERED.lock().retain(|_, at| is_recent(at));
        let request = Request::options(PATH).body(Body::empty())?;
        // A server that is too busy to answer is listening all the same.
        let Ok(outcome) = timeout(TIMEOUT, send(request)).await else { return Ok(()) };
        self.note(outcome.is_ok());
        if outcome.is_err() {
            sleep(PAUSE).await;
        }
        outcome
    }

    pub fn note(&self, answered: bool) {
        if answered {
            ANSWERED.lock().insert(self.clone(), Instant::now());
        } else {
            ANSWERED.lock().remove(self);
        }
    }
}
