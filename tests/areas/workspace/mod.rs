//! Working in a sandbox. Tests that need Podman or Docker have `container` in their name.

mod cli;
mod commands;
mod deaths;
mod files;
mod limits;
mod previews;
mod setup;
mod terminals;

use holdfast_tests::{Engine, Stack, Workspace};

/// A stack with two gateways, and a session of Ann's from the template `work`.
async fn start(engine: &Engine, top: &str, template: &str) -> (Stack, Workspace) {
    let stack = Stack::start(2, &engine.workspace(top, template)).await;
    let work = Workspace::create(&stack.user("ann").await).await;
    (stack, work)
}

/// Shows that time enough has passed for `work` to have slept, had nothing held it. Returns what holds it.
async fn stays_awake(work: &Workspace) -> Vec<String> {
    let fresh = Workspace::create(&work.api).await;
    fresh.is("paused").await;
    fresh.sh("true").await;
    fresh.is("paused").await;
    let state = work.state().await;
    assert_eq!(state["status"], "running");
    state["awake_because"]
        .as_array()
        .unwrap()
        .iter()
        .map(|hold| holdfast_tests::text(&hold["name"]))
        .collect()
}
