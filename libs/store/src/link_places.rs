//! What a link holds while it counts against a limit.

use holdfast_protocol::{GatewayId, LinkId, LinkOpening, SessionId};
use sqlx::query;

use crate::{PRUNE_BATCH, Result, Store, Tx};

impl Tx {
    /// It takes over the place of the link that it replaces. One that does not count says that its link does not.
    pub async fn link_place_insert(
        &mut self,
        opening: &LinkOpening,
        gateway: GatewayId,
        counts: bool,
    ) -> Result<()> {
        let insert = query!(
            "WITH replaced AS (UPDATE link_places SET is_released = true WHERE link_id = $5 AND session_id = $2)
             INSERT INTO link_places SELECT $1, id, $3, $4, tenant, user_name FROM sessions WHERE id = $2",
            opening.id as _,
            opening.session as _,
            gateway as _,
            !counts,
            opening.replaces as _,
        );
        insert.execute(&mut *self.inner).await?;
        Ok(())
    }
}

impl Store {
    /// An upsert, so that it waits for an insert whose commit is still under way.
    pub async fn link_place_release(
        &self,
        link: LinkId,
        session: SessionId,
        gateway: GatewayId,
    ) -> Result<()> {
        let upsert = query!(
            "INSERT INTO link_places SELECT $1, id, $3, true, tenant, user_name FROM sessions WHERE id = $2
             ON CONFLICT (link_id) DO UPDATE SET is_released = true",
            link as _,
            session as _,
            gateway as _,
        );
        upsert.execute(&self.pool).await?;
        Ok(())
    }

    /// Gives places to the links that are older than their tenant's limit. It goes on for a minute after a tenant has
    /// changed, because the newest of them were not yet on record then.
    pub async fn link_place_adopt(&self) -> Result<()> {
        let insert = query!(
            "INSERT INTO link_places SELECT id, session_id, gateway_id, false, tenant, user_name
             FROM tenants t, LATERAL (SELECT * FROM links_without_places WHERE tenant = t.name OFFSET 0) l
             WHERE changed_at > now() - interval '1 minute' AND (policy -> 'limits') || (policy -> 'user_limits') ? 'links'
             ORDER BY id ON CONFLICT DO NOTHING"
        );
        insert.execute(&self.pool).await?;
        Ok(())
    }

    /// True if more may be left.
    pub async fn link_place_prune(&self) -> Result<bool> {
        let delete = query!(
            "DELETE FROM link_places WHERE link_id IN (
                 SELECT link_id FROM link_places p WHERE NOT EXISTS (SELECT FROM live_link_places WHERE link_id = p.link_id) LIMIT $1)",
            PRUNE_BATCH
        );
        self.prune(delete).await
    }
}
