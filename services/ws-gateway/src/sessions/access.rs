//! Whether a caller may reach a session, and for what.

use holdfast_machines::session::State;
use holdfast_protocol::{SessionId, api::Role};
use holdfast_shares::Owner;
use holdfast_store::SessionRow;

use crate::{
    Gateway,
    auth::Caller,
    failure::{Result, no_such, session_ended},
};

/// A session that the caller may reach.
pub struct Access {
    pub caller: Caller,
    row: SessionRow,
}

pub fn owner_of(session: &SessionRow) -> Owner {
    holdfast_shares::owner(session.tenant.as_str(), session.user.as_str())
}

impl Access {
    pub async fn check(gateway: &Gateway, caller: Caller, session: SessionId) -> Result<Self> {
        let row = gateway.backends.store.session_get(session).await?;
        let row = row.filter(|row| caller.may_reach(&row.tenant, &row.user));
        Ok(Self { row: row.ok_or_else(|| no_such("session"))?, caller })
    }

    /// For use: it has not ended.
    pub fn open(&self) -> Result<&SessionRow> {
        if self.visible()?.state.is_over() {
            return Err(session_ended());
        }
        Ok(&self.row)
    }

    /// It has not been deleted.
    pub fn visible(&self) -> Result<&SessionRow> {
        if matches!(self.row.state, State::Deleted { .. }) { Err(no_such("session")) } else { Ok(&self.row) }
    }

    /// For its history and links, which an admin may read even after it is deleted.
    pub fn on_record(&self) -> Result<&SessionRow> {
        if self.caller.role == Role::Admin { Ok(&self.row) } else { self.visible() }
    }
}
