//! task-runner gives tasks to agents, and sees each through to its outcome.
//!
//! A task has one runner at a time, which holds the lease on its row and one connection to its agent.
//! All that the runner learns is stored, so another can take over at any moment. It then asks the agent
//! what happened before it sends anything.

mod agents;
mod attempt;
mod changes;
mod guest;
mod proxy_turns;
mod recap;
mod runner;
mod secrets;
mod watch;
mod writer;

use std::{convert::Infallible, future::ready, sync::Arc, time::Duration};

use holdfast_protocol::messages::TaskNudge;
use holdfast_service::{
    Backends, Service, health,
    reconcile::{Pass, every_or_when},
    scheduler::Scheduler,
};
use tokio_util::task::TaskTracker;

use crate::runner::Runner;

pub const SERVICE: Service = Service {
    name: "task-runner",
    about: env!("CARGO_PKG_DESCRIPTION"),
    run: |backends| Box::pin(run(backends)),
};

/// How late a deadline or a cancellation may be seen, or a task whose nudge was lost.
const TICK: Duration = Duration::from_millis(250);
const MAX_TASKS: usize = 1000;
const CONCURRENT_NUDGES: usize = 32;
/// At shutdown each task's lease is released, so that another replica need not wait to take it over.
const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(3);

async fn run(backends: Backends) -> anyhow::Result<()> {
    let tasks = TaskTracker::new();
    let work = async {
        let runner = Arc::new(Runner::new(&backends).await);
        let scheduler = Scheduler::new(tasks.clone(), move |id| Box::pin(runner.clone().run(id)));
        let nudged = |TaskNudge { task }| {
            scheduler.nudge(task, MAX_TASKS);
            ready(Ok::<_, Infallible>(()))
        };
        let start_due = || async {
            backends
                .store
                .task_list_due(MAX_TASKS as u32)
                .await?
                .into_iter()
                .for_each(|id| scheduler.start(id, MAX_TASKS));
            Ok(Pass::Done)
        };
        backends.set_serving();
        tokio::select! {
            never = backends.bus.work(CONCURRENT_NUDGES, nudged) => match never {},
            never = every_or_when("finding tasks", TICK, scheduler.has_room(), start_due) => match never {},
            never = watch::run(&backends) => match never {},
        }
    };
    let outcome = health::serve_worker(&backends, backends.settings.tasks.listen, work).await;
    tasks.close();
    let _ = tokio::time::timeout(HAND_OVER_TIMEOUT, tasks.wait()).await;
    outcome
}
