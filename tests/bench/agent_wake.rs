//! From a prompt to the first words of OpenCode's answer: in a new container, and in one that is asleep.

use std::time::{Duration, Instant};

use holdfast_tests::{Engine, Stack, headline::next};
use serde_json::json;

use crate::figures::median;

const ROUNDS: usize = 7;
const SETTLE: Duration = Duration::from_secs(2);

pub async fn run() {
    let engine = Engine::container();
    let (_model, settings) = engine.opencode("", "idle_after = '1h'").await;
    let stack = Stack::start(1, &settings).await;
    let ann = stack.user("ann").await;

    let (mut cold, mut woken) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let mut began = Instant::now();
        let session = ann.create(json!({ "sandbox": "opencode" })).await;
        let mut socket = ann.connect_with(&session, "passive=true").await.unwrap();
        for figures in [&mut cold, &mut woken] {
            ann.submit(&session, "Hello").await;
            next(&mut socket, "task.text").await;
            figures.push(began.elapsed().as_secs_f64() * 1000.0);

            next(&mut socket, "task.completed").await;
            tokio::time::sleep(SETTLE).await;
            assert_eq!(ann.ask(&session, "pause").await.ok()["method"], "memory");
            tokio::time::sleep(SETTLE).await;
            began = Instant::now();
        }
        ann.delete(&format!("/sessions/{session}/sandbox")).await.ok();
    }
    let (cold, woken) = (median(cold), median(woken));
    println!(
        "OpenCode's first words, median of {ROUNDS}: cold {cold:.0} ms, woken {woken:.0} ms, ratio {:.2}",
        woken / cold
    );
}
