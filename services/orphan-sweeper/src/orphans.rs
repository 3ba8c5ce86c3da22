//! Rows that are awake with nobody looking after them.

use anyhow::{bail, ensure};
use holdfast_fencing::Presence;
use holdfast_machines::sandbox::{Request, Step};
use holdfast_protocol::{
    SessionId,
    sandbox::{ChangeCause, SandboxStatus, SweepAction},
};
use holdfast_sandbox_driver::{Driver, Ownership, leases};
use holdfast_store::SandboxRow;
use tokio::time::Instant;

use crate::{PAGE, Report};

pub async fn settle(driver: &Driver, report: &mut Report) -> anyhow::Result<()> {
    let store = &driver.backends.store;
    let (mut suspects, mut after) = (Vec::new(), None);
    loop {
        let page = store.sandbox_list_awake(after, PAGE).await?;
        for &session in &page {
            if driver.backends.fencing.presence(&leases::runtime(session)).await != Presence::Alive {
                suspects.push(session);
            }
        }
        report.0.rows_checked += page.len() as u64;
        let Some(&last) = page.last() else { break };
        after = Some(last);
    }
    let Some(&first) = suspects.first() else { return Ok(()) };

    // A sandbox that has just woken, or whose controller has just started, has no lease yet.
    let (fencing, lease) = (&driver.backends.fencing, driver.backends.settings.redis.lease);
    let began = Instant::now();
    while began.elapsed() < lease {
        tokio::time::sleep(fencing.renew_every()).await;
        // Redis is sure of an absence only after a lease of unbroken use, and no other service may be up.
        fencing.presence(&leases::runtime(first)).await;
    }
    for session in suspects {
        if let Some(row) = store.sandbox_get(session).await?.filter(|row| !row.is_leased) {
            settle_one(driver, row, report).await?;
        }
    }
    Ok(())
}

async fn settle_one(driver: &Driver, row: SandboxRow, report: &mut Report) -> anyhow::Result<()> {
    let (backends, session, status) = (&driver.backends, row.session, row.state.status());
    if matches!(status, SandboxStatus::Paused | SandboxStatus::Stopped) {
        return Ok(());
    }
    let presence = async |lease: fn(SessionId) -> String| backends.fencing.presence(&lease(session)).await;
    match (presence(leases::runtime).await, presence(leases::owner).await) {
        (Presence::Alive, _) => {}
        (Presence::Unsure, _) | (_, Presence::Unsure) => bail!("Redis cannot yet say who is alive"),
        (Presence::Gone, Presence::Alive) => {
            let ask = async { Ok(backends.ask_sandbox(session, Request::Check, ChangeCause::Check).await?) };
            report.act(SweepAction::AskOwner, session, ask).await;
        }
        (Presence::Gone, Presence::Gone) if status != SandboxStatus::Running => {
            report
                .act(SweepAction::FinishTransition, session, driver.drive(session, Ownership::Orphaned))
                .await;
        }
        (Presence::Gone, Presence::Gone) => match driver.plan(row, Ownership::Orphaned).await.step {
            Step::Wait(_) => report.note(SweepAction::LeaveInUse, session, None),
            Step::Store(_) | Step::Call(_) => {
                report.act(SweepAction::PauseOrphan, session, pause(driver, session)).await
            }
        },
    }
    Ok(())
}

async fn pause(driver: &Driver, session: SessionId) -> anyhow::Result<()> {
    driver.drive(session, Ownership::Orphaned).await?;
    let Some(row) = driver.backends.store.sandbox_get(session).await? else { return Ok(()) };
    let state = row.state.describe(session);
    ensure!(
        state.pause_reason.is_some(),
        "it is {}: {}",
        state.status,
        state.error.as_deref().unwrap_or("it came into use")
    );
    Ok(())
}
