//! A session's variables, with its secrets opened.

use std::collections::BTreeMap;

use holdfast_machines::{secrets, setup::credential_origin};
use holdfast_protocol::{
    SessionId,
    setup::{Permission, Repo},
};
use holdfast_settings::{Secret, Settings, Template};
use holdfast_store::{SandboxRow, SetupRow};
use holdfast_vault::{Purpose, Vault};

use crate::wire;

const DEFAULT_GIT_USER: &str = "x-access-token";

pub struct Environment {
    env: BTreeMap<String, String>,
    secrets: BTreeMap<String, String>,
    /// Its tenant's secrets.
    inherited: BTreeMap<String, String>,
    repo: Option<Repo>,
}

impl Environment {
    /// It needs the vault's key only if the session has secrets.
    pub fn open(settings: &Settings, session: SessionId, setup: SetupRow) -> anyhow::Result<Self> {
        let mut secrets = BTreeMap::new();
        if !setup.secrets.is_empty() {
            let vault = Vault::new(settings, Purpose::SessionSecret)?;
            for (name, sealed) in setup.secrets {
                let value = vault
                    .open(session, &sealed)
                    .map_err(|error| anyhow::anyhow!("the secret {name} {error}"))?;
                secrets.insert(name, value);
            }
        }
        let mut inherited = BTreeMap::new();
        for (tenant, name, sealed) in setup.inherited {
            let value = Vault::new(settings, Purpose::TenantSecret)?
                .open(tenant.as_str(), &sealed)
                .map_err(|error| anyhow::anyhow!("the tenant's secret {name} {error}"))?;
            inherited.insert(name, value);
        }
        Ok(Self { env: setup.env, secrets, inherited, repo: setup.repo })
    }

    pub fn is_empty(&self, template: Option<&Template>) -> bool {
        let inherits = !self.inherited.is_empty() && template.is_some_and(|it| it.allows(Permission::Env));
        self.env.is_empty() && self.secrets.is_empty() && self.repo.is_none() && !inherits
    }

    /// Its own.
    pub fn secrets(&self) -> &BTreeMap<String, String> {
        &self.secrets
    }

    /// Its tenant's too.
    pub fn secret_values(&self) -> impl Iterator<Item = &String> {
        self.secrets.values().chain(self.inherited.values())
    }

    /// Without `env` in the template's `allow`, a session's only secret is its repository's, and git alone gets it.
    pub fn variables(&self, template: &Template) -> BTreeMap<String, String> {
        let allowed = self
            .inherited
            .iter()
            .chain(&self.env)
            .chain(&self.secrets)
            .filter(|_| template.allows(Permission::Env));
        allowed.map(|(name, value)| (name.clone(), value.clone())).collect()
    }

    pub fn setup(&self, template: &Template) -> wire::Setup {
        let repo = |repo: &Repo| {
            // The user chooses the URL, so the tenant's goes there only if the user's programs would get it anyway.
            let inherited =
                self.inherited.get(repo.secret_name()).filter(|_| template.allows(Permission::Env));
            let password = self.secrets.get(repo.secret_name()).or(inherited);
            let username = repo.username.as_ref().map_or(DEFAULT_GIT_USER, |name| name.as_str());
            let credential = credential_origin(repo).zip(password).map(|(origin, password)| {
                wire::Credential { origin, username: username.into(), password: password.clone() }
            });
            wire::Repo { url: repo.url.clone(), reference: repo.reference.clone(), credential }
        };
        wire::Setup {
            env: self.variables(template),
            repo: self.repo.as_ref().map(repo),
            setup: template.setup.clone(),
            on_start: template.on_start.clone(),
            timeout_ms: template.setup_timeout.as_millis().try_into().unwrap_or(u64::MAX),
        }
    }

    /// Takes the session's secrets, its template's variables and its sandbox's keys out of `text`.
    pub fn hide(&self, settings: &Settings, row: &SandboxRow, text: &str) -> String {
        let template = settings.sandboxes.templates.get(row.template.as_str());
        let of_template = template.into_iter().flat_map(|template| template.env.values()).map(Secret::expose);
        let own = self.secret_values().chain([&row.token, &row.guest_key]).map(String::as_str);
        secrets::hide(text, own.chain(of_template))
    }
}
