//! The links to a sandbox's ports that are still good.

use holdfast_protocol::{
    Name, PreviewId, SessionId,
    preview::{Port, Preview},
};
use sqlx::{query, types::Json};

use crate::{Result, Store, Tx, Write};

impl Store {
    /// Newest first.
    pub async fn preview_list(&self, session: SessionId, only: Option<PreviewId>) -> Result<Vec<Preview>> {
        let select = query!(
            r#"SELECT id AS "id: PreviewId", port AS "port: Json<Port>", made_by AS "made_by: Name", expires_at
               FROM previews WHERE session_id = $1 AND id = coalesce($2, id) AND expires_at > now() ORDER BY id DESC"#,
            session as _,
            only as _,
        );
        let select = select.map(|row| Preview {
            id: row.id,
            port: row.port.0,
            by: row.made_by,
            expires_at: row.expires_at,
            url: None,
        });
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// `Superseded` if there is no such link.
    pub async fn preview_revoke(&self, session: SessionId, id: PreviewId) -> Result<Write> {
        let update = query!(
            "UPDATE previews SET expires_at = least(expires_at, now()) WHERE session_id = $1 AND id = $2",
            session as _,
            id as _
        );
        Ok(update.execute(&self.pool).await?.into())
    }
}

impl Tx {
    /// False if the session has `max_links` already. Those that have expired go first.
    pub async fn preview_insert(
        &mut self,
        session: SessionId,
        preview: &Preview,
        max_links: u32,
    ) -> Result<bool> {
        self.sandbox_lock(session).await?;
        let expired =
            query!("DELETE FROM previews WHERE session_id = $1 AND expires_at <= now()", session as _);
        expired.execute(&mut *self.inner).await?;
        let insert = query!(
            "INSERT INTO previews (session_id, id, port, made_by, expires_at) SELECT $1, $2, $3, $4, $5
             WHERE (SELECT count(*) FROM previews WHERE session_id = $1) < $6",
            session as _,
            preview.id as _,
            Json(&preview.port) as _,
            preview.by.as_str(),
            preview.expires_at,
            i64::from(max_links),
        );
        Ok(insert.execute(&mut *self.inner).await?.rows_affected() == 1)
    }
}
