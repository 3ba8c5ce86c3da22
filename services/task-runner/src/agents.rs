//! Finds the agent of a task, and wakes its sandbox if it has one.

use std::{collections::BTreeMap, sync::Arc};

use holdfast_acp::Acp;
use holdfast_agent::{Agent, Error};
use holdfast_guest_client::Guest;
use holdfast_machines::sandbox::{Edge, Endpoint, Request};
use holdfast_openclaw::OpenClaw;
use holdfast_opencode::OpenCode;
use holdfast_protocol::{ErrorCode, Refusal, sandbox::ChangeCause, task::TaskCode};
use holdfast_service::{Backends, reconcile::until_it_works};
use holdfast_settings::{AGENT_PORT, AgentKind, SandboxAgent, Secret, Settings, is_sandbox_lane};
use holdfast_store::{SandboxRow, TaskRow};

use crate::{guest::AgentsGuest, recap::StoredTurns};

/// Why an attempt came to nothing.
pub enum AttemptError {
    /// Try again.
    Unreachable(String),
    Fatal(TaskCode, String),
}

impl From<Error> for AttemptError {
    fn from(error: Error) -> Self {
        match error {
            Error::Unreachable(_) => Self::Unreachable(error.to_string()),
            Error::Unauthorized(_) => Self::Fatal(TaskCode::AgentUnauthorized, error.to_string()),
            Error::Unavailable(_) => Self::Fatal(TaskCode::AgentUnavailable, error.to_string()),
            Error::Unusable(_) => Self::Fatal(TaskCode::AgentGarbage, error.to_string()),
        }
    }
}

impl From<holdfast_store::Error> for AttemptError {
    fn from(error: holdfast_store::Error) -> Self {
        tracing::warn!("{error}");
        Self::Unreachable("Postgres is not answering".into())
    }
}

pub struct Reached {
    pub agent: Arc<dyn Agent>,
    /// The guest of its sandbox, if its template takes diffs.
    pub differ: Option<Guest>,
}

pub struct Agents {
    backends: Backends,
    by_name: BTreeMap<String, Arc<dyn Agent>>,
}

impl Agents {
    pub async fn new(backends: &Backends) -> Self {
        let device_seed = until_it_works("reading the device's key", || backends.store.device_seed()).await;
        let mut by_name = BTreeMap::<_, Arc<dyn Agent>>::new();
        for (name, settings) in &backends.settings.agents {
            let AgentKind::Openclaw = settings.kind;
            let agent = OpenClaw::new(holdfast_openclaw::Config {
                url: settings.url.as_ref().map(ToString::to_string).unwrap_or_default(),
                token: settings.token.as_ref().map(|token| token.expose().to_owned()),
                agent: settings.agent_id.clone(),
                device_seed,
            });
            tracing::info!(
                agent = name,
                device = agent.device_id(),
                "OpenClaw knows this deployment as this device"
            );
            by_name.insert(name.clone(), Arc::new(agent));
        }
        Self { backends: backends.clone(), by_name }
    }

    /// After a failed attempt the sandbox may have died, so with `is_retry` it is checked first.
    pub async fn reach(&self, task: &TaskRow, is_retry: bool) -> Result<Reached, AttemptError> {
        let gone = || {
            AttemptError::Fatal(
                TaskCode::AgentUnavailable,
                format!("the settings no longer have the agent of {}", task.lane),
            )
        };
        if !is_sandbox_lane(&task.lane) {
            return Ok(Reached {
                agent: self.by_name.get(&task.lane).cloned().ok_or_else(gone)?,
                differ: None,
            });
        }
        if is_retry {
            self.ask(task, Request::Check)
                .await
                .or_else(|error| if let AttemptError::Fatal(..) = error { Ok(()) } else { Err(error) })?;
        }
        // The task has held the sandbox since it was stored, so one that runs now stays running.
        loop {
            let sandbox = self.backends.store.sandbox_get(task.session).await?.ok_or_else(gone)?;
            if sandbox.state.running().is_some() {
                let settings = &self.backends.settings;
                let (template, guest) =
                    (settings.template_of_lane(&task.lane).ok_or_else(gone)?, Guest::of(settings, &sandbox));
                let agent: Arc<dyn Agent> = match (template.agent.ok_or_else(gone)?, guest.clone()) {
                    (SandboxAgent::Opencode, _) => Arc::new(opencode(settings, &sandbox).ok_or_else(gone)?),
                    (SandboxAgent::Acp, Some(guest)) => Arc::new(Acp {
                        guest: Box::new(AgentsGuest(guest)),
                        earlier: Box::new(StoredTurns {
                            store: self.backends.store.clone(),
                            session: task.session,
                            lane: task.lane.clone(),
                            before: task.state.id,
                        }),
                        command: template.agent_command.clone(),
                    }),
                    (SandboxAgent::Acp, None) => {
                        let why = "the sandbox has no guest; `holdfast sandbox restart` gives it one";
                        return Err(AttemptError::Fatal(TaskCode::AgentUnavailable, why.into()));
                    }
                };
                return Ok(Reached { agent, differ: guest.filter(|_| template.takes_diffs()) });
            }
            // A pause is stored in both rows at once, and the task's may be newer than the caller knows.
            if self.backends.store.task_get(task.state.id).await?.is_some_and(|row| row.state.is_suspended())
            {
                return Err(AttemptError::Unreachable("its sandbox is paused".into()));
            }
            self.ask(task, Request::Wake).await?;
        }
    }

    async fn ask(&self, task: &TaskRow, request: Request) -> Result<(), AttemptError> {
        self.backends.ask_sandbox_and_wait(task.session, request, ChangeCause::Task.into()).await?.map_err(
            |Refusal { code, message }| match code {
                ErrorCode::QuotaExceeded => AttemptError::Fatal(TaskCode::QuotaExceeded, message),
                ErrorCode::ResumeRefused | ErrorCode::TenantSuspended => {
                    AttemptError::Fatal(TaskCode::ResumeRefused, message)
                }
                _ if code.is_retryable() => AttemptError::Unreachable(message),
                _ => AttemptError::Fatal(TaskCode::AgentUnavailable, message),
            },
        )
    }

    /// What an agent's error message must not be allowed to repeat.
    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        let Settings { agents, sandboxes, upstreams, .. } = &*self.backends.settings;
        let in_sandboxes = sandboxes.templates.values().flat_map(|template| template.env.values());
        agents
            .values()
            .flat_map(|agent| &agent.token)
            .chain(in_sandboxes)
            .chain(upstreams.values().flat_map(|upstream| &upstream.key))
            .map(Secret::expose)
    }
}

/// The agent in a running sandbox.
pub fn opencode(settings: &Settings, sandbox: &SandboxRow) -> Option<OpenCode> {
    let template = settings.sandboxes.templates.get(sandbox.template.as_str())?;
    let password = template.agent_password(&sandbox.token, sandbox.has_own_password)?;
    match sandbox.state.running()?.endpoints.get(AGENT_PORT)? {
        Endpoint::Direct(address) | Endpoint::Relayed { relay: address } => {
            OpenCode::new(address, Some(password)).ok()
        }
        Endpoint::Edge(Edge { address, pass }) => {
            let pass = pass.as_ref().map(|pass| (&*pass.header, &*pass.token));
            OpenCode::in_cloud(settings.sandboxes.tls.client().ok()?.clone(), address, pass, Some(password))
                .ok()
        }
    }
}
