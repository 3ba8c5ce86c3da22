//! snapshot-controller puts idle sandboxes to sleep and wakes them.
//!
//! The rules are in `holdfast_machines::sandbox`, and `holdfast_sandbox_driver` carries them out. This
//! service decides only when to run the driver: at a deadline, on a request, or when a probe fails.

mod owner;
mod watch;

use std::{convert::Infallible, future::ready, sync::Arc, time::Duration};

use holdfast_machines::sandbox::Request;
use holdfast_protocol::{SessionId, messages::SandboxNudge, sandbox::ChangeCause};
use holdfast_sandbox_driver::{Driver, Ownership};
use holdfast_service::{
    Backends, Service, health,
    reconcile::{Pass, every, every_or_when},
    scheduler::Scheduler,
};
use tokio_util::task::TaskTracker;

use crate::owner::Owner;

pub const SERVICE: Service = Service {
    name: "snapshot-controller",
    about: env!("CARGO_PKG_DESCRIPTION"),
    run: |backends| Box::pin(run(backends)),
};

/// How late a deadline may fire, or a request be seen if its nudge is lost.
const TICK: Duration = Duration::from_millis(250);
const MAX_DRIVES: usize = 128;
/// A nudge says nothing of its tenant. So once this many run, more are started only by the list, which goes round.
const MAX_DRIVES_OF_A_TENANT: usize = MAX_DRIVES / 2;
/// How long a sandbox may run on after its tenant is suspended, or has used the month's awake time.
const ENFORCE_EVERY: Duration = Duration::from_secs(2);
/// Deadlines get only some of the room, so that a wake never queues behind a crowd that is falling asleep.
const MAX_DRIVES_FOR_DEADLINES: usize = 16;
const CONCURRENT_NUDGES: usize = 32;
/// A sleep or a wake that is cut short is finished by another replica, but only once its lease has run out.
const FINISH_TIMEOUT: Duration = Duration::from_secs(20);
const PRUNE_EVERY: Duration = Duration::from_mins(1);

async fn run(backends: Backends) -> anyhow::Result<()> {
    let drives = TaskTracker::new();
    let work = async {
        let driver = Arc::new(Driver::new(&backends).await?);
        let owner = Owner::new(driver.clone());
        let scheduler = Scheduler::new(drives.clone(), move |session| {
            let driver = driver.clone();
            Box::pin(async move { driver.drive(session, Ownership::Owned).await })
        });
        let nudged = |SandboxNudge { session }| {
            scheduler.nudge(session, MAX_DRIVES_OF_A_TENANT);
            ready(Ok::<_, Infallible>(()))
        };
        backends.set_serving();
        tokio::select! {
            never = backends.bus.work(CONCURRENT_NUDGES, nudged) => match never {},
            never = every_or_when("sandbox deadlines", TICK, scheduler.has_room(), || start_due(&backends, &scheduler)) => match never {},
            never = owner.run() => match never {},
            never = every("enforcing limits", ENFORCE_EVERY, || pause_overdue(&backends)) => match never {},
            never = every("pruning rows", PRUNE_EVERY, || prune(&backends)) => match never {},
        }
    };
    let outcome = health::serve_worker(&backends, backends.settings.sandboxes.listen, work).await;
    drives.close();
    let _ = tokio::time::timeout(FINISH_TIMEOUT, drives.wait()).await;
    outcome
}

async fn start_due(
    Backends { store, .. }: &Backends,
    scheduler: &Scheduler<SessionId>,
) -> anyhow::Result<Pass> {
    for session in store.sandbox_list_asked(MAX_DRIVES as u32, MAX_DRIVES_OF_A_TENANT as u32).await? {
        scheduler.start(session, MAX_DRIVES);
    }
    for session in store.sandbox_list_due(2 * MAX_DRIVES_FOR_DEADLINES as u32).await? {
        scheduler.start(session, MAX_DRIVES_FOR_DEADLINES);
    }
    Ok(Pass::Done)
}

async fn pause_overdue(backends: &Backends) -> anyhow::Result<Pass> {
    for session in backends.store.limit_list_overdue_sandboxes().await? {
        backends.ask_sandbox(session, Request::Pause, ChangeCause::Limit).await?;
    }
    Ok(Pass::Done)
}

async fn prune(Backends { store, settings, .. }: &Backends) -> anyhow::Result<Pass> {
    let more = store.request_prune(Duration::from_hours(1)).await?
        | store.tool_call_prune(Duration::from_hours(24)).await?
        | store.command_prune(settings.heartbeat.keep_records).await?;
    Ok(Pass::more_if(more))
}
