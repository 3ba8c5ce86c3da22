//! Templates, and what a session brings to one: its variables, secrets and repository, and its metadata.

use std::collections::BTreeMap;

use holdfast_guest_client::Environment;
use holdfast_machines::limits::allows;
use holdfast_machines::setup::{check_metadata, check_repo, check_variables, credential_origin};
use holdfast_protocol::{
    ErrorCode, SessionId,
    api::{NewSession, Role, Session},
    setup::{Permission, SecretValue, TemplateInfo, TemplateList},
};
use holdfast_settings::{OPENCODE_PASSWORD, Show, Template};
use holdfast_store::SetupRow;
use holdfast_vault::{Purpose, Vault};

use super::access::Access;
use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result, invalid, session_ended},
};

/// A template that has left the settings allows nothing.
pub fn require(template: Option<&Template>, permission: Permission) -> Result<&Template> {
    template.filter(|template| template.allows(permission)).ok_or_else(|| {
        let why = format!(
            "the sandbox's template does not have \"{permission}\" in its `allow`; the operator can add it"
        );
        Failure::new(ErrorCode::Forbidden, why)
    })
}

impl Gateway {
    pub async fn list_templates(&self, caller: &Caller) -> Result<TemplateList> {
        let allowed =
            if caller.role == Role::Admin { None } else { self.policy_of(&caller.tenant).await?.templates };
        let describe = |(name, template): (&String, &Template)| TemplateInfo {
            name: name.clone(),
            agent: template.agent.show().and_then(|agent| agent.as_str().map(String::from)),
            allow: template.allow.clone(),
            provider: template.provider.as_str().into(),
            ports: template.ports.clone(),
            network: template.network.as_ref().map(|network| network.words()),
        };
        let templates =
            self.settings().sandboxes.templates.iter().filter(|(name, _)| allows(allowed.as_deref(), name));
        Ok(TemplateList { templates: templates.map(describe).collect() })
    }

    pub(super) fn plan_setup(
        &self,
        session: SessionId,
        template: Option<&Template>,
        request: &NewSession,
    ) -> Result<SetupRow> {
        let NewSession { env, secrets, metadata, repo, .. } = request;
        check_metadata(metadata).map_err(invalid)?;
        // A repository's own credential needs no more than the repository does.
        let credential =
            repo.as_ref().filter(|repo| credential_origin(repo).is_some()).map(|repo| repo.secret_name());
        let has_variables = !env.is_empty() || secrets.keys().any(|name| Some(name.as_str()) != credential);
        if template.is_none() && (has_variables || repo.is_some()) {
            return Err(invalid("`env`, `secrets` and `repo` are for a session with a `sandbox`"));
        }
        if has_variables {
            require(template, Permission::Env)?;
        }
        if let Some(repo) = repo {
            require(template, Permission::Repo)?;
            check_repo(repo).map_err(invalid)?;
            if repo.secret.as_ref().is_some_and(|name| credential.is_none() || !secrets.contains_key(name)) {
                return Err(invalid(
                    "`repo.secret` must name one of `secrets`, and goes with an http or https URL",
                ));
            }
        }
        check("env", env.iter())?;
        check("secrets", secrets.iter().map(|(name, value)| (name, &value.0)))?;
        let sealed = secrets.iter().map(|(name, value)| Ok((name.clone(), self.seal(session, value)?)));
        Ok(SetupRow {
            metadata: metadata.clone(),
            env: env.clone(),
            repo: repo.clone(),
            secrets: sealed.collect::<Result<_>>()?,
            inherited: Vec::new(),
        })
    }

    pub async fn put_metadata(&self, access: &Access, metadata: BTreeMap<String, String>) -> Result<Session> {
        check_metadata(&metadata).map_err(invalid)?;
        self.change_setup(access.open()?.id, |setup| Ok(SetupRow { metadata, ..setup })).await?;
        self.describe_session(access.open()?.clone()).await
    }

    /// `None` removes it. Commands get the change at once, and the template's command at the next `restart`.
    pub async fn put_secret(&self, access: &Access, name: String, value: Option<SecretValue>) -> Result<()> {
        let row = self.sandbox(access.open()?.id).await?;
        let change = |mut setup: SetupRow| {
            if !setup.secrets.contains_key(&name) {
                require(self.settings().sandboxes.templates.get(row.template.as_str()), Permission::Env)?;
            }
            setup.secrets.remove(&name);
            if let Some(value) = value {
                let others = Environment::open(self.settings(), row.session, setup.clone())
                    .map_err(Failure::internal)?;
                check("secrets", others.secrets().iter().chain([(&name, &value.0)]))?;
                setup.secrets.insert(name, self.seal(row.session, &value)?);
            }
            Ok(setup)
        };
        self.change_setup(row.session, change).await
    }

    pub(super) async fn environment(&self, session: SessionId) -> Result<Environment> {
        Environment::open(self.settings(), session, self.backends.store.setup_get(session).await?)
            .map_err(Failure::internal)
    }

    async fn change_setup(
        &self,
        session: SessionId,
        change: impl FnOnce(SetupRow) -> Result<SetupRow>,
    ) -> Result<()> {
        let mut tx = self.backends.begin().await?;
        // An end that commits first has removed the secrets, and must not be undone.
        if tx.session_lock(&[session]).await?.iter().all(|row| row.state.is_over()) {
            return Err(session_ended());
        }
        let setup = change(tx.setup_get(session).await?)?;
        tx.setup_put(session, &setup).await?;
        Ok(tx.commit().await?)
    }

    fn seal(&self, session: SessionId, value: &SecretValue) -> Result<Vec<u8>> {
        let vault = Vault::new(self.settings(), Purpose::SessionSecret).map_err(Failure::internal)?;
        vault.seal(session, value).map_err(Failure::internal)
    }
}

pub fn check<'a>(
    field: &str,
    variables: impl Iterator<Item = (&'a String, &'a String)> + Clone,
) -> Result<()> {
    if variables.clone().any(|(name, _)| name == OPENCODE_PASSWORD) {
        return Err(invalid(format!("`{field}`: {OPENCODE_PASSWORD} is reserved")));
    }
    let variables = variables.map(|(name, value)| (name.as_str(), value.as_str()));
    check_variables(variables).map_err(|why| invalid(format!("`{field}`: {why}")))
}
