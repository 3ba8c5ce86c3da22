use std::{collections::HashSet, time::Duration};

use holdfast_machines::link_record::State;
use holdfast_protocol::{
    Change, Disconnect, GatewayId, LinkId, LinkOpening, LinkStats, SessionId, api::Link,
    messages::GatewayTerm,
};
use sqlx::{query, query_scalar, types::Json};

use crate::{PRUNE_BATCH, Result, Store, Tx};

#[derive(Clone, Debug)]
pub struct LinkRow {
    pub opening: LinkOpening,
    pub gateway: GatewayId,
    pub state: State,
    pub disconnect: Option<Disconnect>,
    pub stats: Option<LinkStats>,
}

/// A query for [`LinkRow`]s, from the rest of its text and its arguments.
macro_rules! select_links {
    ($rest:literal $(, $argument:expr)*) => {
        query!(
            r#"SELECT opening AS "opening: Json<LinkOpening>", gateway_id AS "gateway: GatewayId", status, term,
                   disconnect AS "disconnect: Json<Disconnect>", stats AS "stats: Json<LinkStats>"
               FROM links "# + $rest
            $(, $argument)*
        )
        .map(|row| LinkRow {
            opening: row.opening.0,
            gateway: row.gateway,
            state: state(&row.status, row.term),
            disconnect: row.disconnect.map(|json| json.0),
            stats: row.stats.map(|json| json.0),
        })
    };
}

fn state(status: &str, term: i32) -> State {
    match status {
        "open" => State::Open { term },
        "written_off" => State::WrittenOff { term },
        _ => State::Closed,
    }
}

/// A state as `status` and `term`.
fn columns(state: &State) -> (&'static str, i32) {
    match *state {
        State::Open { term } => ("open", term),
        State::WrittenOff { term } => ("written_off", term),
        State::Closed | State::Unknown => ("closed", 0),
    }
}

impl From<LinkRow> for Link {
    fn from(LinkRow { opening, gateway, disconnect, stats, state: _ }: LinkRow) -> Self {
        Self { opening, gateway, disconnect, stats }
    }
}

impl Store {
    pub async fn link_get(&self, session: SessionId, id: LinkId) -> Result<Option<LinkRow>> {
        let select = select_links!("WHERE id = $1 AND session_id = $2", id as _, session as _);
        Ok(select.fetch_optional(&self.pool).await?)
    }

    /// Newest first.
    pub async fn link_list(
        &self,
        session: SessionId,
        before: Option<LinkId>,
        limit: u32,
    ) -> Result<Vec<LinkRow>> {
        let select = select_links!(
            "WHERE session_id = $1 AND id < $2 ORDER BY id DESC LIMIT $3",
            session as _,
            before.unwrap_or(LinkId::from_u128(u128::MAX)) as _,
            i64::from(limit)
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    pub async fn link_list_open_on(&self, gateway: GatewayTerm, limit: u32) -> Result<Vec<LinkRow>> {
        let select = select_links!(
            "WHERE gateway_id = $1 AND term = $2 AND status = 'open' LIMIT $3",
            gateway.gateway as _,
            gateway.term,
            i64::from(limit)
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// Removes links that closed long ago. True if more may be left.
    pub async fn link_prune(&self, older_than: Duration) -> Result<bool> {
        let delete = query!(
            "DELETE FROM links WHERE id IN (
                 SELECT id FROM links WHERE status <> 'open'
                     AND written_at < now() - make_interval(secs => $1)
                 LIMIT $2 FOR UPDATE SKIP LOCKED)",
            older_than.as_secs_f64(),
            PRUNE_BATCH,
        );
        self.prune(delete).await
    }
}

/// Take [`Tx::session_lock`] before any of these.
impl Tx {
    pub async fn link_get_many(&mut self, ids: &[LinkId]) -> Result<Vec<LinkRow>> {
        let select = select_links!("WHERE id = ANY($1)", ids as _);
        Ok(select.fetch_all(&mut *self.inner).await?)
    }

    pub async fn link_put_many(&mut self, rows: &[&LinkRow]) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let (statuses, terms): (Vec<_>, Vec<_>) = rows.iter().map(|row| columns(&row.state)).unzip();
        let upsert = query!(
            "INSERT INTO links (id, session_id, gateway_id, term, status, opening, disconnect, stats,
                 is_user)
             SELECT * FROM unnest($1::uuid[], $2::uuid[], $3::uuid[], $4::integer[], $5::text[],
                 $6::jsonb[], $7::jsonb[], $8::jsonb[], $9::bool[])
             ON CONFLICT (id) DO UPDATE SET term = excluded.term, status = excluded.status,
                 disconnect = excluded.disconnect, stats = excluded.stats, written_at = now()",
            Vec::from_iter(rows.iter().map(|row| row.opening.id)) as _,
            Vec::from_iter(rows.iter().map(|row| row.opening.session)) as _,
            Vec::from_iter(rows.iter().map(|row| row.gateway)) as _,
            &terms,
            statuses as _,
            Vec::from_iter(rows.iter().map(|row| Json(&row.opening))) as _,
            Vec::from_iter(rows.iter().map(|row| row.disconnect.as_ref().map(Json))) as _,
            Vec::from_iter(rows.iter().map(|row| row.stats.as_ref().map(Json))) as _,
            Vec::from_iter(rows.iter().map(|row| row.opening.peer.is_user())) as _,
        );
        upsert.execute(&mut *self.inner).await?;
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
        let select = query_scalar!(
            r#"SELECT s.id AS "session!: SessionId" FROM unnest($1::uuid[]) AS s(id)
               WHERE EXISTS (SELECT FROM links WHERE session_id = s.id AND status = 'open' AND is_user)"#,
            sessions as _,
        );
        Ok(select.fetch_all(&mut *self.inner).await?.into_iter().collect())
    }
}
