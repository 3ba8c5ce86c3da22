use std::time::Duration;

use holdfast_protocol::{
    GatewayId,
    messages::{GatewayTerm, Standing},
};
use sqlx::{query, query_as, query_scalar};

use crate::{PRUNE_BATCH, Result, Store};

impl Store {
    /// Notes a beacon. A term that was written off stays so.
    pub async fn gateway_heard(&self, from: GatewayTerm) -> Result<Standing> {
        let upsert = query_scalar!(
            "INSERT INTO gateways (id, term) VALUES ($1, $2)
             ON CONFLICT (id, term) DO UPDATE SET heard_at = now() RETURNING written_off",
            from.gateway as _,
            from.term,
        );
        let written_off = upsert.fetch_one(&self.pool).await?;
        Ok(if written_off { Standing::WrittenOff } else { Standing::Alive })
    }

    /// Puts a term on watch, in case it dies before its first beacon.
    pub async fn gateway_register(&self, from: GatewayTerm) -> Result<()> {
        register(from, &self.pool).await
    }

    pub async fn gateway_list_silent(&self, silence: Duration) -> Result<Vec<GatewayTerm>> {
        let select = query_as!(
            GatewayTerm,
            r#"SELECT id AS "gateway: GatewayId", term FROM gateways
               WHERE NOT written_off AND heard_at < now() - make_interval(secs => $1)"#,
            silence.as_secs_f64(),
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// False if a beacon, or another replica, came first.
    pub async fn gateway_write_off(&self, silent: GatewayTerm, silence: Duration) -> Result<bool> {
        let update = query!(
            "UPDATE gateways SET written_off = true
             WHERE id = $1 AND term = $2 AND NOT written_off
                 AND heard_at < now() - make_interval(secs => $3)",
            silent.gateway as _,
            silent.term,
            silence.as_secs_f64(),
        );
        Ok(update.execute(&self.pool).await?.rows_affected() > 0)
    }

    /// Terms that are written off and still have open links, if only because a report came late.
    pub async fn gateway_list_to_close_out(&self) -> Result<Vec<GatewayTerm>> {
        let select = query_as!(
            GatewayTerm,
            r#"SELECT id AS "gateway: GatewayId", term FROM gateways g WHERE written_off
               AND EXISTS (SELECT FROM links WHERE gateway_id = g.id AND term = g.term AND status = 'open')"#,
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Removes terms that were written off long ago. True if more may be left.
    pub async fn gateway_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM gateways WHERE (id, term) IN (
                 SELECT id, term FROM gateways g
                 WHERE written_off AND heard_at < now() - make_interval(secs => $1)
                 AND NOT EXISTS (SELECT FROM links
                                 WHERE gateway_id = g.id AND term = g.term AND status = 'open')
                 LIMIT $2)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }
}

pub(crate) async fn register(from: GatewayTerm, postgres: impl sqlx::PgExecutor<'_>) -> Result<()> {
    let insert = query!(
        "INSERT INTO gateways (id, term) VALUES ($1, $2) ON CONFLICT DO NOTHING",
        from.gateway as _,
        from.term
    );
    insert.execute(postgres).await?;
    Ok(())
}
