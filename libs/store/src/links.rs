use std::{collections::HashSet, time::Duration};

use holdfast_machines::link_record::State;
use holdfast_protocol::{
    Change, Disconnect, GatewayId, LinkId, LinkOpening, LinkStats, SessionId, api::Link,
    messages::GatewayTerm,
};
use sqlx::{FromRow, Row, postgres::PgRow, types::Json};

use crate::{Result, Store, Tx};

#[derive(Clone, Debug)]
pub struct LinkRow {
    pub opening: LinkOpening,
    pub gateway: GatewayId,
    pub state: State,
    pub disconnect: Option<Disconnect>,
    pub stats: Option<LinkStats>,
}

impl FromRow<'_, PgRow> for LinkRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let term = row.try_get("term")?;
        let state = match row.try_get("status")? {
            "open" => State::Open { term },
            "written_off" => State::WrittenOff { term },
            _ => State::Closed,
        };
        Ok(Self {
            opening: row.try_get::<Json<_>, _>("opening")?.0,
            gateway: row.try_get("gateway_id")?,
            state,
            disconnect: row.try_get::<Option<Json<_>>, _>("disconnect")?.map(|json| json.0),
            stats: row.try_get::<Option<Json<_>>, _>("stats")?.map(|json| json.0),
        })
    }
}

impl From<LinkRow> for Link {
    fn from(LinkRow { opening, gateway, disconnect, stats, state: _ }: LinkRow) -> Self {
        Self { opening, gateway, disconnect, stats }
    }
}

impl Store {
    pub async fn link_get(&self, session: SessionId, id: LinkId) -> Result<Option<LinkRow>> {
        let query = sqlx::query_as("SELECT * FROM links WHERE id = $1 AND session_id = $2");
        Ok(query.bind(id).bind(session).fetch_optional(&self.pool).await?)
    }

    /// Newest first.
    pub async fn link_list(
        &self,
        session: SessionId,
        before: Option<LinkId>,
        limit: u32,
    ) -> Result<Vec<LinkRow>> {
        let query =
            sqlx::query_as("SELECT * FROM links WHERE session_id = $1 AND id < $2 ORDER BY id DESC LIMIT $3");
        let before = before.unwrap_or(LinkId::from_u128(u128::MAX));
        Ok(query.bind(session).bind(before).bind(i64::from(limit)).fetch_all(&self.pool).await?)
    }

    pub async fn link_list_open_on(&self, gateway: GatewayTerm, limit: u32) -> Result<Vec<LinkRow>> {
        let query = sqlx::query_as(
            "SELECT * FROM links WHERE gateway_id = $1 AND term = $2 AND status = 'open' LIMIT $3",
        );
        Ok(query
            .bind(gateway.gateway)
            .bind(gateway.term)
            .bind(i64::from(limit))
            .fetch_all(&self.pool)
            .await?)
    }

    /// Removes links that closed long ago. True if more may be left.
    pub async fn link_prune(&self, older_than: Duration) -> Result<bool> {
        let statement = "DELETE FROM links WHERE id IN (
            SELECT id FROM links WHERE status <> 'open' AND written_at < now() - make_interval(secs => $1)
            LIMIT $2 FOR UPDATE SKIP LOCKED)";
        self.prune(statement, older_than).await
    }
}

/// Take [`Tx::session_lock`] before any of these.
impl Tx {
    pub async fn link_get_many(&mut self, ids: &[LinkId]) -> Result<Vec<LinkRow>> {
        Ok(sqlx::query_as("SELECT * FROM links WHERE id = ANY($1)")
            .bind(ids)
            .fetch_all(&mut *self.inner)
            .await?)
    }

    pub async fn link_put_many(&mut self, rows: &[&LinkRow]) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let mut query = sqlx::QueryBuilder::new(
            "INSERT INTO links (id, session_id, gateway_id, term, status, opening, disconnect, stats, is_user) ",
        );
        query.push_values(rows, |mut values, row| {
            let (status, term) = match row.state {
                State::Open { term } => ("open", term),
                State::WrittenOff { term } => ("written_off", term),
                State::Closed | State::Unknown => ("closed", 0),
            };
            values.push_bind(row.opening.id).push_bind(row.opening.session).push_bind(row.gateway);
            values.push_bind(term).push_bind(status).push_bind(Json(&row.opening));
            values.push_bind(row.disconnect.as_ref().map(Json)).push_bind(row.stats.as_ref().map(Json));
            values.push_bind(row.opening.peer.is_user());
        });
        query.push(
            " ON CONFLICT (id) DO UPDATE SET term = excluded.term, status = excluded.status,
              disconnect = excluded.disconnect, stats = excluded.stats, written_at = now()",
        );
        // The text differs with the number of rows, so caching it would only crowd out other statements.
        query.build().persistent(false).execute(&mut *self.inner).await?;
        Ok(())
    }

    /// Records links ahead of their gateway's report, and returns those that are open on record.
    pub async fn link_record_openings(
        &mut self,
        links: &[(&LinkOpening, GatewayTerm)],
    ) -> Result<HashSet<LinkId>> {
        if links.is_empty() {
            return Ok(HashSet::new());
        }
        let known = self.link_get_many(&Vec::from_iter(links.iter().map(|(opening, _)| opening.id))).await?;
        let (mut new, mut terms) = (Vec::new(), HashSet::new());
        for &(opening, from) in
            links.iter().filter(|(opening, _)| known.iter().all(|row| row.opening.id != opening.id))
        {
            let (gateway, state) = (from.gateway, State::Open { term: from.term });
            new.push(LinkRow { opening: opening.clone(), gateway, state, disconnect: None, stats: None });
            self.emit(opening.session, Change::LinkOpened(opening.clone()));
            if terms.insert(from) {
                crate::gateways::register(from, &mut *self.inner).await?;
            }
        }
        self.link_put_many(&Vec::from_iter(&new)).await?;
        let open = known.iter().chain(&new).filter(|row| matches!(row.state, State::Open { .. }));
        Ok(open.map(|row| row.opening.id).collect())
    }

    /// Those of these sessions in which the user has a link open.
    pub async fn link_users_present(&mut self, sessions: &[SessionId]) -> Result<HashSet<SessionId>> {
        if sessions.is_empty() {
            return Ok(HashSet::new());
        }
        let query = sqlx::query_scalar(
            "SELECT s.id FROM unnest($1) AS s(id)
             WHERE EXISTS (SELECT FROM links WHERE session_id = s.id AND status = 'open' AND is_user)",
        );
        Ok(query.bind(sessions).fetch_all(&mut *self.inner).await?.into_iter().collect())
    }
}
