//! Providers, as the settings describe them.

use std::{fmt, sync::Arc};

use holdfast_provider_container as container;
use holdfast_provider_container::ContainerProvider;
use holdfast_provider_e2b as e2b;
use holdfast_provider_e2b::E2bProvider;
use holdfast_provider_modal as modal;
use holdfast_provider_modal::ModalProvider;
use holdfast_provider_process as process;
use holdfast_provider_process::ProcessProvider;
use holdfast_sandbox::{DeploymentId, PortRange, Provider, Timeouts, cloud::Ledger};
use holdfast_settings::{Error, ProviderKind, Sandboxes, Secret, required};

/// A provider that the settings name. Each container engine is one of its own.
#[derive(Debug)]
pub struct ConfiguredProvider {
    pub kind: ProviderKind,
    pub engine: Option<String>,
    /// An engine's share of new sandboxes.
    pub weight: u16,
    /// Where its sandboxes reach the gateway, if not where all others do.
    pub gateway_url: Option<String>,
    pub provider: Box<dyn Provider>,
}

impl fmt::Display for ConfiguredProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.engine.as_deref() {
            None | Some("default") => f.write_str(self.kind.as_str()),
            Some(engine) => write!(f, "{} engine {engine}", self.kind.as_str()),
        }
    }
}

impl ConfiguredProvider {
    /// Whether a template uses the provider or the settings say where it is.
    pub fn is_wanted(all: &Sandboxes, kind: ProviderKind) -> bool {
        all.templates.values().any(|template| template.provider == kind)
            || match kind {
                ProviderKind::Process => all.process.root.is_some(),
                ProviderKind::Container => {
                    all.container.socket.is_some() || !all.container.engines.is_empty()
                }
                ProviderKind::E2b => all.e2b.url.is_some(),
                ProviderKind::Modal => all.modal.url.is_some(),
            }
    }

    /// Contacts none of them.
    pub fn all_of(
        all: &Sandboxes,
        kind: ProviderKind,
        deployment: &DeploymentId,
        ledger: &Arc<dyn Ledger>,
    ) -> Result<Vec<Self>, Error> {
        let (provider, gateway_url) = match kind {
            ProviderKind::Container => return engines(all, deployment),
            ProviderKind::Process => (local(all, deployment)?, None),
            ProviderKind::E2b => (e2b(all, deployment, ledger)?, all.e2b.gateway_url.clone()),
            ProviderKind::Modal => (modal(all, deployment, ledger)?, all.modal.gateway_url.clone()),
        };
        Ok(vec![Self { kind, engine: None, weight: 1, gateway_url, provider }])
    }
}

fn local(all: &Sandboxes, deployment: &DeploymentId) -> Result<Box<dyn Provider>, Error> {
    let defaults = process::Config::new(needed("sandboxes.process.root", &all.process.root)?);
    let config = process::Config { ports: all.process.ports.map_or(defaults.ports, range), ..defaults };
    boxed("sandboxes.process", ProcessProvider::new(deployment.clone(), config))
}

fn engines(all: &Sandboxes, deployment: &DeploymentId) -> Result<Vec<ConfiguredProvider>, Error> {
    let mut engines = Vec::new();
    for (name, engine) in all.container.all_engines() {
        let defaults = engine.socket.map(container::Config::new).unwrap_or_default();
        let (network, ports) = (engine.network, engine.ports.map_or(defaults.ports, range));
        let provider =
            ContainerProvider::new(deployment.clone(), container::Config { network, ports, ..defaults });
        let section = if all.container.engines.contains_key(&name) {
            format!(".engines.{name}")
        } else {
            String::new()
        };
        engines.push(ConfiguredProvider {
            kind: ProviderKind::Container,
            engine: Some(name),
            weight: engine.weight,
            gateway_url: engine.gateway_url,
            provider: boxed(&format!("sandboxes.container{section}"), provider)?,
        });
    }
    Ok(engines)
}

fn e2b(
    all: &Sandboxes,
    deployment: &DeploymentId,
    ledger: &Arc<dyn Ledger>,
) -> Result<Box<dyn Provider>, Error> {
    let settings = &all.e2b;
    let config = e2b::Config {
        url: needed("sandboxes.e2b.url", &settings.url)?,
        api_key: secret("sandboxes.e2b.api_key", &settings.api_key)?,
        client: all.tls.client()?.clone(),
        max_run: settings.max_run,
        timeouts: Timeouts { control: settings.request_timeout, transfer: settings.call_timeout },
    };
    boxed("sandboxes.e2b", E2bProvider::new(deployment.clone(), config, ledger))
}

fn modal(
    all: &Sandboxes,
    deployment: &DeploymentId,
    ledger: &Arc<dyn Ledger>,
) -> Result<Box<dyn Provider>, Error> {
    let settings = &all.modal;
    let config = modal::Config {
        url: needed("sandboxes.modal.url", &settings.url)?,
        token_id: secret("sandboxes.modal.token_id", &settings.token_id)?,
        token_secret: secret("sandboxes.modal.token_secret", &settings.token_secret)?,
        environment: settings.environment.clone(),
        authorities: all.tls.authorities()?,
        max_run: settings.max_run,
        memory_kept: settings.memory_kept,
        restore_timeout: settings.restore_timeout,
        timeouts: Timeouts { control: settings.request_timeout, transfer: settings.call_timeout },
    };
    boxed("sandboxes.modal", ModalProvider::new(deployment, config, ledger))
}

fn range([first, last]: [u16; 2]) -> PortRange {
    PortRange { first, last }
}

fn needed<T: Clone>(key: &str, value: &Option<T>) -> Result<T, Error> {
    value.clone().ok_or_else(|| Error::new(key, "not set, and a template needs it"))
}

/// Its error also names the variable, which is where a secret belongs.
fn secret(key: &str, value: &Option<Secret>) -> Result<Secret, Error> {
    required(key, value)?;
    needed(key, value)
}

fn boxed(
    section: &str,
    provider: holdfast_sandbox::Result<impl Provider + 'static>,
) -> Result<Box<dyn Provider>, Error> {
    Ok(Box::new(provider.map_err(|error| Error::new(section, error))?))
}
