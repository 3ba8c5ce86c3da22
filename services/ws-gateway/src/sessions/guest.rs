//! Reaching a sandbox's guest on a caller's behalf.

use std::{sync::Arc, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use chrono::Utc;
use holdfast_fencing::Hold;
use holdfast_guest_client::{
    Guest,
    commands::{Error, record_ends},
    wire::Status,
};
use holdfast_machines::{
    holds,
    sandbox::{Origin, Request, Run},
};
use holdfast_protocol::{ErrorCode, SessionId, sandbox::ChangeCause, setup::Permission};
use holdfast_settings::Template;
use holdfast_store::SandboxRow;
use tokio::time::Instant;

use super::{access::Access, setup::require};
use crate::{
    Gateway,
    auth::Grant,
    failure::{Failure, Result},
};

/// How long a guest may be silent before the provider is asked whether the sandbox still runs.
const CHECK_AFTER: Duration = Duration::from_secs(1);
const PAUSES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(5))
    .with_max_delay(Duration::from_millis(250))
    .without_max_times();

/// A caller who may use a session's sandbox in one way.
#[derive(Clone)]
pub struct Visitor {
    pub session: SessionId,
    pub origin: Origin,
    pub grant: Grant,
}

/// A sandbox that is held awake, and whose guest has just answered.
pub struct Visit {
    pub hold: Hold,
    pub guest: Guest,
    pub row: SandboxRow,
    pub run: Run,
    pub status: Status,
}

impl Visitor {
    pub fn hold_name(&self) -> &'static str {
        match self.origin.cause {
            ChangeCause::Files => holds::FILES,
            ChangeCause::Preview => holds::PREVIEW,
            _ => holds::COMMAND,
        }
    }
}

impl Gateway {
    pub async fn template_of(&self, access: &Access) -> Result<Option<&Template>> {
        let row = self.sandbox(access.open()?.id).await?;
        Ok(self.settings().sandboxes.templates.get(row.template.as_str()))
    }

    /// Checks the template before anything is held or woken.
    pub async fn admit_visitor(&self, access: &Access, permission: Permission) -> Result<Visitor> {
        require(self.template_of(access).await?, permission)?;
        self.visitor(
            access,
            if permission == Permission::Files { ChangeCause::Files } else { ChangeCause::Command },
        )
    }

    pub(super) fn visitor(&self, access: &Access, cause: ChangeCause) -> Result<Visitor> {
        let (origin, grant) =
            (Origin::by(cause, &access.caller.user), self.keys.revocations.grant(&access.caller));
        Ok(Visitor { session: access.open()?.id, origin, grant })
    }

    /// Wakes the sandbox if need be. The first call to the guest is one that can be repeated, which a caller's may not.
    pub async fn visit(self: &Arc<Self>, visitor: &Visitor) -> Result<Visit> {
        let (began, mut pauses, mut checked_at) = (Instant::now(), PAUSES.build(), Instant::now());
        loop {
            let (hold, row, run) =
                self.use_sandbox(visitor.session, visitor.hold_name(), &visitor.origin).await?;
            let guest = self.guest_of(&row)?;
            let error = match record_ends(&self.backends, &guest, &row, None).await {
                Ok(status) => return Ok(Visit { hold, guest, row, run, status }),
                Err(Error::Guest(error)) => error,
                Err(error) => return Err(error.into()),
            };
            let patience = self.settings().sandboxes.ready_timeout;
            if began.elapsed() > patience && Utc::now() > run.since + patience {
                return Err(error.into());
            }
            if checked_at.elapsed() > CHECK_AFTER {
                self.ask_sandbox_shared(visitor.session, Request::Check, &ChangeCause::Check.into()).await?;
                checked_at = Instant::now();
            }
            tokio::time::sleep(pauses.next().unwrap_or(CHECK_AFTER)).await;
        }
    }

    /// Of a running sandbox.
    pub(super) fn guest_of(&self, row: &SandboxRow) -> Result<Guest> {
        Guest::of(self.settings(), row).ok_or_else(|| {
            let template = self.settings().sandboxes.templates.get(row.template.as_str());
            let remedy = match template.is_some_and(Template::has_guest) {
                true => "`holdfast sandbox restart` gives it one, and keeps its files",
                false => "its template needs `guest = true`",
            };
            Failure::new(ErrorCode::NoGuest, format!("this sandbox was started without a guest; {remedy}"))
        })
    }
}
