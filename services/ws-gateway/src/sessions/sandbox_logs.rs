//! The output of a template's command. Reading it wakes nothing.

use holdfast_guest_client::{
    Guest,
    wire::{MAIN, Question, RefusalKind},
};
use holdfast_protocol::{
    api::Role,
    sandbox::{LogsQuery, SandboxLogs},
    setup::Permission,
};
use holdfast_store::SandboxRow;

use super::{access::Access, setup::require};
use crate::{Gateway, failure::Result};

impl Gateway {
    /// Anyone who reaches the session may read why its sandbox died. What it writes while it lives is for those who
    /// could look anyway.
    pub async fn sandbox_logs(&self, access: &Access, query: LogsQuery) -> Result<SandboxLogs> {
        let row = self.sandbox(access.open()?.id).await?;
        let template = self.settings().sandboxes.templates.get(row.template.as_str());
        let allowed = if access.caller.role == Role::Admin {
            Ok(())
        } else {
            require(template, Permission::Commands).map(drop)
        };
        let is_live = row.state.running().is_some() && !query.previous;
        if is_live && allowed.is_ok() {
            return self
                .live_logs(&self.guest_of(&row)?, &row, query.after.as_ref().map(|it| it.as_str()))
                .await;
        }
        let Some(exit) = self.backends.store.sandbox_get_exit(row.session).await? else {
            return if is_live { allowed } else { Ok(()) }.map(|()| SandboxLogs::default());
        };
        Ok(SandboxLogs { exit: Some(exit.cut_to(0)), output: exit.output, ..SandboxLogs::default() })
    }

    /// A cursor is the guest's boot and an offset, so that one from before a restart begins anew.
    async fn live_logs(&self, guest: &Guest, row: &SandboxRow, after: Option<&str>) -> Result<SandboxLogs> {
        let boot = guest.status(&Question::default()).await?.boot;
        let offset =
            after.and_then(|cursor| cursor.strip_prefix(&boot)?.strip_prefix('-')?.parse().ok()).unwrap_or(0);
        let output = match guest.output(MAIN, offset).await {
            Err(error) if error.is(RefusalKind::NotFound) => return Ok(SandboxLogs::default()),
            output => output?,
        };
        let mut bytes = output.bytes(None);
        // Part of a character waits for the rest.
        let unfinished =
            bytes.utf8_chunks().last().map_or(0, |chunk| match str::from_utf8(chunk.invalid()) {
                Err(error) if error.error_len().is_none() => chunk.invalid().len(),
                _ => 0,
            });
        bytes.truncate(bytes.len() - unfinished);
        Ok(SandboxLogs {
            output: self.environment(row.session).await?.hide(
                self.settings(),
                row,
                &String::from_utf8_lossy(&bytes),
            ),
            exit: None,
            dropped_bytes: output.from.saturating_sub(offset),
            next: format!("{boot}-{}", output.from + bytes.len() as u64).parse().ok(),
        })
    }
}
