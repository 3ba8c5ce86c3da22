//! Making, describing, listing and deleting sessions.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use futures_util::future::join_all;
use holdfast_machines::{
    limits::{TO_WAKE, allows},
    session::{Input, Policy},
    setup::check_metadata,
};
use holdfast_protocol::{
    ErrorCode, Name, SessionId,
    api::{NewSession, Role, SandboxFilter, Session, SessionPage, SessionQuery},
    messages::SandboxNudge,
    sandbox::ResumeQuestion,
    tenant::{Limit, Limits, TenantPolicy},
};
use holdfast_settings::Template;
use holdfast_store::{SessionFilter, SessionRow, SetupRow, Topic, Tx, Write};

use super::{
    access::Access,
    idempotency::Idempotency,
    paging::{cut_page, page_size},
};
use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result, invalid, no_such},
};

/// A page of sessions ends once their variables and metadata come to this.
const PAGE_BYTES: u32 = 4 << 20;
const LONGEST_WAIT_FOR_STOP: Duration = Duration::from_secs(5);

pub fn not_allowed(kind: &str, name: &str) -> Failure {
    Failure::new(
        ErrorCode::Forbidden,
        format!("this tenant may not use the {kind} {name}; the operator can add it to its `{kind}s`"),
    )
}

impl Gateway {
    pub async fn create_session(
        &self,
        caller: Caller,
        idempotency: &Idempotency,
        request: NewSession,
    ) -> Result<Session> {
        let tenant = request.tenant.as_ref().unwrap_or(&caller.tenant);
        let user = request.user.as_ref().unwrap_or(&caller.user);
        if !caller.may_reach(tenant, user) {
            return Err(Failure::new(
                ErrorCode::Forbidden,
                "this token cannot make sessions for that user or tenant",
            ));
        }
        let template = request.sandbox.as_ref().map(|name| self.sandbox_template(name)).transpose()?;

        let id = self.backends.logs.new_session();
        let setup = self.plan_setup(id, template, &request)?;
        let lobby = self.plan_lobby(&caller, id, &request).await?;
        // A digest of the request is stored, and a PIN or a secret may be short enough to be found from one.
        let secrets = request.secrets.keys().map(|name| (name.clone(), Default::default())).collect();
        let digested = NewSession { lobby_pin: None, secrets, ..request.clone() };
        if let Some(template) = request.sandbox.clone().filter(|_| self.settings().sandboxes.gate_first_start)
        {
            // A repeat starts nothing, so the gate is not asked about it. This transaction is only a look.
            let is_repeat = idempotency
                .earlier(&mut self.backends.begin().await?, &caller, &digested, &id)
                .await?
                .is_some();
            if !is_repeat {
                self.ask_gate(ResumeQuestion {
                    session: id,
                    tenant: tenant.clone(),
                    user: user.clone(),
                    template,
                    first: true,
                })
                .await?;
            }
        }
        let mut tx = self.backends.begin().await?;
        if let Some(earlier) = idempotency.earlier(&mut tx, &caller, &digested, &id).await? {
            drop(tx);
            let access = Access::check(self, caller, earlier).await?;
            return self.describe_session(access.visible()?.clone()).await;
        }
        self.count_as_costly();
        let allowed = self.use_tenant(&mut tx, tenant).await?.templates;
        if let Some(name) = request
            .sandbox
            .iter()
            .chain(&request.lobby)
            .find(|name| !allows(allowed.as_deref(), name.as_str()))
        {
            return Err(not_allowed("template", name.as_str()));
        }
        let policy =
            Policy { end_when_gone: request.end_when_gone, grace: self.settings().heartbeat.session_grace };
        let mut row = tx
            .session_insert(id, (tenant, user), request.client_type.as_ref(), policy, template.is_some())
            .await?;
        if let Some((name, template)) = request.sandbox.as_ref().zip(template) {
            tx.sandbox_insert(id, name, template.provider.as_str(), &caller.user).await?;
        }
        if setup != SetupRow::default() {
            tx.setup_put(id, &setup).await?;
        }
        if let Some(lobby) = lobby {
            if tx.lobby_insert(lobby).await? == Write::Superseded {
                return Err(Failure::new(ErrorCode::LobbyConflict, "another session has that lobby"));
            }
            row.has_lobby = true;
        }
        let for_sandbox = if row.has_sandbox { TO_WAKE } else { &[] };
        tx.limit_check(id, &[&[Limit::Sessions], for_sandbox].concat()).await??;
        tx.commit().await?;
        if row.has_sandbox {
            self.backends.nudge(SandboxNudge { session: id });
        }
        self.describe_session(row).await
    }

    /// Makes the tenant if this is its first use.
    pub async fn use_tenant(&self, tx: &mut Tx, name: &Name) -> Result<TenantPolicy> {
        Ok(tx.tenant_ensure(name, &self.settings().tenants.policy()).await?.policy)
    }

    /// What it has, or would be made with.
    pub(super) async fn policy_of(&self, tenant: &Name) -> Result<TenantPolicy> {
        let row = self.backends.store.tenant_get(tenant).await?;
        Ok(row.map_or_else(|| self.settings().tenants.policy(), |row| row.policy))
    }

