//! Waits on the guest of a running sandbox, to store its commands' ends and to notice its death at once.
//!
//! The guest keeps each end until it is asked, so a watch may be dropped or doubled at any moment.

use std::{convert::Infallible, sync::Arc, time::Duration};

use holdfast_guest_client::{
    Guest,
    commands::{Error, record_ends},
};
use holdfast_machines::{backoff::exponential, sandbox::Request};
use holdfast_protocol::{SessionId, sandbox::ChangeCause};
use holdfast_sandbox_driver::Driver;
use holdfast_store::{SandboxRow, Topic};
use tokio::time::sleep;

/// However busy a guest is, or says that it is, it is asked no more often than this.
const SPACING: Duration = Duration::from_millis(100);

pub async fn watch_guest(driver: Arc<Driver>, session: SessionId) -> Infallible {
    let backends = &driver.backends;
    let (changes, backstop) =
        (backends.store.subscribe(Topic::SandboxStatus(session)), backends.settings.sandboxes.probe_interval);
    let (mut version, mut failures) = (None, 0);
    loop {
        let Ok(Some(row)) = backends.store.sandbox_get(session).await else {
            sleep(Duration::from_secs(1)).await;
            continue;
        };
        let Some(guest) = Guest::of(&backends.settings, &row) else {
            (version, failures) = (None, 0);
            changes.changed_or_after(backstop).await;
            continue;
        };
        let asked = tokio::select! {
            asked = record_ends(backends, &guest, &row, version.take()) => asked,
            // A connection to a sandbox that has been put to sleep may never end.
            () = changes.nudge().notified() => continue,
        };
        match asked {
            Ok(status) => {
                (version, failures) = (Some(status.version), 0);
                if status.awaits_setup {
                    let _ = driver.set_up_late(&row, &guest).await;
                }
                sleep(SPACING).await;
            }
            Err(error) => {
                if matches!(error, Error::Guest(_)) {
                    check_if_dead(&driver, &row).await;
                }
                changes.changed_or_after(exponential(SPACING, failures, backstop)).await;
                failures = failures.saturating_add(1);
            }
        }
    }
}

/// The provider decides, since a guest may also be starting, or out of this service's reach.
async fn check_if_dead(driver: &Driver, row: &SandboxRow) {
    if driver.probe(row).await == Some(false) {
        let _ = driver.backends.ask_sandbox(row.session, Request::Check, ChangeCause::Check).await;
    }
}
