//! Tests that need Podman or Docker have `container` in their name.

pub mod callbacks;
mod crashes;
mod cycles;
mod expiry;
mod failures;
mod holds;
mod proxy;
mod requests;
pub mod sweeper;
mod text;

use std::{fs, path::PathBuf};

use holdfast_tests::{Counter, Engine, Stack, text, until};

/// A stack with two gateways, and a counter that has counted to 1 and written the file `note`.
async fn start(engine: &Engine, top: &str, template: &str) -> (Stack, Counter) {
    let stack = Stack::start(2, &engine.settings(top, template)).await;
    let counter = another(&stack).await;
    (stack, counter)
}

async fn another(stack: &Stack) -> Counter {
    let counter = Counter::create(&stack.user("ann").await).await;
    assert_eq!(counter.next().await, 1);
    counter.write("note", "kept").await;
    counter
}

/// The statuses in the session's log, once that has caught up with the sandbox.
pub async fn timeline(counter: &Counter) -> Vec<String> {
    holdfast_tests::eventually("the log to catch up", async || {
        let events = counter.api.history(&counter.session).await;
        let statuses: Vec<String> =
            events.iter().filter_map(|event| Some(event["data"]["status"].as_str()?.to_owned())).collect();
        (statuses.last() == Some(&text(&counter.state().await["status"]))).then_some(statuses)
    })
    .await
}

/// Shows that time enough has passed for `counter` to have slept, had nothing held it.
async fn outlast_a_fresh_one(stack: &Stack) {
    let fresh = Counter::create(&stack.user("control").await).await;
    fresh.is("paused").await;
    fresh.next().await;
    until("a second sleep", async || {
        timeline(&fresh).await.iter().filter(|status| *status == "paused").count() >= 2
    })
    .await;
}

/// The process provider's folder for this deployment's `sandbox`es or `snapshot`s.
fn shelf(stack: &Stack, kind: &str) -> PathBuf {
    let mut folders = fs::read_dir(stack.dir().join("sandboxes")).unwrap().map(|entry| entry.unwrap().path());
    folders
        .find(|path| path.extension().is_some_and(|it| it == kind) && path.file_stem().unwrap().len() == 12)
        .unwrap()
}

fn names_on(stack: &Stack, kind: &str) -> Vec<String> {
    fs::read_dir(shelf(stack, kind))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect()
}
