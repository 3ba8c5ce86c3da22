//! A Wolf host's health, its locks, and the runners that it may have left behind.

use std::time::Duration;

use holdfast_machines::wolf_health::Health;
use holdfast_protocol::{Name, wolf::WolfHost};
use sqlx::types::Json;

use crate::{Epoch, Result, Store, Tx, Write};

#[derive(Clone, Copy, Debug, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum WolfDuty {
    /// Probing it and restarting it.
    Watch,
    /// Starting a keepalive that can be known only as the session that is new.
    Start,
}

#[derive(Clone, Copy, Debug)]
pub struct WolfLock<'a> {
    host: &'a str,
    duty: WolfDuty,
    epoch: Epoch,
}

impl Store {
    /// Takes the lock for `period` if it is free.
    pub async fn wolf_lock<'a>(
        &self,
        host: &'a str,
        duty: WolfDuty,
        period: Duration,
    ) -> Result<Option<WolfLock<'a>>> {
        let query = sqlx::query_scalar(
            "INSERT INTO wolf_locks AS l (host, duty, locked_until) VALUES ($1, $2, now() + make_interval(secs => $3))
             ON CONFLICT (host, duty) DO UPDATE SET epoch = l.epoch + 1, locked_until = excluded.locked_until
             WHERE l.locked_until <= now() RETURNING epoch",
        );
        let epoch = query.bind(host).bind(duty).bind(period.as_secs_f64()).fetch_optional(&self.pool).await?;
        Ok(epoch.map(|epoch| WolfLock { host, duty, epoch }))
    }

    /// A `period` of zero frees it, and raises the epoch so that a late renewal cannot take it back.
    pub async fn wolf_renew_lock(&self, lock: WolfLock<'_>, period: Duration) -> Result<Write> {
        let query = sqlx::query(
            "UPDATE wolf_locks SET locked_until = now() + make_interval(secs => $4), epoch = epoch + ($4 = 0)::int
             WHERE host = $1 AND duty = $2 AND epoch = $3",
        );
        let query = query.bind(lock.host).bind(lock.duty).bind(lock.epoch).bind(period.as_secs_f64());
        Ok(query.execute(&self.pool).await?.into())
    }

    pub async fn wolf_get_health(&self, host: &str) -> Result<Health> {
        let query = sqlx::query_scalar::<_, Json<_>>("SELECT health FROM wolf_hosts WHERE name = $1");
        Ok(query.bind(host).fetch_optional(&self.pool).await?.map(|stored| stored.0).unwrap_or_default())
    }

    /// One for each name. A probe older than `fresh_for` says nothing.
    pub async fn wolf_describe(&self, hosts: &[&str], fresh_for: Duration) -> Result<Vec<WolfHost>> {
        let query = sqlx::query_as(
            "SELECT name, coalesce(health, '{}'), (SELECT count(*) FROM lobbies WHERE host = name AND NOT stopped), now()
             FROM unnest($1::text[]) AS name LEFT JOIN wolf_hosts USING (name) ORDER BY name",
        );
        let rows: Vec<(String, Json<Health>, i64, _)> = query.bind(hosts).fetch_all(&self.pool).await?;
        let describe =
            |(name, health, lobbies, now): (String, Json<Health>, i64, holdfast_protocol::Timestamp)| {
                health.describe(&name, lobbies.cast_unsigned(), now - fresh_for, now)
            };
        Ok(rows.into_iter().map(describe).collect())
    }

    pub async fn runner_list(&self, host: &str) -> Result<Vec<Name>> {
        let query = sqlx::query_scalar("SELECT lobby_id FROM wolf_runners WHERE host = $1");
        Ok(query.bind(host).fetch_all(&self.pool).await?)
    }

    pub async fn runner_forget(&self, host: &str, lobbies: &[Name]) -> Result<()> {
        let query = sqlx::query("DELETE FROM wolf_runners WHERE host = $1 AND lobby_id = ANY($2)");
        query.bind(host).bind(Vec::from_iter(lobbies.iter().map(Name::as_str))).execute(&self.pool).await?;
        Ok(())
    }
}

impl Tx {
    pub async fn wolf_put_health(&mut self, lock: WolfLock<'_>, health: &Health) -> Result<Write> {
        // The lock's row is held until the commit, so whoever takes it next reads this.
        let upsert = sqlx::query(
            "INSERT INTO wolf_hosts (name, health)
             SELECT host, $4 FROM wolf_locks WHERE host = $1 AND duty = $2 AND epoch = $3 FOR SHARE
             ON CONFLICT (name) DO UPDATE SET health = excluded.health",
        );
        let upsert = upsert.bind(lock.host).bind(lock.duty).bind(lock.epoch).bind(Json(health));
        Ok(upsert.execute(&mut *self.inner).await?.into())
    }

    pub async fn runner_put(&mut self, host: &str, lobbies: &[Name]) -> Result<()> {
        let insert =
            sqlx::query("INSERT INTO wolf_runners SELECT $1, unnest($2::text[]) ON CONFLICT DO NOTHING");
        let lobbies = Vec::from_iter(lobbies.iter().map(Name::as_str));
        insert.bind(host).bind(lobbies).execute(&mut *self.inner).await?;
        Ok(())
    }
}
