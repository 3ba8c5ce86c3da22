//! What must stay out of all that is stored of an agent's work.

use holdfast_guest_client::Environment;
use holdfast_machines::task::{fit::Fit, text::names_a_secret};
use holdfast_protocol::task::TaskCode;
use holdfast_service::Backends;
use holdfast_store::SandboxRow;

use crate::agents::AttemptError;

#[derive(Default)]
pub struct Secrets {
    /// Hidden even in the answer, which holds back an end that may become one of them.
    pub of_session: Vec<String>,
    /// With the sandbox's token and its template's keys, which a tool such as `env` prints.
    all: Vec<String>,
}

impl Secrets {
    pub async fn of(backends: &Backends, sandbox: &SandboxRow) -> Result<Self, AttemptError> {
        let setup = backends.store.setup_get(sandbox.session).await?;
        let environment = Environment::open(&backends.settings, sandbox.session, setup).map_err(|error| {
            AttemptError::Fatal(
                TaskCode::AgentUnavailable,
                format!("task-runner cannot open the session's secrets: {error}"),
            )
        })?;
        let of_session = Vec::from_iter(environment.secret_values().cloned());
        let template = backends.settings.sandboxes.templates.get(sandbox.template.as_str());
        let keys =
            template.into_iter().flat_map(|template| &template.env).filter(|(name, _)| names_a_secret(name));
        let all = keys
            .map(|(_, key)| key.expose().to_owned())
            .chain([sandbox.token.clone()])
            .chain(of_session.clone());
        Ok(Self { all: all.collect(), of_session })
    }

    pub fn fit(&self) -> Fit<'_> {
        Fit::new(&self.all)
    }
}
