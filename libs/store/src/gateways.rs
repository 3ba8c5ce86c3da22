use std::time::Duration;

use holdfast_protocol::messages::{GatewayTerm, Standing};

use crate::{Result, Store};

impl Store {
    /// Notes a beacon. A term that was written off stays so.
    pub async fn gateway_heard(&self, from: GatewayTerm) -> Result<Standing> {
        let query = sqlx::query_scalar(
            "INSERT INTO gateways (id, term) VALUES ($1, $2)
             ON CONFLICT (id, term) DO UPDATE SET heard_at = now() RETURNING written_off",
        );
        let written_off = query.bind(from.gateway).bind(from.term).fetch_one(&self.pool).await?;
        Ok(if written_off { Standing::WrittenOff } else { Standing::Alive })
    }

    /// Puts a term on watch, in case it dies before its first beacon.
    pub async fn gateway_register(&self, from: GatewayTerm) -> Result<()> {
        register(from, &self.pool).await
    }

    pub async fn gateway_list_silent(&self, silence: Duration) -> Result<Vec<GatewayTerm>> {
        let query = sqlx::query_as(
            "SELECT id, term FROM gateways WHERE NOT written_off AND heard_at < now() - make_interval(secs => $1)",
        );
        Ok(terms(query.bind(silence.as_secs_f64()).fetch_all(&self.pool).await?))
    }

    /// False if a beacon, or another replica, came first.
    pub async fn gateway_write_off(&self, silent: GatewayTerm, silence: Duration) -> Result<bool> {
        let query = sqlx::query(
            "UPDATE gateways SET written_off = true
             WHERE id = $1 AND term = $2 AND NOT written_off AND heard_at < now() - make_interval(secs => $3)",
        );
        let query = query.bind(silent.gateway).bind(silent.term).bind(silence.as_secs_f64());
        Ok(query.execute(&self.pool).await?.rows_affected() > 0)
    }

    /// Terms that are written off and still have open links, if only because a report came late.
    pub async fn gateway_list_to_close_out(&self) -> Result<Vec<GatewayTerm>> {
        let query = sqlx::query_as(
            "SELECT id, term FROM gateways g WHERE written_off
             AND EXISTS (SELECT FROM links WHERE gateway_id = g.id AND term = g.term AND status = 'open')",
        );
        Ok(terms(query.fetch_all(&self.pool).await?))
    }

    /// Removes terms that were written off long ago. True if more may be left.
    pub async fn gateway_prune(&self, older_than: Duration) -> Result<bool> {
        let statement = "DELETE FROM gateways WHERE (id, term) IN (
            SELECT id, term FROM gateways g WHERE written_off AND heard_at < now() - make_interval(secs => $1)
            AND NOT EXISTS (SELECT FROM links WHERE gateway_id = g.id AND term = g.term AND status = 'open')
            LIMIT $2)";
        self.prune(statement, older_than).await
    }
}

pub(crate) async fn register(from: GatewayTerm, postgres: impl sqlx::PgExecutor<'_>) -> Result<()> {
    let query = sqlx::query("INSERT INTO gateways (id, term) VALUES ($1, $2) ON CONFLICT DO NOTHING");
    query.bind(from.gateway).bind(from.term).execute(postgres).await?;
    Ok(())
}

fn terms(rows: Vec<(holdfast_protocol::GatewayId, i32)>) -> Vec<GatewayTerm> {
    rows.into_iter().map(|(gateway, term)| GatewayTerm { gateway, term }).collect()
}
