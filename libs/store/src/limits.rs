//! Keeps tenants within their limits, exactly and across replicas.
//!
//! A transaction first writes what it adds, and then counts under the tenant's lock, which it holds until it commits.
//! So each count sees all that was let in before. No other lock is taken after this one.

use holdfast_machines::limits::{self, Scope};
use holdfast_protocol::{
    Name, Refusal, SessionId,
    tenant::{Limit, Limits, TenantPolicy},
};
use sqlx::{PgExecutor, query, query_scalar, types::Json};

use crate::{LockClass, Result, Store, TenantStatus, Tx};

impl Tx {
    /// Whether the session's tenant and user may have what this transaction has written. If not, drop it.
    pub async fn limit_check(
        &mut self,
        session: SessionId,
        which: &[Limit],
    ) -> Result<std::result::Result<(), Refusal>> {
        self.limit_check_with_more(session, which, 0).await
    }

    /// The same for a sandbox that will have to wake, unless it is awake. It only spares a caller a later refusal.
    pub async fn limit_check_wake(&mut self, session: SessionId) -> Result<std::result::Result<(), Refusal>> {
        let is_awake = query_scalar!(
            r#"SELECT EXISTS (SELECT FROM usage_spans WHERE session_id = $1 AND ended = 'infinity' AND is_awake) AS "is_awake!""#,
            session as _
        );
        let more = u64::from(!is_awake.fetch_one(&mut *self.inner).await?);
        Ok(match self.limit_check(session, &[Limit::AwakeSecondsPerMonth]).await? {
            Ok(()) if more > 0 => self.limit_check_with_more(session, &[Limit::AwakeSandboxes], more).await?,
            outcome => outcome,
        })
    }

    async fn limit_check_with_more(
        &mut self,
        session: SessionId,
        which: &[Limit],
        more: u64,
    ) -> Result<std::result::Result<(), Refusal>> {
        let select = query!(
            r#"SELECT s.tenant, s.user_name, t.policy AS "policy: Json<TenantPolicy>", t.status AS "status: TenantStatus"
               FROM sessions s JOIN tenants t ON t.name = s.tenant WHERE s.id = $1"#,
            session as _
        );
        let Some(row) = select.fetch_optional(&mut *self.inner).await? else { return Ok(Ok(())) };
        if row.status.is_suspended() {
            return Ok(Err(limits::suspended()));
        }
        let scopes = [(Scope::User, row.policy.user_limits), (Scope::Tenant, row.policy.limits)];
        let set = which.iter().flat_map(|&limit| {
            scopes.iter().filter_map(move |(scope, all)| Some((limit, *scope, all.get(limit)?)))
        });
        let set = Vec::from_iter(set);
        if !set.is_empty() {
            self.advisory_lock_names(LockClass::Limits, &[&row.tenant]).await?;
        }
        for (limit, scope, value) in set {
            let user = (scope == Scope::User).then_some(row.user_name.as_str());
            if limit == Limit::Links
                && used(&mut *self.inner, "link_places", &row.tenant, user).await? <= value
            {
                continue;
            }
            let used = used(&mut *self.inner, limit.as_str(), &row.tenant, user).await?;
            if let Err(refusal) = limits::check(limit, scope, value, used + more) {
                return Ok(Err(refusal));
            }
        }
        Ok(Ok(()))
    }
}

/// `name` is one of the view `limit_usage`.
async fn used(from: impl PgExecutor<'_>, name: &str, tenant: &str, user: Option<&str>) -> Result<u64> {
    let select = query_scalar!(
        r#"SELECT floor(coalesce(CASE WHEN $3::text IS NULL
               THEN (SELECT sum(used) FROM limit_usage WHERE name = $1 AND tenant = $2)
               ELSE (SELECT sum(used) FROM limit_usage WHERE name = $1 AND tenant = $2 AND user_name = $3)
           END, 0))::bigint AS "used!""#,
        name,
        tenant,
        user,
    );
    Ok(select.fetch_one(from).await?.cast_unsigned())
}

impl Store {
    pub async fn limit_usage(&self, tenant: &Name) -> Result<Limits> {
        let mut all = Limits::default();
        for &limit in Limit::ALL.iter().filter(|limit| **limit != Limit::RequestsPerSecond) {
            all.set(limit, Some(used(&self.pool, limit.as_str(), tenant.as_str(), None).await?));
        }
        let others = query_scalar!(
            r#"SELECT count(*) AS "count!" FROM links_without_places WHERE tenant = $1"#,
            tenant.as_str()
        );
        let others = others.fetch_one(&self.pool).await?.cast_unsigned();
        Ok(Limits { links: all.links.map(|with_places| with_places + others), ..all })
    }

    /// Notes who is at `stored_bytes`, for the gateways: a publish cannot wait for that sum. It may be for `only` one tenant.
    pub async fn limit_note_full(&self, only: Option<&Name>) -> Result<()> {
        let update = query!(
            "UPDATE tenants t SET is_full = now.is_full, full_users = now.full_users, changed_at = now()
             FROM (SELECT t.name, coalesce(sum(used) >= (policy #>> '{limits,stored_bytes}')::bigint, false) AS is_full,
                       coalesce(array_agg(user_name ORDER BY user_name)
                           FILTER (WHERE used >= (policy #>> '{user_limits,stored_bytes}')::bigint), '{}') AS full_users
                   FROM tenants t LEFT JOIN LATERAL (
                       SELECT user_name, sum(used) AS used FROM limit_usage
                       WHERE name = 'stored_bytes' AND tenant = t.name GROUP BY user_name) users ON true
                   WHERE ((policy -> 'limits') || (policy -> 'user_limits') ? 'stored_bytes' OR is_full OR full_users <> '{}')
                       AND t.name = coalesce($1, t.name)
                   GROUP BY t.name) now
             WHERE t.name = now.name AND (t.is_full, t.full_users) <> (now.is_full, now.full_users)",
            only.map(Name::as_str)
        );
        update.execute(&self.pool).await?;
        Ok(())
    }

    /// The running sandboxes of tenants that are suspended, and of those who have used the month's awake time.
    pub async fn limit_list_overdue_sandboxes(&self) -> Result<Vec<SessionId>> {
        let select = query_scalar!(
            r#"WITH running AS MATERIALIZED (
                   SELECT b.session_id, s.tenant, s.user_name, t.status,
                       (policy #>> '{limits,awake_seconds_per_month}')::bigint AS of_tenant,
                       (policy #>> '{user_limits,awake_seconds_per_month}')::bigint AS of_user
                   FROM sandboxes b JOIN sessions s ON s.id = b.session_id JOIN tenants t ON t.name = s.tenant
                   WHERE b.status NOT IN ('paused', 'stopped') AND b.status = 'running' AND s.ended_at IS NULL)
               SELECT session_id AS "session!: SessionId" FROM running WHERE status = 'suspended'
                   OR tenant IN (
                       SELECT tenant FROM (SELECT DISTINCT tenant, of_tenant FROM running WHERE of_tenant IS NOT NULL) r
                       WHERE of_tenant <= (SELECT sum(used) FROM limit_usage WHERE name = 'awake_seconds_per_month' AND tenant = r.tenant))
                   OR (tenant, user_name) IN (
                       SELECT tenant, user_name FROM (SELECT DISTINCT tenant, user_name, of_user FROM running WHERE of_user IS NOT NULL) r
                       WHERE of_user <= (SELECT sum(used) FROM limit_usage
                                         WHERE name = 'awake_seconds_per_month' AND tenant = r.tenant AND user_name = r.user_name))"#
        );
        Ok(select.fetch_all(&self.pool).await?)
    }
}
