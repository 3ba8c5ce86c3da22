//! The provider and the spec of each sandbox.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use holdfast_machines::egress::Target;
use holdfast_protocol::routes::UPSTREAMS_PATH;
use holdfast_sandbox::{
    DeploymentId, Error, Observed, Result, SandboxName, Spec, cloud::Ledger, timeouts::within,
};
use holdfast_service::{Backends, reconcile::until_it_works};
use holdfast_settings::{
    self as settings, OPENCODE_PASSWORD, ProviderKind, SandboxAgent, Settings, Template,
};
use holdfast_store::{SandboxRow, Store};

use crate::{
    ConfiguredProvider,
    ledger::{StoredLedger, unavailable},
};

/// An engine that takes longer than this to answer gets no new sandbox.
const ENGINE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Providers {
    settings: Arc<Settings>,
    store: Store,
    configured: Vec<ConfiguredProvider>,
}

impl Providers {
    /// Has each provider that a template uses or that the settings mention.
    pub(super) async fn new(Backends { settings, store, .. }: &Backends) -> anyhow::Result<Self> {
        let all = &settings.sandboxes;
        for (name, template) in &all.templates {
            Spec::from(template)
                .validate()
                .map_err(|error| settings::Error::new(format!("sandboxes.templates.{name}"), error))?;
            if template.shared_agent_password().is_some() {
                tracing::warn!(
                    "sandboxes.templates.{name}.env.{OPENCODE_PASSWORD} only opens sandboxes that an earlier \
                     release made; new ones each get their own. Restart the old ones, and then remove it"
                );
            }
        }
        let deployment =
            DeploymentId::new(until_it_works("reading the deployment's id", || store.deployment_id()).await)?;
        let ledger: Arc<dyn Ledger> = Arc::new(StoredLedger(store.clone()));
        let mut configured = Vec::new();
        for kind in ProviderKind::ALL.into_iter().filter(|&kind| ConfiguredProvider::is_wanted(all, kind)) {
            configured.extend(ConfiguredProvider::all_of(all, kind, &deployment, &ledger)?);
        }
        Ok(Self { settings: settings.clone(), store: store.clone(), configured })
    }

    pub fn all(&self) -> &[ConfiguredProvider] {
        &self.configured
    }

    /// Where the row says that the sandbox is.
    pub(super) fn get(&self, row: &SandboxRow) -> Result<&ConfiguredProvider> {
        self.find(&row.provider, row.engine.as_deref())
    }

    /// Like [`Self::get`], but a container that has no engine yet is given one for good.
    pub(super) async fn get_or_place(&self, row: &SandboxRow) -> Result<&ConfiguredProvider> {
        if row.engine.is_some() || row.provider != ProviderKind::Container.as_str() {
            return self.get(row);
        }
        let candidates = self.engines_with_room().await?;
        let mut tx = self.store.begin(None).await.map_err(unavailable)?;
        let engine = tx.sandbox_place(row.session, &candidates).await.map_err(unavailable)?;
        tx.commit().await.map_err(unavailable)?;
        self.find(&row.provider, Some(&engine))
    }

    /// The names and weights of the engines that take new sandboxes and, if there is a choice, answer.
    async fn engines_with_room(&self) -> Result<Vec<(&str, u16)>> {
        let open = self.configured.iter().filter(|it| it.weight > 0);
        let open = Vec::from_iter(open.filter_map(|it| Some((it.engine.as_deref()?, it))));
        if let [(name, configured)] = open[..] {
            return Ok(vec![(name, configured.weight)]);
        }
        let nobody = SandboxName::new("nobody")?;
        let answers = join_all(
            open.iter().map(|(_, configured)| within(ENGINE_TIMEOUT, configured.provider.inspect(&nobody))),
        );
        let (mut candidates, mut why) =
            (Vec::new(), "the settings have none with a weight above 0".to_owned());
        for ((name, configured), answer) in open.iter().zip(answers.await) {
            match answer {
                Ok(_) => candidates.push((*name, configured.weight)),
                Err(error) => why = format!("{name} is {error}"),
            }
        }
        if candidates.is_empty() {
            return Err(Error::Unavailable(format!("no container engine can take a sandbox: {why}")));
        }
        Ok(candidates)
    }

    /// A retryable error, since it is the settings that are wrong and not the sandbox.
    fn find(&self, provider: &str, engine: Option<&str>) -> Result<&ConfiguredProvider> {
        let configured =
            self.configured.iter().find(|it| it.kind.as_str() == provider && it.engine.as_deref() == engine);
        configured.ok_or_else(|| {
            let engine = engine.map(|name| format!("'s engine {name}")).unwrap_or_default();
            Error::Unavailable(format!("the settings no longer have the {provider} provider{engine}"))
        })
    }

