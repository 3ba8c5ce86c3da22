use holdfast_machines::app::{Effect, Input, Policy, State};
use holdfast_protocol::{
    Name, SessionId,
    app::{AppReason, PackageName},
};
use sqlx::types::Json;

use crate::{Result, Store, Tx};

#[derive(Clone, Debug, PartialEq, Eq, Hash, sqlx::FromRow)]
pub struct AppKey {
    #[sqlx(rename = "session_id")]
    pub session: SessionId,
    #[sqlx(rename = "package_name")]
    pub package: PackageName,
}

#[derive(Clone, Debug, sqlx::FromRow)]
pub struct AppRow {
    #[sqlx(rename = "session_id")]
    pub session: SessionId,
    /// What the app's server calls this session.
    pub instance: String,
    #[sqlx(json)]
    pub state: State,
    pub traceparent: Option<String>,
    #[sqlx(skip)]
    changed: bool,
}

impl AppRow {
    pub fn new(AppKey { session, package }: AppKey, instance: String) -> Self {
        Self { session, instance, state: State::new(package), traceparent: None, changed: false }
    }

    pub fn key(&self) -> AppKey {
        AppKey { session: self.session, package: self.state.package_name().clone() }
    }
}

#[derive(sqlx::FromRow)]
pub struct DueApp {
    #[sqlx(flatten)]
    pub key: AppKey,
    pub user_away: bool,
}

impl Store {
    pub async fn app_get(&self, key: &AppKey) -> Result<Option<AppRow>> {
        let query = sqlx::query_as("SELECT * FROM apps WHERE session_id = $1 AND package_name = $2");
        Ok(query.bind(key.session).bind(&key.package).fetch_optional(&self.pool).await?)
    }

    pub async fn app_list(&self, session: SessionId) -> Result<Vec<AppRow>> {
        let query = sqlx::query_as("SELECT * FROM apps WHERE session_id = $1 ORDER BY package_name");
        Ok(query.bind(session).fetch_all(&self.pool).await?)
    }

    /// The newest session that the app knows by this name, and its user.
    pub async fn app_find(&self, package: &PackageName, instance: &str) -> Result<Option<(SessionId, Name)>> {
        let query = sqlx::query_as(
            "SELECT s.id, s.user_name FROM apps JOIN sessions s ON s.id = session_id
             WHERE package_name = $1 AND instance = $2 ORDER BY s.id DESC LIMIT 1",
        );
        Ok(query.bind(package).bind(instance).fetch_optional(&self.pool).await?)
    }

    pub async fn app_list_due(&self, except: &[PackageName], limit: u32) -> Result<Vec<DueApp>> {
        let query = sqlx::query_as(
            "SELECT session_id, package_name, user_away FROM apps
             WHERE due_at <= now() AND package_name <> ALL($1) ORDER BY due_at LIMIT $2",
        );
        let except = Vec::from_iter(except.iter().map(PackageName::as_str));
        Ok(query.bind(except).bind(i64::from(limit)).fetch_all(&self.pool).await?)
    }

    /// Where this app has not been told to stop.
    pub async fn app_list_wanted(&self, package: &PackageName, limit: u32) -> Result<Vec<AppKey>> {
        let query = sqlx::query_as(
            "SELECT session_id, package_name FROM apps
             WHERE package_name = $1 AND state->'phase'->>'name' NOT IN ('stopped', 'stopping') LIMIT $2",
        );
        Ok(query.bind(package).bind(i64::from(limit)).fetch_all(&self.pool).await?)
    }
}

/// Take [`Tx::session_lock`] before any of these.
impl Tx {
    pub async fn app_get_in(&mut self, sessions: &[SessionId]) -> Result<Vec<AppRow>> {
        let query = sqlx::query_as("SELECT * FROM apps WHERE session_id = ANY($1)");
        Ok(query.bind(sessions).fetch_all(&mut *self.inner).await?)
    }

    /// Puts `input` to the app's state machine and emits its events. [`Tx::app_put_many`] stores the row.
    pub fn app_advance(
        &mut self,
        row: &mut AppRow,
        input: Input,
        policy: &Policy,
        traceparent: Option<String>,
    ) -> Vec<Effect> {
        // All that follows from one of these is one trace, whichever services take part.
        let begins = matches!(input, Input::Start | Input::Stop(_) | Input::LinkLost(_) | Input::User { .. });
        let before = row.state.clone();
        let effects = row.state.handle(input, policy, self.now);
        row.changed |= row.state != before;
        if begins && !effects.is_empty() {
            row.traceparent = traceparent;
        }
        self.app_announce(row, &effects);
        effects
    }

    pub(crate) async fn app_stop_all(&mut self, session: SessionId) -> Result<()> {
        let mut rows = self.app_get_in(&[session]).await?;
        for row in &mut rows {
            let effects = row.state.stop(AppReason::SessionEnded, self.now);
            (row.changed, row.traceparent) = (true, self.traceparent.clone());
            self.app_announce(row, &effects);
        }
        self.app_put_many(&rows).await
    }

    fn app_announce(&mut self, row: &AppRow, effects: &[Effect]) {
        for effect in effects {
            if let Effect::Announce(change) = effect {
                self.emit_in_trace(row.session, (**change).clone(), row.traceparent.clone());
            }
        }
    }

    /// Stores those that have changed.
    pub async fn app_put_many(&mut self, rows: impl IntoIterator<Item = &AppRow>) -> Result<()> {
        let changed = Vec::from_iter(rows.into_iter().filter(|row| row.changed));
        if changed.is_empty() {
            return Ok(());
        }
        let rows = || changed.iter();
        let upsert = sqlx::query(
            "INSERT INTO apps (session_id, package_name, instance, state, traceparent, status, due_at, user_away)
             SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7, $8)
             ON CONFLICT (session_id, package_name) DO UPDATE SET state = excluded.state, status = excluded.status,
                 traceparent = excluded.traceparent, due_at = excluded.due_at, user_away = excluded.user_away",
        );
        upsert
            .bind(Vec::from_iter(rows().map(|row| row.session)))
            .bind(Vec::from_iter(rows().map(|row| row.state.package_name().as_str())))
            .bind(Vec::from_iter(rows().map(|row| row.instance.as_str())))
            .bind(Vec::from_iter(rows().map(|row| Json(&row.state))))
            .bind(Vec::from_iter(rows().map(|row| row.traceparent.as_deref())))
            .bind(Vec::from_iter(rows().map(|row| row.state.status().as_str())))
            .bind(Vec::from_iter(rows().map(|row| row.state.due_at())))
            .bind(Vec::from_iter(rows().map(|row| row.state.is_user_away())))
            .execute(&mut *self.inner)
            .await?;
        Ok(())
    }
}
