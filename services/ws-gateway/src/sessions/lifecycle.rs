//! Making, describing, listing and deleting sessions.

use std::collections::{BTreeMap, HashMap};

use futures_util::future::join_all;
use holdfast_machines::{
    session::{Input, Policy},
    setup::check_metadata,
};
use holdfast_protocol::{
    ErrorCode, Name,
    api::{NewSession, Role, Session, SessionPage, SessionQuery},
    messages::SandboxNudge,
};
use holdfast_settings::Template;
use holdfast_store::{SessionFilter, SessionRow, SetupRow, Write};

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
        let mut tx = self.backends.begin().await?;
        // A digest of the request is stored, and a PIN or a secret may be short enough to be found from one.
        let secrets = request.secrets.keys().map(|name| (name.clone(), Default::default())).collect();
        let digested = NewSession { lobby_pin: None, secrets, ..request.clone() };
        if let Some(earlier) = idempotency.earlier(&mut tx, &caller, &digested, &id).await? {
            drop(tx);
            let access = Access::check(self, caller, earlier).await?;
            return self.describe_session(access.visible()?.clone()).await;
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
        tx.commit().await?;
        if row.has_sandbox {
            self.backends.nudge(SandboxNudge { session: id });
        }
        self.describe_session(row).await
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
        metadata: BTreeMap<String, String>,
    ) -> Result<SessionPage> {
        check_metadata(&metadata).map_err(invalid)?;
        let filter = SessionFilter {
            tenant: query.tenant.or_else(|| (caller.role != Role::Admin).then(|| caller.tenant.clone())),
            user: query.user.or_else(|| (caller.role == Role::User).then(|| caller.user.clone())),
            search: query.search,
            status: query.status,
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
        let next = cut_page(&mut rows, limit).map(|row| row.id);
        Ok(SessionPage { sessions: self.describe_sessions(rows).await?, next })
    }

    /// Its links close when the `session.ended` event reaches them, so they get all that came before.
    pub async fn delete_session(&self, access: &Access) -> Result<()> {
        let id = access.visible()?.id;
        let mut tx = self.backends.begin().await?;
        for row in tx.session_lock(&[id]).await? {
            // The row is locked, so this write has no rival.
            let _ = tx.session_advance(&row, Input::Delete, self.settings().heartbeat.session_grace).await?;
        }
        Ok(tx.commit().await?)
    }
}