    /// The template as it is today, with what the sandbox needs to call back.
    pub(super) fn spec(
        &self,
        row: &SandboxRow,
        configured: &ConfiguredProvider,
        awaits_setup: bool,
    ) -> Result<Spec> {
        let all = &self.settings.sandboxes;
        let template =
            all.templates.get(row.template.as_str()).filter(|it| it.provider.as_str() == row.provider);
        let gone = || {
            Error::Invalid(format!("the settings have no {} template named {}", row.provider, row.template))
        };
        let template = template.ok_or_else(gone)?;

        let mut spec = Spec::from(template);
        if template.has_guest() {
            spec = spec.with_guest(&row.guest_key, awaits_setup);
        }
        let gateway_url = configured.gateway_url.as_ref().or(all.gateway_url.as_ref());
        if let Some(egress) = &mut spec.egress {
            egress.gateway = gateway_url.and_then(|url| Target::of_url(url, 80));
            egress.servers = self.servers();
        }
        spec.env.extend(gateway_url.map(|url| ("HOLDFAST_URL".into(), url.clone())));
        spec.env.insert("HOLDFAST_SESSION".into(), row.session.to_string());
        spec.env.insert("HOLDFAST_TOKEN".into(), row.token.clone());
        if !template.upstreams.is_empty() {
            let no_gateway =
                || Error::Invalid("a template with `upstreams` needs `sandboxes.gateway_url`".into());
            name_upstreams(&mut spec.env, template, row, gateway_url.ok_or_else(no_gateway)?);
        }
        if template.agent == Some(SandboxAgent::Opencode) {
            // In place of any that the template sets, with which one sandbox could command another's agent.
            spec.env.insert(OPENCODE_PASSWORD.into(), row.token.clone());
        }
        Ok(spec)
    }

    fn servers(&self) -> Vec<Target> {
        let Settings { nats, redis, postgres, .. } = &*self.settings;
        let mut servers = Vec::new();
        for (urls, default_port) in [(&nats.url, 4222), (&redis.url, 6379), (&postgres.url, 5432)] {
            let urls = urls.iter().flat_map(|urls| urls.expose().split(','));
            servers.extend(urls.filter_map(|url| Target::of_url(url.trim(), default_port)));
        }
        servers
    }

    /// As [`Self::spec`], with the password that the instance has now. `None` if its template is gone.
    pub(super) fn spec_of_existing(
        &self,
        row: &SandboxRow,
        configured: &ConfiguredProvider,
        awaits_setup: bool,
    ) -> Option<Spec> {
        let mut spec = self.spec(row, configured, awaits_setup).ok()?;
        let template = self.settings.sandboxes.templates.get(row.template.as_str())?;
        let password = template.agent_password(&row.token, row.has_own_password);
        spec.env.extend(password.map(|password| (OPENCODE_PASSWORD.into(), password.into())));
        Some(spec)
    }

    /// Call it before `name` is created, so that no instance with its own password is ever sent the shared one.
    pub(super) async fn note_own_password(
        &self,
        row: &SandboxRow,
        configured: &ConfiguredProvider,
        name: &SandboxName,
    ) -> Result<()> {
        let template = self.settings.sandboxes.templates.get(row.template.as_str());
        if row.has_own_password || template.and_then(Template::shared_agent_password).is_none() {
            return Ok(());
        }
        // If it exists, a driver of an earlier release made it, and ended before it could store that.
        if configured.provider.inspect(name).await? == Observed::Missing {
            self.store.sandbox_note_own_password(row.session, name.as_str()).await.map_err(unavailable)?;
        }
        Ok(())
    }
}

/// Gives each upstream a variable with its URL, and fills those and the token into the template's own variables.
fn name_upstreams(
    env: &mut BTreeMap<String, String>,
    template: &Template,
    row: &SandboxRow,
    gateway_url: &str,
) {
    let base = format!("{}{UPSTREAMS_PATH}/{}", gateway_url.trim_end_matches('/'), row.session);
    let variable = |name: &String| {
        (format!("HOLDFAST_UPSTREAM_{}", name.to_ascii_uppercase()), format!("{base}/{name}"))
    };
    for (name, value) in
        template.upstreams.iter().map(variable).chain([("HOLDFAST_TOKEN".into(), row.token.clone())])
    {
        env.values_mut().for_each(|text| *text = text.replace(&format!("${{{name}}}"), &value));
        env.insert(name, value);
    }
}
