//! Providers and specs, as the settings describe them.

use std::{collections::BTreeMap, sync::Arc};

use bytesize::ByteSize;
use holdfast_service::{
    Backends,
    reconcile::until_it_works,
    settings::{self, OPENCODE_PASSWORD, ProviderKind, Settings, Template},
};
use holdfast_store::SandboxRow;

use crate::{
    DeploymentId, Error, Limits, PortRange, Provider, Result, Spec,
    container::{self, ContainerProvider},
    process::{self, ProcessProvider},
};

pub struct Providers {
    settings: Arc<Settings>,
    by_name: BTreeMap<&'static str, Box<dyn Provider>>,
}

impl Providers {
    /// Has each provider that a template uses or that the settings mention.
    pub(super) async fn new(Backends { settings, store, .. }: &Backends) -> anyhow::Result<Self> {
        let all = &settings.sandboxes;
        for (name, template) in &all.templates {
            spec(template)
                .validate()
                .map_err(|error| settings::Error::new(format!("sandboxes.templates.{name}"), error))?;
        }
        let deployment =
            DeploymentId::new(until_it_works("reading the deployment's id", || store.deployment_id()).await)?;
        let is_used = |kind| all.templates.values().any(|template| template.provider == kind);
        let range = |[first, last]: [u16; 2]| PortRange { first, last };
        let mut by_name = BTreeMap::<_, Box<dyn Provider>>::new();

        if let Some(root) = &all.process.root {
            let defaults = process::Config::new(root);
            let config =
                process::Config { ports: all.process.ports.map_or(defaults.ports, range), ..defaults };
            let provider = ProcessProvider::new(deployment.clone(), config);
            let provider = provider.map_err(|error| settings::Error::new("sandboxes.process", error))?;
            by_name.insert(ProviderKind::Process.as_str(), Box::new(provider));
        } else if is_used(ProviderKind::Process) {
            return Err(
                settings::Error::new("sandboxes.process.root", "not set, and a template needs it").into()
            );
        }
        if all.container.socket.is_some() || is_used(ProviderKind::Container) {
            let defaults = all.container.socket.as_ref().map(container::Config::new).unwrap_or_default();
            let (network, ports) =
                (all.container.network.clone(), all.container.ports.map_or(defaults.ports, range));
            let provider =
                ContainerProvider::new(deployment, container::Config { network, ports, ..defaults });
            let provider = provider.map_err(|error| settings::Error::new("sandboxes.container", error))?;
            by_name.insert(ProviderKind::Container.as_str(), Box::new(provider));
        }
        Ok(Self { settings: settings.clone(), by_name })
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &dyn Provider)> {
        self.by_name.iter().map(|(name, provider)| (*name, &**provider))
    }

    /// A passing fault, since it is the settings that are wrong and not the sandbox.
    pub(super) fn get(&self, name: &str) -> Result<&dyn Provider> {
        let provider = self.by_name.get(name).map(|provider| &**provider);
        provider.ok_or_else(|| Error::Unavailable(format!("the settings no longer have the {name} provider")))
    }

    /// The template as it is today, with what the sandbox needs to call back.
    pub(super) fn spec(&self, row: &SandboxRow) -> Result<Spec> {
        let all = &self.settings.sandboxes;
        let template =
            all.templates.get(row.template.as_str()).filter(|it| it.provider.as_str() == row.provider);
        let gone = || {
            Error::Invalid(format!("the settings have no {} template named {}", row.provider, row.template))
        };
        let template = template.ok_or_else(gone)?;

        let own_url =
            all.container.gateway_url.as_ref().filter(|_| template.provider == ProviderKind::Container);
        let mut spec = spec(template);
        spec.env.extend(own_url.or(all.gateway_url.as_ref()).map(|url| ("HOLDFAST_URL".into(), url.clone())));
        spec.env.insert("HOLDFAST_SESSION".into(), row.session.to_string());
        spec.env.insert("HOLDFAST_TOKEN".into(), row.token.clone());
        spec.env.extend(
            template.agent_password(&row.token).map(|password| (OPENCODE_PASSWORD.into(), password.into())),
        );
        Ok(spec)
    }
}

fn spec(template: &Template) -> Spec {
    let (template, defaults) = (template.clone(), Spec::default());
    Spec {
        image: template.image,
        command: template.command,
        env: template.env.into_iter().map(|(name, value)| (name, value.expose().to_owned())).collect(),
        ports: template.ports,
        files: template.files,
        limits: Limits {
            cpus: template.cpus.or(defaults.limits.cpus),
            memory: template.memory.map(ByteSize).or(defaults.limits.memory),
            pids: template.pids.or(defaults.limits.pids),
        },
        workspace: template.workspace.unwrap_or(defaults.workspace),
        home: template.home.unwrap_or(defaults.home),
    }
}
