//! A session's metadata, and what it brings to its sandbox.

use std::collections::{BTreeMap, HashMap};

use holdfast_protocol::{Name, SessionId, setup::Repo};
use sqlx::{PgExecutor, query, query_scalar, types::Json};

use crate::{Result, Store, Tx};

type Strings = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SetupRow {
    pub metadata: Strings,
    pub env: Strings,
    pub repo: Option<Repo>,
    /// Each as the vault sealed it.
    pub secrets: BTreeMap<String, Vec<u8>>,
    /// Its tenant's secrets: the tenant, a name, and the sealed value. Only [`Store::setup_get`] reads them.
    pub inherited: Vec<(Name, String, Vec<u8>)>,
}

impl Store {
    pub async fn setup_get(&self, session: SessionId) -> Result<SetupRow> {
        let own = read(&self.pool, &[session]).await?.remove(&session).unwrap_or_default();
        let select = query!(
            r#"SELECT tenant AS "tenant: Name", name, sealed FROM sessions JOIN tenant_secrets USING (tenant) WHERE id = $1"#,
            session as _
        );
        Ok(SetupRow {
            inherited: select.map(|row| (row.tenant, row.name, row.sealed)).fetch_all(&self.pool).await?,
            ..own
        })
    }

    /// How many of these sessions, from the first on, have setups of no more than `bytes` together.
    pub async fn setup_count_within(&self, sessions: &[SessionId], bytes: u32) -> Result<usize> {
        let select = query_scalar!(
            r#"SELECT count(*) AS "count!" FROM (
                   SELECT sum(coalesce(octet_length(metadata::text) + octet_length(env::text), 0)
                       + coalesce((SELECT sum(octet_length(sealed)) FROM session_secrets WHERE session_id = page.session_id), 0))
                       OVER (ORDER BY index) AS so_far
                   FROM unnest($1::uuid[]) WITH ORDINALITY AS page(session_id, index) LEFT JOIN session_setups USING (session_id)) sums
               WHERE so_far <= $2::bigint"#,
            sessions as _,
            i64::from(bytes),
        );
        Ok(select.fetch_one(&self.pool).await?.unsigned_abs() as usize)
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
        (
            row.session,
            SetupRow { metadata: row.metadata.0, env: row.env.0, repo, secrets, inherited: Vec::new() },
        )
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
