//! What a provider has for this deployment, and no row accounts for.
//!
//! The provider is listed first and the rows are read second. A name is stored before it is used, and
//! never used again once given up, so one that is listed and then not in its row is wanted by nobody.

use std::{collections::HashMap, fmt::Display};

use holdfast_machines::sandbox::Serial;
use holdfast_protocol::sandbox::SweepAction;
use holdfast_sandbox::Listed;
use holdfast_sandbox_driver::Driver;

use crate::{PAGE, Report};

pub async fn remove(driver: &Driver, report: &mut Report) -> anyhow::Result<()> {
    for configured in driver.providers.all() {
        let provider = &*configured.provider;
        let inventory = match provider.list().await {
            Ok(inventory) => inventory,
            Err(error) => {
                report.note(SweepAction::List, configured, Some(error.into()));
                continue;
            }
        };
        report.0.objects_checked += (inventory.sandboxes.len() + inventory.snapshots.len()) as u64;
        for leak in unaccounted(driver, &inventory.sandboxes).await? {
            report.act(SweepAction::RemoveSandbox, leak, async { Ok(provider.terminate(leak).await?) }).await;
        }
        for leak in unaccounted(driver, &inventory.snapshots).await? {
            report
                .act(SweepAction::RemoveSnapshot, leak, async { Ok(provider.delete_snapshot(leak).await?) })
                .await;
        }
    }
    Ok(())
}

async fn unaccounted<'a, Name: Display>(
    driver: &Driver,
    listed: &'a [Listed<Name>],
) -> anyhow::Result<Vec<&'a Name>> {
    let mut leaks = Vec::new();
    for page in listed.chunks(PAGE as usize) {
        let parsed: Vec<_> =
            page.iter().map(|item| (&item.name, Serial::parse_name(&item.name.to_string()))).collect();
        let sessions: Vec<_> = parsed.iter().filter_map(|(_, parsed)| Some((*parsed)?.0)).collect();
        let rows = driver.backends.store.sandbox_get_many(&sessions).await?;
        let states: HashMap<_, _> = rows.into_iter().map(|row| (row.session, row.state)).collect();
        let is_wanted =
            |(session, serial)| states.get(&session).is_some_and(|state| state.accounts_for(serial));
        leaks.extend(
            parsed.into_iter().filter(|(_, parsed)| !parsed.is_some_and(is_wanted)).map(|(name, _)| name),
        );
    }
    Ok(leaks)
}
