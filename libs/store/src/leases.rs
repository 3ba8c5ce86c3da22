//! The statements behind `holdfast_fencing::Lease`, which explains the mechanism and is what services use.
//!
//! A lease is a deadline and an epoch in the very row that it guards, so each table has its own three statements.

use std::time::Duration;

use holdfast_protocol::{EventId, SessionId, TaskId, Timestamp, WebhookId};
use sqlx::{query, query_scalar};

use crate::{Epoch, Result, Store, Write};

/// Names a row that one process at a time may work on.
pub trait LeaseKey: Send + Sync {
    /// What a renewal stores besides the deadline.
    type OnRenewal;
    /// What the release stores besides the deadline.
    type OnRelease;

    /// Takes the lease for `period` if it is free, and raises the epoch.
    fn take(&self, store: &Store, period: Duration) -> impl Future<Output = Result<Option<Epoch>>> + Send;

    /// Has the lease end `period` from now, if the row still has `epoch`.
    fn renew(
        &self,
        store: &Store,
        epoch: Epoch,
        period: Duration,
        also: Self::OnRenewal,
    ) -> impl Future<Output = Result<Write>> + Send;

    /// Frees the lease if the row still has `epoch`. The epoch rises, so that a late renewal cannot take it back.
    fn release(
        &self,
        store: &Store,
        epoch: Epoch,
        also: Self::OnRelease,
    ) -> impl Future<Output = Result<Write>> + Send;
}

/// Taking it makes the sandbox due, so that it is driven again if the holder dies.
#[derive(Clone, Copy, Debug)]
pub struct SandboxKey(pub SessionId);

impl LeaseKey for SandboxKey {
    type OnRenewal = ();
    /// When the sandbox is next due, if ever.
    type OnRelease = Option<Timestamp>;

    async fn take(&self, store: &Store, period: Duration) -> Result<Option<Epoch>> {
        let take = query_scalar!(
            "UPDATE sandboxes SET epoch = epoch + 1, locked_until = now() + make_interval(secs => $2),
                 due_at = now()
             WHERE session_id = $1 AND locked_until <= now() RETURNING epoch",
            self.0 as _,
            period.as_secs_f64(),
        );
        Ok(take.fetch_optional(&store.pool).await?.map(Epoch))
    }

    async fn renew(&self, store: &Store, epoch: Epoch, period: Duration, (): ()) -> Result<Write> {
        let renew = query!(
            "UPDATE sandboxes SET locked_until = now() + make_interval(secs => $3)
             WHERE session_id = $1 AND epoch = $2",
            self.0 as _,
            epoch.0,
            period.as_secs_f64(),
        );
        Ok(renew.execute(&store.pool).await?.into())
    }

    async fn release(&self, store: &Store, epoch: Epoch, due_at: Option<Timestamp>) -> Result<Write> {
        let release = query!(
            "UPDATE sandboxes SET epoch = epoch + 1, locked_until = '-infinity', due_at = $3
             WHERE session_id = $1 AND epoch = $2",
            self.0 as _,
            epoch.0,
            due_at,
        );
        Ok(release.execute(&store.pool).await?.into())
    }
}

/// It can be taken only while the task needs a runner.
#[derive(Clone, Copy, Debug)]
pub struct TaskKey(pub TaskId);

impl LeaseKey for TaskKey {
    type OnRenewal = ();
    type OnRelease = ();

    async fn take(&self, store: &Store, period: Duration) -> Result<Option<Epoch>> {
        let take = query_scalar!(
            "UPDATE tasks SET epoch = epoch + 1, locked_until = now() + make_interval(secs => $2)
             WHERE id = $1 AND locked_until <= now() AND due_at <= now() RETURNING epoch",
            self.0 as _,
            period.as_secs_f64(),
        );
        Ok(take.fetch_optional(&store.pool).await?.map(Epoch))
    }

