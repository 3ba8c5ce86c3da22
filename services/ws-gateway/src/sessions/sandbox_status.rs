//! A sandbox as clients see it. Looking neither wakes it nor keeps it awake.

use holdfast_guest_client::commands;
use holdfast_machines::{holds, sandbox::idle::Cause};
use holdfast_protocol::sandbox::Sandbox;
use holdfast_store::SandboxRow;

use crate::Gateway;

impl Gateway {
    pub async fn describe_sandbox(&self, row: SandboxRow) -> Sandbox {
        let mut view = Sandbox {
            state: row.state.describe(row.session),
            awake_because: Vec::new(),
            sleep_at: None,
            keeps_memory_for: holds::keeps_memory(&row.holds, row.now).map(Into::into),
            expires_at: None,
            completion: row.completion.clone(),
            template: row.template.clone(),
        };
        if let Some(run) = row.state.running() {
            let policy = self.settings().idle_policy(&view.template, row.client_type.as_ref());
            let usage = commands::usage(&self.backends, &row).await;
            view.awake_because = usage.awake_because(policy, Cause::Idle, run.since, row.now);
            view.sleep_at = usage.sleep_at(policy, run.since, row.now);
            view.expires_at = run.expires_at;
        }
        view
    }
}