    async fn ask_gate(&self, question: ResumeQuestion) -> Result<()> {
        let answer = self.callbacks.ask_gate(&question).await.map_err(|error| {
            tracing::warn!("the resume gate failed: {error:#}");
            Failure::new(ErrorCode::Unavailable, "the resume gate gave no answer")
        });
        answer?.map_err(|why| Failure::new(ErrorCode::ResumeRefused, why))
    }

    fn sandbox_template(&self, name: &Name) -> Result<&Template> {
        let templates = &self.settings().sandboxes.templates;
        templates.get(name.as_str()).ok_or_else(|| {
            let known = Vec::from_iter(templates.keys());
            Failure::new(
                ErrorCode::UnknownTemplate,
                format!("there is no sandbox template named {name}; the settings have {known:?}"),
            )
        })
    }

    pub async fn describe_session(&self, row: SessionRow) -> Result<Session> {
        self.describe_sessions(vec![row]).await?.pop().ok_or_else(|| no_such("session"))
    }

    async fn describe_sessions(&self, rows: Vec<SessionRow>) -> Result<Vec<Session>> {
        let ids = Vec::from_iter(rows.iter().filter(|row| row.has_sandbox).map(|row| row.id));
        let sandboxes =
            if ids.is_empty() { Vec::new() } else { self.backends.store.sandbox_get_many(&ids).await? };
        let views = sandboxes.into_iter().map(async |row| (row.session, self.describe_sandbox(row).await));
        let mut views: HashMap<_, _> = join_all(views).await.into_iter().collect();
        let mut lobbies = self.describe_lobbies(&rows).await?;
        let mut setups =
            self.backends.store.setup_get_many(&Vec::from_iter(rows.iter().map(|row| row.id))).await?;
        let with_parts = |row: SessionRow| {
            let (sandbox, lobby) = (views.remove(&row.id), lobbies.remove(&row.id));
            let setup = setups.remove(&row.id).unwrap_or_default();
            row.describe(sandbox, lobby, setup)
        };
        Ok(rows.into_iter().map(with_parts).collect())
    }

    pub async fn list_sessions(
        &self,
        caller: &Caller,
        query: SessionQuery,
        SandboxFilter { sandbox_status }: SandboxFilter,
        metadata: BTreeMap<String, String>,
    ) -> Result<SessionPage> {
        check_metadata(&metadata).map_err(invalid)?;
        let filter = SessionFilter {
            tenant: query.tenant.or_else(|| (caller.role != Role::Admin).then(|| caller.tenant.clone())),
            user: query.user.or_else(|| (caller.role == Role::User).then(|| caller.user.clone())),
            search: query.search,
            status: query.status,
            sandbox_status,
            metadata,
        };
        if !caller.may_reach(
            filter.tenant.as_ref().unwrap_or(&caller.tenant),
            filter.user.as_ref().unwrap_or(&caller.user),
        ) {
            return Err(Failure::new(
                ErrorCode::Forbidden,
                "this token cannot list that user's or tenant's sessions",
            ));
        }
        let limit = page_size(query.limit)?;
        let mut rows = self.backends.store.session_list(&filter, query.after, limit + 1).await?;
        let ids = Vec::from_iter(rows.iter().map(|row| row.id));
        let fitting = self.backends.store.setup_count_within(&ids, PAGE_BYTES).await?.max(1);
        let next = cut_page(&mut rows, limit.min(fitting.try_into().unwrap_or(limit))).map(|row| row.id);
        Ok(SessionPage { sessions: self.describe_sessions(rows).await?, next })
    }

    /// Its links close when the `session.ended` event reaches them, so they get all that came before.
    pub async fn delete_session(&self, access: &Access) -> Result<()> {
        let session @ &SessionRow { id, .. } = access.visible()?;
        let mut tx = self.backends.begin().await?;
        for row in tx.session_lock(&[id]).await? {
            // The row is locked, so this write has no rival.
            let _ = tx.session_advance(&row, Input::Delete, self.settings().heartbeat.session_grace).await?;
        }
        tx.commit().await?;
        if session.has_sandbox {
            let _ =
                tokio::time::timeout(LONGEST_WAIT_FOR_STOP, self.until_uncounted(id, &session.tenant)).await;
        }
        Ok(())
    }

    /// A sandbox counts against limits until it has stopped, and a caller who has deleted one expects room for another.
    async fn until_uncounted(&self, session: SessionId, tenant: &Name) -> Result<()> {
        let TenantPolicy { limits, user_limits, .. } = self.policy_of(tenant).await?;
        if [limits, user_limits].iter().any(|it: &Limits| it.sandboxes.or(it.awake_sandboxes).is_some()) {
            let changes = self.backends.store.subscribe(Topic::SandboxStatus(session));
            self.backends.nudge(SandboxNudge { session });
            while !self.sandbox(session).await?.state.has_ended() {
                changes.changed_or_after(Duration::from_secs(1)).await;
            }
        }
        Ok(())
    }
}