    async fn renew(&self, store: &Store, epoch: Epoch, period: Duration, (): ()) -> Result<Write> {
        let renew = query!(
            "UPDATE tasks SET locked_until = now() + make_interval(secs => $3) WHERE id = $1 AND epoch = $2",
            self.0 as _,
            epoch.0,
            period.as_secs_f64(),
        );
        Ok(renew.execute(&store.pool).await?.into())
    }

    async fn release(&self, store: &Store, epoch: Epoch, (): ()) -> Result<Write> {
        let release = query!(
            "UPDATE tasks SET epoch = epoch + 1, locked_until = '-infinity' WHERE id = $1 AND epoch = $2",
            self.0 as _,
            epoch.0,
        );
        Ok(release.execute(&store.pool).await?.into())
    }
}

/// It can be taken until the lobby has stopped.
#[derive(Clone, Copy, Debug)]
pub struct LobbyKey(pub SessionId);

impl LeaseKey for LobbyKey {
    /// How long ago Wolf confirmed the stored status, or `None` if it has contradicted it since.
    type OnRenewal = Option<Duration>;
    type OnRelease = ();

    async fn take(&self, store: &Store, period: Duration) -> Result<Option<Epoch>> {
        let take = query_scalar!(
            "UPDATE lobbies SET epoch = epoch + 1, locked_until = now() + make_interval(secs => $2)
             WHERE session_id = $1 AND locked_until <= now() AND NOT stopped RETURNING epoch",
            self.0 as _,
            period.as_secs_f64(),
        );
        Ok(take.fetch_optional(&store.pool).await?.map(Epoch))
    }

    async fn renew(
        &self,
        store: &Store,
        epoch: Epoch,
        period: Duration,
        confirmed_ago: Option<Duration>,
    ) -> Result<Write> {
        let renew = query!(
            "UPDATE lobbies SET locked_until = now() + make_interval(secs => $3),
                 vouched_until = now() + make_interval(secs => CASE WHEN $4::float8 IS NULL THEN 0 ELSE $3 END),
                 checked_at = greatest(checked_at, now() - make_interval(secs => $4))
             WHERE session_id = $1 AND epoch = $2",
            self.0 as _, epoch.0, period.as_secs_f64(), confirmed_ago.map(|age| age.as_secs_f64()),
        );
        Ok(renew.execute(&store.pool).await?.into())
    }

    async fn release(&self, store: &Store, epoch: Epoch, (): ()) -> Result<Write> {
        let release = query!(
            "UPDATE lobbies SET epoch = epoch + 1, locked_until = '-infinity'
             WHERE session_id = $1 AND epoch = $2",
            self.0 as _,
            epoch.0,
        );
        Ok(release.execute(&store.pool).await?.into())
    }
}

/// The right to send a webhook's deliveries.
#[derive(Clone, Copy, Debug)]
pub struct WebhookKey(pub WebhookId);

impl LeaseKey for WebhookKey {
    type OnRenewal = ();
    /// How long nobody may take it.
    type OnRelease = Duration;

    async fn take(&self, store: &Store, period: Duration) -> Result<Option<Epoch>> {
        let take = query_scalar!(
            "UPDATE webhooks SET epoch = epoch + 1, locked_until = now() + make_interval(secs => $2)
             WHERE id = $1 AND locked_until <= now() RETURNING epoch",
            self.0 as _,
            period.as_secs_f64(),
        );
        Ok(take.fetch_optional(&store.pool).await?.map(Epoch))
    }

    async fn renew(&self, store: &Store, epoch: Epoch, period: Duration, (): ()) -> Result<Write> {
        let renew = query!(
            "UPDATE webhooks SET locked_until = now() + make_interval(secs => $3) WHERE id = $1 AND epoch = $2",
            self.0 as _,
            epoch.0,
            period.as_secs_f64(),
        );
        Ok(renew.execute(&store.pool).await?.into())
    }

