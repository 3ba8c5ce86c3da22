//! The machine's calls, put to a provider or to the resume gate.

use std::time::Duration;

use holdfast_machines::sandbox::{self, Call, Edge, FailureKind, Outcome, Serial};
use holdfast_protocol::sandbox::ResumeQuestion;
use holdfast_sandbox::{Endpoint, Endpoints, Error, Observed, Provider, Result, SandboxName, SnapshotName};
use holdfast_store::SandboxRow;
use serde::Deserialize;

use super::Driver;

const GATE_TIMEOUT: Duration = Duration::from_secs(5);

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
                let (name, spec) = (sandbox(instance)?, self.providers.spec(row, configured)?);
                self.providers.note_own_password(row, configured, &name).await?;
                running(provider, &name, provider.create(&name, &spec, from.as_ref()).await?).await
            }
            Call::Inspect(instance) => match provider.inspect(&sandbox(instance)?).await? {
                Observed::Running(endpoints) => running(provider, &sandbox(instance)?, endpoints).await,
                Observed::Frozen | Observed::Checkpointed => Ok(Outcome::Asleep),
                Observed::Exited => Ok(Outcome::Exited),
                Observed::Reverted => Ok(Outcome::Reverted),
                Observed::Missing => Err(Error::NotFound(format!("sandbox {}", sandbox(instance)?))),
            },
            Call::Resume(instance) => {
                let name = sandbox(instance)?;
                running(provider, &name, provider.resume(&name).await?).await
            }
            Call::Restart(instance) => {
                let name = sandbox(instance)?;
                let endpoints = match self.providers.spec_of_existing(row, configured) {
                    Some(spec) => provider.restart_with(&name, &spec).await?,
                    None => provider.restart(&name).await?,
                };
                running(provider, &name, endpoints).await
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
        #[derive(Deserialize)]
        struct Explanation {
            message: String,
        }

        let Some(url) = &self.backends.settings.sandboxes.resume_gate else { return Outcome::Done };
        let SandboxRow { session, tenant, user, template, .. } = row.clone();
        match self
            .callbacks
            .post(url, &ResumeQuestion { session, tenant, user, template }, GATE_TIMEOUT)
            .await
        {
            Ok((status, _)) if status.is_success() => Outcome::Done,
            Ok((status, body)) if matches!(status.as_u16(), 402 | 403) => {
                let why = holdfast_protocol::json::parse_lossy(&body).map(|Explanation { message }| message);
                Outcome::Failed(
                    FailureKind::Permanent,
                    why.unwrap_or_else(|_| "the resume gate said no".into()),
                )
            }
            Ok((status, _)) => Outcome::Failed(FailureKind::Temporary, format!("it answered {status}")),
            Err(error) => Outcome::Failed(FailureKind::Temporary, format!("{error:#}")),
        }
    }
}

async fn running(provider: &dyn Provider, name: &SandboxName, endpoints: Endpoints) -> Result<Outcome> {
    Ok(Outcome::Running(stored(endpoints), provider.deadline(name).await?.map(Into::into)))
}

fn stored(endpoints: Endpoints) -> sandbox::Endpoints {
    let convert = |endpoint: Endpoint| match endpoint.to_string() {
        address if endpoint.tls => sandbox::Endpoint::Edge(Edge { address, pass: endpoint.pass }),
        relay if endpoint.relayed => sandbox::Endpoint::Relayed { relay },
        address => sandbox::Endpoint::Direct(address),
    };
    endpoints.into_iter().map(|(name, endpoint)| (name, convert(endpoint))).collect()
}
