//! A Wolf host's health, and the runners that it may have left behind.

use std::time::Duration;

use holdfast_machines::wolf_health::Health;
use holdfast_protocol::{Name, wolf::WolfHost};
use sqlx::{query, query_scalar, types::Json};

use crate::{Epoch, Result, Store, Tx, WolfKey, Write};

impl Store {
    pub async fn wolf_get_health(&self, host: &str) -> Result<Health> {
        let select =
            query_scalar!(r#"SELECT health AS "health: Json<Health>" FROM wolf_hosts WHERE name = $1"#, host);
        Ok(select.fetch_optional(&self.pool).await?.map(|stored| stored.0).unwrap_or_default())
    }

    /// One for each name. A probe older than `fresh_for` says nothing.
    pub async fn wolf_describe(&self, hosts: &[&str], fresh_for: Duration) -> Result<Vec<WolfHost>> {
        let select = query!(
            r#"SELECT name AS "name!", coalesce(health, '{}') AS "health!: Json<Health>", now() AS "now!",
                   (SELECT count(*) FROM lobbies WHERE host = name AND NOT stopped) AS "lobbies!"
               FROM unnest($1::text[]) AS name LEFT JOIN wolf_hosts USING (name) ORDER BY name"#,
            hosts as _,
        );
        let describe = select.map(|row| {
            row.health.describe(&row.name, row.lobbies.cast_unsigned(), row.now - fresh_for, row.now)
        });
        Ok(describe.fetch_all(&self.pool).await?)
    }

    pub async fn runner_list(&self, host: &str) -> Result<Vec<Name>> {
        let select =
            query_scalar!(r#"SELECT lobby_id AS "lobby: Name" FROM wolf_runners WHERE host = $1"#, host);
        Ok(select.fetch_all(&self.pool).await?)
    }

    pub async fn runner_forget(&self, host: &str, lobbies: &[Name]) -> Result<()> {
        let lobbies = Vec::from_iter(lobbies.iter().map(Name::as_str));
        let delete =
            query!("DELETE FROM wolf_runners WHERE host = $1 AND lobby_id = ANY($2)", host, lobbies as _);
        delete.execute(&self.pool).await?;
        Ok(())
    }
}

impl Tx {
    pub async fn wolf_put_health(&mut self, lease: &WolfKey, epoch: Epoch, health: &Health) -> Result<Write> {
        // The lease's row is locked until the commit, so whoever takes it next reads this.
        let upsert = query!(
            "INSERT INTO wolf_hosts (name, health)
             SELECT host, $4 FROM wolf_locks WHERE host = $1 AND duty = $2 AND epoch = $3 FOR SHARE
             ON CONFLICT (name) DO UPDATE SET health = excluded.health",
            lease.host,
            lease.duty as _,
            epoch.0,
            Json(health) as _,
        );
        Ok(upsert.execute(&mut *self.inner).await?.into())
    }

    pub async fn runner_put(&mut self, host: &str, lobbies: &[Name]) -> Result<()> {
        let lobbies = Vec::from_iter(lobbies.iter().map(Name::as_str));
        let insert = query!(
            "INSERT INTO wolf_runners SELECT $1, unnest($2::text[]) ON CONFLICT DO NOTHING",
            host,
            lobbies as _
        );
        insert.execute(&mut *self.inner).await?;
        Ok(())
    }
}
