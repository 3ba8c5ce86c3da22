//! Shows a person at a terminal that a wait is still going on.

use std::{
    io::{IsTerminal, Write},
    pin::pin,
    time::{Duration, Instant},
};

const TICK: Duration = Duration::from_secs(1);

pub async fn waiting<T>(what: &str, work: impl Future<Output = T>) -> T {
    if !std::io::stderr().is_terminal() {
        return work.await;
    }
    let (began, mut work) = (Instant::now(), pin!(work));
    loop {
        let done = tokio::time::timeout(TICK, &mut work).await;
        let line =
            if done.is_ok() { String::new() } else { format!("{what}: {} s", began.elapsed().as_secs()) };
        // Back to the start of the line, and erase it.
        let _ = write!(std::io::stderr(), "\r\x1b[2K{line}");
        if let Ok(outcome) = done {
            return outcome;
        }
    }
}