    async fn release(&self, store: &Store, epoch: Epoch, pause: Duration) -> Result<Write> {
        let release = query!(
            "UPDATE webhooks SET epoch = epoch + 1, locked_until = now() + make_interval(secs => $3) WHERE id = $1 AND epoch = $2",
            self.0 as _,
            epoch.0,
            pause.as_secs_f64(),
        );
        Ok(release.execute(&store.pool).await?.into())
    }
}

/// One duty at one Wolf host. The first take makes its row.
#[derive(Clone, Debug)]
pub struct WolfKey {
    pub host: String,
    pub duty: WolfDuty,
}

#[derive(Clone, Copy, Debug, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum WolfDuty {
    /// Probing it and restarting it.
    Watch,
    /// Starting a keepalive that can be known only as the session that is new.
    Start,
}

impl LeaseKey for WolfKey {
    type OnRenewal = ();
    type OnRelease = ();

    async fn take(&self, store: &Store, period: Duration) -> Result<Option<Epoch>> {
        let take = query_scalar!(
            "INSERT INTO wolf_locks AS l (host, duty, locked_until)
             VALUES ($1, $2, now() + make_interval(secs => $3))
             ON CONFLICT (host, duty) DO UPDATE SET epoch = l.epoch + 1, locked_until = excluded.locked_until
             WHERE l.locked_until <= now() RETURNING epoch",
            self.host,
            self.duty as _,
            period.as_secs_f64(),
        );
        Ok(take.fetch_optional(&store.pool).await?.map(Epoch))
    }

    async fn renew(&self, store: &Store, epoch: Epoch, period: Duration, (): ()) -> Result<Write> {
        let renew = query!(
            "UPDATE wolf_locks SET locked_until = now() + make_interval(secs => $4)
             WHERE host = $1 AND duty = $2 AND epoch = $3",
            self.host,
            self.duty as _,
            epoch.0,
            period.as_secs_f64(),
        );
        Ok(renew.execute(&store.pool).await?.into())
    }

    async fn release(&self, store: &Store, epoch: Epoch, (): ()) -> Result<Write> {
        let release = query!(
            "UPDATE wolf_locks SET epoch = epoch + 1, locked_until = now()
             WHERE host = $1 AND duty = $2 AND epoch = $3",
            self.host,
            self.duty as _,
            epoch.0,
        );
        Ok(release.execute(&store.pool).await?.into())
    }
}

/// The first take makes its row. The row has no epoch: the first result to be stored ends the lease for good, and
/// fences every other holder.
#[derive(Clone, Debug)]
pub struct ToolCallKey {
    pub session: SessionId,
    pub tool: String,
    pub id: EventId,
}

impl LeaseKey for ToolCallKey {
    type OnRenewal = ();
    type OnRelease = ();

    async fn take(&self, store: &Store, period: Duration) -> Result<Option<Epoch>> {
        let take = query!(
            "INSERT INTO tool_calls AS t (session_id, tool, call_id, running_until)
             VALUES ($1, $2, $3, now() + make_interval(secs => $4))
             ON CONFLICT (session_id, tool, call_id) DO UPDATE SET running_until = excluded.running_until
             WHERE t.result IS NULL AND t.running_until <= now()",
            self.session as _,
            self.tool,
            self.id.as_str(),
            period.as_secs_f64(),
        );
        Ok((take.execute(&store.pool).await?.rows_affected() > 0).then_some(Epoch(0)))
    }

    async fn renew(&self, store: &Store, _: Epoch, period: Duration, (): ()) -> Result<Write> {
        let renew = query!(
            "UPDATE tool_calls SET running_until = now() + make_interval(secs => $4)
             WHERE session_id = $1 AND tool = $2 AND call_id = $3 AND result IS NULL",
            self.session as _,
            self.tool,
            self.id.as_str(),
            period.as_secs_f64(),
        );
        Ok(renew.execute(&store.pool).await?.into())
    }

    /// Not `-infinity`, since rows are pruned by this column.
    async fn release(&self, store: &Store, epoch: Epoch, (): ()) -> Result<Write> {
        self.renew(store, epoch, Duration::ZERO, ()).await
    }
}
