//! The machine's calls, put to a provider or to the resume gate.

use std::time::Duration;

use holdfast_guest_client::{Guest, commands::record_ends};
use holdfast_machines::sandbox::{Call, FailureKind, Outcome, Serial};
use holdfast_protocol::sandbox::ResumeQuestion;
use holdfast_sandbox::{Error, Observed, Result, SandboxName, SnapshotName};
use holdfast_store::SandboxRow;

use super::{
    Driver,
    start::{running, stored},
};

const LAST_ENDS_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) fn name(call: Call) -> &'static str {
    match call {
        Call::AskGate => "resume_gate",
        Call::Create { .. } => "create",
        Call::Inspect(_) => "inspect",
        Call::Resume(_) => "resume",
        Call::Restart(_) => "restart",
        Call::Checkpoint(_) => "checkpoint",
        Call::Freeze(_) => "freeze",
        Call::Snapshot { .. } => "snapshot",
        Call::Halt(_) => "halt",
        Call::Terminate(_) => "terminate",
        Call::DeleteSnapshot(_) => "delete_snapshot",
    }
}

impl Driver {
    /// Whether a row that says `running` is right. `None` if the provider cannot say.
    pub async fn probe(&self, row: &SandboxRow) -> Option<bool> {
        let name = SandboxName::new(row.state.instance()?.name(row.session)).ok()?;
        match self.providers.get(row).ok()?.provider.inspect(&name).await.ok()? {
            Observed::Running(endpoints) => Some(row.state.running()?.endpoints == stored(endpoints)),
            _ => Some(false),
        }
    }

    #[tracing::instrument(skip_all, fields(otel.name = name(call), otel.kind = "client", provider = row.provider))]
    pub(super) async fn call(&self, row: &SandboxRow, call: Call) -> Outcome {
        self.try_call(row, call).await.unwrap_or_else(|error| {
            let kind = match error {
                Error::NotFound(_) => FailureKind::NotFound,
                Error::Unavailable(_) | Error::Denied(_) => FailureKind::Temporary,
                Error::Unsupported(_) | Error::Invalid(_) | Error::Failed(_) => FailureKind::Permanent,
            };
            Outcome::Failed(kind, error.to_string())
        })
    }

    /// So that a command which has exited is not taken for lost with the rest. A frozen guest cannot say.
    async fn record_last_ends(&self, row: &SandboxRow) {
        let guest =
            row.state.last_endpoints().and_then(|it| Guest::at(&self.backends.settings, it, &row.guest_key));
        if let Some(guest) = guest.filter(|_| !row.commands.is_empty()) {
            let _ =
                tokio::time::timeout(LAST_ENDS_TIMEOUT, record_ends(&self.backends, &guest, row, None)).await;
        }
    }

    async fn try_call(&self, row: &SandboxRow, call: Call) -> Result<Outcome> {
        let configured = self.providers.get_or_place(row).await?;
        let provider = &*configured.provider;
        let sandbox = |serial: Serial| SandboxName::new(serial.name(row.session));
        let snapshot = |serial: Serial| SnapshotName::new(serial.name(row.session));
        let done = |()| Outcome::Done;
        match call {
            Call::AskGate => Ok(self.ask_gate(row).await),
            Call::Create { instance, from } => {
                let from = from.map(snapshot).transpose()?;
                let start = self.start_of(row, provider, sandbox(instance)?).await?;
                let spec = self.providers.spec(row, configured, start.awaits_setup())?;
                self.providers.note_own_password(row, configured, &start.name).await?;
                if from.is_none() {
                    start.pull(&spec).await?;
                }
                start.finish(provider.create(&start.name, &spec, from.as_ref()).await).await
            }
            Call::Inspect(instance) => match provider.inspect(&sandbox(instance)?).await? {
                Observed::Running(endpoints) if row.state.running().is_some() => {
                    running(provider, &sandbox(instance)?, endpoints).await
                }
                // The start that seemed to fail has worked.
                Observed::Running(endpoints) => {
                    self.start_of(row, provider, sandbox(instance)?).await?.finish(Ok(endpoints)).await
                }
                Observed::Frozen | Observed::Checkpointed => Ok(Outcome::Asleep),
                Observed::Exited => self.start_of(row, provider, sandbox(instance)?).await?.exited().await,
                Observed::Reverted => Ok(Outcome::Reverted),
                Observed::Missing => Err(Error::NotFound(format!("sandbox {}", sandbox(instance)?))),
            },
            Call::Resume(instance) => {
                let name = sandbox(instance)?;
                running(provider, &name, provider.resume(&name).await?).await
            }
            Call::Restart(instance) => {
                let start = self.start_of(row, provider, sandbox(instance)?).await?;
                let started = match self.providers.spec_of_existing(row, configured, start.awaits_setup()) {
                    Some(spec) => provider.restart_with(&start.name, &spec).await,
                    None => provider.restart(&start.name).await,
                };
                start.finish(started).await
            }
            Call::Checkpoint(instance) => {
                let name = sandbox(instance)?;
                provider.checkpoint(&name).await?;
                Ok(provider
                    .deadline(&name)
                    .await?
                    .map_or(Outcome::Done, |until| Outcome::KeptUntil(until.into())))
            }
            Call::Freeze(instance) => provider.freeze(&sandbox(instance)?).await.map(done),
            Call::Snapshot { instance, snapshot: serial } => {
                self.record_last_ends(row).await;
                if provider.capabilities().freezes_for_snapshots {
                    provider.freeze(&sandbox(instance)?).await?;
                }
                provider.snapshot(&sandbox(instance)?, &snapshot(serial)?).await.map(done)
            }
            Call::Halt(instance) => provider.halt(&sandbox(instance)?).await.map(done),
            Call::Terminate(instance) => provider.terminate(&sandbox(instance)?).await.map(done),
            Call::DeleteSnapshot(serial) => provider.delete_snapshot(&snapshot(serial)?).await.map(done),
        }
    }

    async fn ask_gate(&self, row: &SandboxRow) -> Outcome {
        let SandboxRow { session, tenant, user, template, state, .. } = row.clone();
        match self
            .callbacks
            .ask_gate(&ResumeQuestion { session, tenant, user, template, first: !state.has_run() })
            .await
        {
            Ok(Ok(())) => Outcome::Done,
            Ok(Err(why)) => Outcome::Failed(FailureKind::Permanent, why),
            Err(error) => Outcome::Failed(FailureKind::Temporary, format!("{error:#}")),
        }
    }
}
