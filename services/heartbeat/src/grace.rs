//! Ends the sessions whose user did not come back in time.

use holdfast_machines::session::Input;
use holdfast_service::{Backends, reconcile::Pass};
use holdfast_store::{SessionRow, Write};

const PAGE: u32 = 100;

pub async fn end_overdue(backends: &Backends) -> anyhow::Result<Pass> {
    let overdue = backends.store.session_list_past_grace(PAGE).await?;
    for row in &overdue {
        fire(backends, row).await?;
    }
    Ok(Pass::more_if(overdue.len() == PAGE as usize))
}

#[tracing::instrument(name = "grace due", skip_all, fields(session = %row.id))]
async fn fire(backends: &Backends, row: &SessionRow) -> anyhow::Result<()> {
    let due = Input::GraceDue(backends.fencing.read_holds(row.id).await);
    let mut tx = backends.begin().await?;
    match tx.session_advance(row, due, backends.settings.heartbeat.session_grace).await? {
        Write::Done => Ok(tx.commit().await?),
        // A link has opened, or another replica got here first.
        Write::Superseded => Ok(()),
    }
}
