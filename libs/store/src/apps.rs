use holdfast_machines::app::{Effect, Input, Policy, State};
use holdfast_protocol::{
    Name, SessionId,
    app::{AppReason, PackageName},
};
use sqlx::{query, query_as, types::Json};

use crate::{Result, Store, Tx};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AppKey {
    pub session: SessionId,
    pub package: PackageName,
}

#[derive(Clone, Debug)]
pub struct AppRow {
    pub session: SessionId,
    /// What the app's server calls this session.
    pub instance: String,
    pub state: State,
    pub traceparent: Option<String>,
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

pub struct DueApp {
    pub key: AppKey,
    pub user_away: bool,
}

/// A query for [`AppRow`]s, from the rest of its text and its arguments.
macro_rules! select_apps {
    ($rest:literal $(, $argument:expr)*) => {
        query!(
            r#"SELECT session_id AS "session: SessionId", instance, state AS "state: Json<State>", traceparent
               FROM apps "# + $rest
            $(, $argument)*
        )
        .map(|row| AppRow {
            session: row.session,
            instance: row.instance,
            state: row.state.0,
            traceparent: row.traceparent,
            changed: false,
        })
    };
}

impl Store {
    pub async fn app_get(&self, key: &AppKey) -> Result<Option<AppRow>> {
        let select = select_apps!(
            "WHERE session_id = $1 AND package_name = $2",
            key.session as _,
            key.package.as_str()
        );
        Ok(select.fetch_optional(&self.pool).await?)
    }

    pub async fn app_list(&self, session: SessionId) -> Result<Vec<AppRow>> {
        let select = select_apps!("WHERE session_id = $1 ORDER BY package_name", session as _);
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// The newest session that the app knows by this name, and its user.
    pub async fn app_find(&self, package: &PackageName, instance: &str) -> Result<Option<(SessionId, Name)>> {
        let select = query!(
            r#"SELECT s.id AS "session: SessionId", s.user_name AS "user: Name"
               FROM apps JOIN sessions s ON s.id = session_id
               WHERE package_name = $1 AND instance = $2 ORDER BY s.id DESC LIMIT 1"#,
            package.as_str(),
            instance,
        );
        Ok(select.map(|row| (row.session, row.user)).fetch_optional(&self.pool).await?)
    }

    pub async fn app_list_due(&self, except: &[PackageName], limit: u32) -> Result<Vec<DueApp>> {
        let except = Vec::from_iter(except.iter().map(PackageName::as_str));
        let select = query!(
            r#"SELECT session_id AS "session: SessionId", package_name AS "package: PackageName", user_away
               FROM apps
               WHERE due_at <= now() AND package_name <> ALL($1) ORDER BY due_at LIMIT $2"#,
            except as _,
            i64::from(limit),
        );
        let due = select.map(|row| DueApp {
            key: AppKey { session: row.session, package: row.package },
            user_away: row.user_away,
        });
        Ok(due.fetch_all(&self.pool).await?)
    }

    /// Where this app has not been told to stop.
    pub async fn app_list_wanted(&self, package: &PackageName, limit: u32) -> Result<Vec<AppKey>> {
        let select = query_as!(
            AppKey,
            r#"SELECT session_id AS "session: SessionId", package_name AS "package: PackageName" FROM apps
               WHERE package_name = $1 AND state->'phase'->>'name' NOT IN ('stopped', 'stopping') LIMIT $2"#,
            package.as_str(),
            i64::from(limit),
        );
        Ok(select.fetch_all(&self.pool).await?)
    }
}

/// Take [`Tx::session_lock`] before any of these.
impl Tx {
    pub async fn app_get_in(&mut self, sessions: &[SessionId]) -> Result<Vec<AppRow>> {
        let select = select_apps!("WHERE session_id = ANY($1)", sessions as _);
        Ok(select.fetch_all(&mut *self.inner).await?)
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
        let upsert = query!(
            "INSERT INTO apps (session_id, package_name, instance, state, traceparent, status, due_at,
                 user_away)
             SELECT * FROM unnest($1::uuid[], $2::text[], $3::text[], $4::jsonb[], $5::text[], $6::text[],
                 $7::timestamptz[], $8::bool[])
             ON CONFLICT (session_id, package_name) DO UPDATE SET
                 state = excluded.state, status = excluded.status, traceparent = excluded.traceparent,
                 due_at = excluded.due_at, user_away = excluded.user_away",
            Vec::from_iter(rows().map(|row| row.session)) as _,
            Vec::from_iter(rows().map(|row| row.state.package_name().as_str())) as _,
            Vec::from_iter(rows().map(|row| row.instance.as_str())) as _,
            Vec::from_iter(rows().map(|row| Json(&row.state))) as _,
            Vec::from_iter(rows().map(|row| row.traceparent.as_deref())) as _,
            Vec::from_iter(rows().map(|row| row.state.status().as_str())) as _,
            Vec::from_iter(rows().map(|row| row.state.due_at())) as _,
            Vec::from_iter(rows().map(|row| row.state.is_user_away())) as _,
        );
        upsert.execute(&mut *self.inner).await?;
        Ok(())
    }
}
