//! What goes with a provider's start of a sandbox: the pull before it, and after it the set-up, or why it died.

use std::time::Duration;

use holdfast_guest_client::{Environment, Guest, wire};
use holdfast_machines::sandbox::{self, Edge, Outcome};
use holdfast_protocol::{Change, sandbox::ExitStep};
use holdfast_sandbox::{
    Endpoint, Endpoints, Error, ImagePull, Observed, Provider, Result, SandboxExit, SandboxName, Spec,
    owner::Owner,
};
use holdfast_service::Backends;
use holdfast_settings::Template;
use holdfast_store::SandboxRow;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

use crate::{Driver, ledger::unavailable};

const PROGRESS_EVERY: Duration = Duration::from_secs(2);
const ASK_GUEST_EVERY: Duration = Duration::from_millis(50);
const KEPT_OUTPUT_BYTES: usize = 64 << 10;

pub struct Start<'a> {
    pub name: SandboxName,
    backends: &'a Backends,
    row: &'a SandboxRow,
    provider: &'a dyn Provider,
    environment: Environment,
}

impl Driver {
    pub(crate) async fn start_of<'a>(
        &'a self,
        row: &'a SandboxRow,
        provider: &'a dyn Provider,
        name: SandboxName,
    ) -> Result<Start<'a>> {
        let backends = &self.backends;
        let setup = backends.store.setup_get(row.session).await.map_err(unavailable)?;
        // It is the settings that are wrong, and not the sandbox.
        let environment = Environment::open(&backends.settings, row.session, setup)
            .map_err(|error| Error::Unavailable(error.to_string()))?;
        Ok(Start { name, backends, row, provider, environment })
    }

    /// For a running sandbox whose guest still waits, as when an earlier release has started it.
    pub async fn set_up_late(&self, row: &SandboxRow, guest: &Guest) -> Result<()> {
        let Some(instance) = row.state.instance() else { return Ok(()) };
        let name = SandboxName::new(instance.name(row.session))?;
        self.start_of(row, &*self.providers.get(row)?.provider, name).await?.set_up(guest).await.map(drop)
    }
}

impl Start<'_> {
    fn template(&self) -> Option<&Template> {
        self.backends.settings.sandboxes.templates.get(self.row.template.as_str())
    }

    pub fn awaits_setup(&self) -> bool {
        !self.environment.is_empty(self.template()) || self.template().is_some_and(Template::has_setup)
    }

    /// Its progress goes to the session's log. Losing an event of that costs nothing.
    pub async fn pull(&self, spec: &Spec) -> Result<()> {
        let (latest, mut changes) = watch::channel(ImagePull::default());
        let pull =
            async move { self.provider.pull(spec, &|progress| drop(latest.send_replace(progress))).await };
        let report = async {
            while changes.changed().await.is_ok() {
                let progress = changes.borrow_and_update().clone();
                if let Ok(mut tx) = self.backends.begin().await {
                    tx.emit(self.row.session, Change::SandboxPulling(progress));
                    let _ = tx.commit().await;
                }
                let mut ending = changes.clone();
                let _ = tokio::time::timeout(PROGRESS_EVERY, ending.wait_for(|progress| progress.done)).await;
            }
        };
        tokio::join!(pull, report).0
    }

    pub async fn finish(&self, started: Result<Endpoints>) -> Result<Outcome> {
        let endpoints = match started {
            Err(error) if error == Owner::from(&self.name).exited() => return self.exited().await,
            started => started?,
        };
        let guest = Guest::at(&self.backends.settings, &stored(endpoints.clone()), &self.row.guest_key);
        // Even with nothing to set up, its answer says whether the command could be started.
        if let Some(guest) = guest
            && let Some(failed) = self.set_up(&guest).await?
        {
            return Ok(failed);
        }
        running(self.provider, &self.name, endpoints).await
    }

    pub async fn exited(&self) -> Result<Outcome> {
        Ok(self.without_secrets(self.provider.last_exit(&self.name).await.unwrap_or_default()))
    }

    /// `None` if all went well. Otherwise the sandbox has no processes left.
    async fn set_up(&self, guest: &Guest) -> Result<Option<Outcome>> {
        let setup = self.environment.setup(self.template().unwrap_or(&Template::default()));
        let deadline = Instant::now() + self.backends.settings.sandboxes.ready_timeout;
        let failure = loop {
            match guest.set_up(&setup).await {
                Ok(None) => return Ok(None),
                Ok(Some(failure)) => break failure,
                Err(_) if self.provider.inspect(&self.name).await? == Observed::Exited => {
                    return self.exited().await.map(Some);
                }
                Err(error) if Instant::now() > deadline => return Err(Error::Unavailable(error.to_string())),
                Err(_) => sleep(ASK_GUEST_EVERY).await,
            }
        };
        self.provider.halt(&self.name).await?;
        let step = match failure.step {
            wire::Step::Repo => ExitStep::Repo,
            wire::Step::Setup => ExitStep::Setup,
            wire::Step::OnStart => ExitStep::OnStart,
            wire::Step::Command => ExitStep::Command,
        };
        let exit =
            SandboxExit { step, exit_code: Some(failure.code), out_of_memory: false, output: failure.output };
        Ok(Some(self.without_secrets(exit)))
    }

    /// It is cut afterwards, so that no part of a secret is left at the cut.
    fn without_secrets(&self, exit: SandboxExit) -> Outcome {
        let output = self.environment.hide(&self.backends.settings, self.row, &exit.output);
        Outcome::Exited(SandboxExit { output, ..exit }.cut_to(KEPT_OUTPUT_BYTES))
    }
}

pub async fn running(provider: &dyn Provider, name: &SandboxName, endpoints: Endpoints) -> Result<Outcome> {
    Ok(Outcome::Running(stored(endpoints), provider.deadline(name).await?.map(Into::into)))
}

pub fn stored(endpoints: Endpoints) -> sandbox::Endpoints {
    let convert = |endpoint: Endpoint| match endpoint.to_string() {
        address if endpoint.tls => sandbox::Endpoint::Edge(Edge { address, pass: endpoint.pass }),
        relay if endpoint.relayed => sandbox::Endpoint::Relayed { relay },
        address => sandbox::Endpoint::Direct(address),
    };
    endpoints.into_iter().map(|(name, endpoint)| (name, convert(endpoint))).collect()
}
