//! A gateway stores a new lobby and reads rows. It leaves all talk with Wolf to keepalive-manager.

use std::{collections::HashMap, time::Duration};

use holdfast_bus::Replica;
use holdfast_machines::lobby::Lobby;
use holdfast_protocol::{
    ErrorCode, Name, SessionId,
    api::{NewSession, Role},
    lobby::{Joined, Keepalive, LobbyPage, LobbyQuery, LobbySummary, ReconcileReport, Viewer},
    messages::{JoinViewer, ReconcileKeepalives},
    wolf::{WolfHost, WolfStatus},
};
use holdfast_settings::LobbyTemplate;
use holdfast_store::{LobbyRow, NewLobby, SessionRow};
use holdfast_wolf::{Recipe, RecipeCipher};

use super::{
    access::Access,
    paging::{cut_page, page_size},
};
use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result, invalid},
};

/// Longer than keepalive-manager waits for its drivers, or for three calls to Wolf.
const CALL_TIMEOUT: Duration = Duration::from_secs(28);

impl Gateway {
    /// The lobby that a new session asks for, checked and ready to store.
    pub async fn plan_lobby<'a>(
        &self,
        caller: &Caller,
        session: SessionId,
        request: &'a NewSession,
    ) -> Result<Option<NewLobby<'a>>> {
        let (settings, adoption) = (self.settings(), request.adopt_lobby.as_ref());
        let Some(name) = &request.lobby else {
            if request.lobby_pin.is_some() || adoption.is_some() {
                return Err(invalid("`lobby_pin` and `adopt_lobby` need a template in `lobby`"));
            }
            return Ok(None);
        };
        let template = settings.lobbies.templates.get(name.as_str()).ok_or_else(|| {
            let known = Vec::from_iter(settings.lobbies.templates.keys());
            Failure::new(
                ErrorCode::UnknownTemplate,
                format!("there is no lobby template named {name}; the settings have {known:?}"),
            )
        })?;

        let drawn = || Recipe::draw_pin().filter(|_| !template.open && adoption.is_none());
        let mut recipe =
            Recipe::new(session, name.as_str(), template, request.lobby_pin.clone().or_else(drawn));
        let host = match adoption {
            // Wolf knows nothing of tenants, so the lobby could be anyone's.
            Some(_) if caller.role != Role::Admin => {
                return Err(Failure::new(ErrorCode::Forbidden, "only an admin token can adopt a lobby"));
            }
            Some(adoption) => {
                adoption.state_folder.iter().for_each(|folder| recipe.state_folder = folder.to_string());
                self.named_host(template, adoption.host.as_ref())?
            }
            None => self.emptiest_host(template).await?,
        };
        let cipher = RecipeCipher::new(settings).map_err(Failure::internal)?;
        Ok(Some(NewLobby {
            session,
            template: name,
            host,
            recipe: cipher.seal(session, &recipe).map_err(Failure::internal)?,
            state: Lobby::new(template.keepalive, adoption.map(|adoption| adoption.lobby_id.clone())),
            patience: settings.redis.lease,
        }))
    }

    fn named_host(&self, template: &LobbyTemplate, name: Option<&Name>) -> Result<String> {
        let allowed = Vec::from_iter(self.settings().hosts_for(template));
        let found =
            allowed.iter().find(|host| name.map_or(allowed.len() == 1, |name| name.as_str() == **host));
        found
            .map(ToString::to_string)
            .ok_or_else(|| invalid(format!("`adopt_lobby.host` must be one of {allowed:?}")))
    }

    /// A lobby stays on its host, which has its state folder. One that is down is chosen only if all are.
    async fn emptiest_host(&self, template: &LobbyTemplate) -> Result<String> {
        let hosts =
            self.describe_hosts(self.settings().hosts_for(template).map(String::as_str).collect()).await?;
        let is_down = |host: &WolfHost| {
            matches!(host.status, WolfStatus::Down | WolfStatus::Restarting | WolfStatus::Failed)
        };
        let best = hosts.into_iter().min_by_key(|host| (is_down(host), host.lobbies));
        best.map(|host| host.name).ok_or_else(|| Failure::internal("a lobby template has no host"))
    }

    async fn describe_hosts(&self, names: Vec<&str>) -> Result<Vec<WolfHost>> {
        let settings = self.settings();
        Ok(self.backends.store.wolf_describe(&names, settings.wolf.probe_gap(settings.redis.lease)).await?)
    }

    pub async fn describe_lobbies(&self, sessions: &[SessionRow]) -> Result<HashMap<SessionId, Keepalive>> {
        let ids = Vec::from_iter(sessions.iter().filter(|row| row.has_lobby).map(|row| row.id));
        let rows = if ids.is_empty() { Vec::new() } else { self.backends.store.lobby_get_many(&ids).await? };
        Ok(rows.iter().map(|row| (row.session, row.describe())).collect())
    }

    pub async fn join_viewer(&self, access: &Access, viewer: Viewer) -> Result<Joined> {
        let session = access.open()?;
        if !session.has_lobby {
            return Err(Failure::new(ErrorCode::NotFound, "this session has no lobby"));
        }
        if viewer.wolf_session.is_some() == viewer.client_unique_id.is_some() {
            return Err(invalid("give either `wolf_session` or `client_unique_id`"));
        }
        // Unlike a session's id, a name can be guessed, and the stream could be another user's.
        if viewer.client_unique_id.is_some() && access.caller.role == Role::User {
            return Err(Failure::new(
                ErrorCode::Forbidden,
                "a user's token must name the viewer by `wolf_session`",
            ));
        }
        let call = JoinViewer { session: session.id, viewer };
        Ok(self.backends.bus.call(Replica::Any, &call, CALL_TIMEOUT).await??)
    }

    pub async fn reconcile_keepalives(&self) -> Result<ReconcileReport> {
        if self.settings().wolf.hosts.is_empty() {
            return Ok(ReconcileReport { reconciled_count: 0, failed_count: 0, sessions: Vec::new() });
        }
        Ok(self.backends.bus.call(Replica::Any, &ReconcileKeepalives {}, CALL_TIMEOUT).await?)
    }

    pub async fn list_lobbies(&self, query: LobbyQuery) -> Result<LobbyPage> {
        let limit = page_size(query.limit)?;
        let mut rows = self.backends.store.lobby_list(query.after, limit + 1).await?;
        let next = cut_page(&mut rows, limit).map(|row| row.session);
        Ok(LobbyPage { lobbies: rows.iter().map(LobbyRow::describe).collect(), next })
    }

    pub async fn summarise_lobbies(&self) -> Result<LobbySummary> {
        let store = &self.backends.store;
        Ok(LobbySummary {
            hosts: self
                .describe_hosts(self.settings().wolf.hosts.keys().map(String::as_str).collect())
                .await?,
            keepalives: store.lobby_count().await?,
            last_reconciliation: store.reconciliation_get().await?,
        })
    }
}
