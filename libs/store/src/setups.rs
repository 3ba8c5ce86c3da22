//! A session's metadata, and what it brings to its sandbox.

use std::collections::{BTreeMap, HashMap};

use holdfast_protocol::{SessionId, setup::Repo};
use sqlx::{PgExecutor, query, types::Json};

use crate::{Result, Store, Tx};

type Strings = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SetupRow {
    pub metadata: Strings,
    pub env: Strings,
    pub repo: Option<Repo>,
    /// Each as the vault sealed it.
    pub secrets: BTreeMap<String, Vec<u8>>,
}

impl Store {
    pub async fn setup_get(&self, session: SessionId) -> Result<SetupRow> {
        Ok(read(&self.pool, &[session]).await?.remove(&session).unwrap_or_default())
    }

    /// Without the sessions that have none.
    pub async fn setup_get_many(&self, sessions: &[SessionId]) -> Result<HashMap<SessionId, SetupRow>> {
        read(&self.pool, sessions).await
    }
}

async fn read(from: impl PgExecutor<'_>, sessions: &[SessionId]) -> Result<HashMap<SessionId, SetupRow>> {
    let select = query!(
        r#"SELECT session_id AS "session: SessionId", metadata AS "metadata: Json<Strings>", env AS "env: Json<Strings>",
               repo AS "repo: Json<Repo>",
               ARRAY(SELECT name FROM session_secrets WHERE session_id = s.session_id ORDER BY name) AS "names!",
               ARRAY(SELECT sealed FROM session_secrets WHERE session_id = s.session_id ORDER BY name) AS "sealed!"
           FROM session_setups s WHERE session_id = ANY($1)"#,
        sessions as _
    );
    let select = select.map(|row| {
        let (repo, secrets) = (row.repo.map(|repo| repo.0), row.names.into_iter().zip(row.sealed).collect());
        (row.session, SetupRow { metadata: row.metadata.0, env: row.env.0, repo, secrets })
    });
    Ok(select.fetch_all(from).await?.into_iter().collect())
}

impl Tx {
    /// Lock the session first, to change what this gives.
    pub async fn setup_get(&mut self, session: SessionId) -> Result<SetupRow> {
        Ok(read(&mut *self.inner, &[session]).await?.remove(&session).unwrap_or_default())
    }

    /// Replaces all of it.
    pub async fn setup_put(&mut self, session: SessionId, setup: &SetupRow) -> Result<()> {
        let upsert = query!(
            "INSERT INTO session_setups (session_id, metadata, env, repo) VALUES ($1, $2, $3, $4)
             ON CONFLICT (session_id) DO UPDATE SET metadata = $2, env = $3, repo = $4",
            session as _,
            Json(&setup.metadata) as _,
            Json(&setup.env) as _,
            setup.repo.as_ref().map(Json) as _,
        );
        upsert.execute(&mut *self.inner).await?;
        self.secret_delete_all(session).await?;
        let (names, sealed): (Vec<_>, Vec<_>) = setup.secrets.clone().into_iter().unzip();
        let insert = query!(
            "INSERT INTO session_secrets (session_id, name, sealed) SELECT $1, * FROM unnest($2::text[], $3::bytea[])",
            session as _,
            &names,
            &sealed,
        );
        insert.execute(&mut *self.inner).await?;
        Ok(())
    }

    pub(crate) async fn secret_delete_all(&mut self, session: SessionId) -> Result<()> {
        query!("DELETE FROM session_secrets WHERE session_id = $1", session as _)
            .execute(&mut *self.inner)
            .await?;
        Ok(())
    }
}
