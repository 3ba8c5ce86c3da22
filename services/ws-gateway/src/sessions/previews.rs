//! Links to a sandbox's ports, each port on a host name of its own.

use std::{sync::Arc, time::Duration};

use holdfast_fencing::Hold;
use holdfast_guest_client::{Guest, wire::RefusalKind};
use holdfast_machines::sandbox::Run;
use holdfast_protocol::{
    ErrorCode, PreviewId, SessionId,
    preview::{NewPreview, Port, Preview, PreviewList},
    sandbox::{ChangeCause, port_variable},
    setup::Permission,
};
use holdfast_settings::{Previews, Template};
use holdfast_store::{Subscription, Write};
use reqwest::Upgraded;
use tokio::time::Instant;

use super::{
    access::Access,
    guest::{Visit, Visitor},
    setup::require,
};
use crate::{
    Gateway,
    failure::{Failure, Result, invalid, no_such},
};

/// The query parameter of a link that has its ticket.
pub const TICKET_PARAMETER: &str = "holdfast_ticket";
const MAX_LINKS: u32 = 256;
const LONGEST_TTL: Duration = Duration::from_hours(24 * 30);
/// With a dash and a session, it fits in a label of a host name.
const MAX_PORT_NAME: usize = 30;
/// How long a request waits for a server that a command may have started a moment ago.
const LISTEN_WITHIN: Duration = Duration::from_secs(5);
const TRY_PORT_EVERY: Duration = Duration::from_millis(100);

/// `PORT-SESSION.DOMAIN`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PreviewHost {
    /// In lower case.
    port: String,
    pub session: SessionId,
}

impl PreviewHost {
    fn of(session: SessionId, port: &Port) -> Self {
        Self { port: port.to_string().to_ascii_lowercase(), session }
    }

    /// From a `Host` header, whose own port does not matter.
    pub fn parse(previews: &Previews, host: &str) -> Option<Self> {
        let (label, domain) = host.split(':').next()?.split_once('.')?;
        let (port, session) = label
            .rsplit_once('-')
            .filter(|_| previews.host().is_some_and(|it| it.eq_ignore_ascii_case(domain)))?;
        Some(Self { port: port.to_ascii_lowercase(), session: format!("ses_{session}").parse().ok()? })
    }

    pub fn origin(&self, previews: &Previews) -> String {
        let (scheme, domain) = (
            if previews.is_https() { "https" } else { "http" },
            previews.domain.as_deref().unwrap_or_default(),
        );
        format!("{scheme}://{}-{:032x}.{domain}", self.port, self.session.as_u128())
    }
}

/// Someone whom a link has let in.
pub struct Viewer {
    pub visitor: Visitor,
    pub preview: Preview,
    /// The number that the sandbox's server takes for its own.
    pub port_number: u16,
}

impl Gateway {
    pub async fn create_preview(
        &self,
        access: &Access,
        NewPreview { port, ttl }: NewPreview,
    ) -> Result<Preview> {
        let (previews, session) = (&self.settings().previews, access.open()?.id);
        if previews.domain.is_none() {
            return Err(Failure::new(
                ErrorCode::Forbidden,
                "previews need the setting `previews.domain`; the operator can add it",
            ));
        }
        let ttl = ttl.unwrap_or(previews.ttl);
        if !(Duration::from_secs(1)..=LONGEST_TTL.max(previews.ttl)).contains(&ttl) {
            return Err(invalid("a preview's `ttl` is from 1s to 30 days"));
        }
        let (port, _) = check_port(self.template_of(access).await?, port)?;
        let id = PreviewId::generate();
        let ticket = self.keys.preview_ticket(&access.caller, (session, id), ttl)?;
        let url = format!(
            "{}/?{TICKET_PARAMETER}={}",
            PreviewHost::of(session, &port).origin(previews),
            ticket.ticket
        );
        let preview = Preview {
            id,
            port,
            by: access.caller.user.clone(),
            expires_at: ticket.expires_at,
            url: Some(url),
        };

        let mut tx = self.backends.begin().await?;
        if !tx.preview_insert(session, &preview, MAX_LINKS).await? {
            return Err(invalid(format!(
                "a session can have at most {MAX_LINKS} previews; revoke one first"
            )));
        }
        tx.commit().await?;
        Ok(preview)
    }

    pub async fn list_previews(&self, access: &Access) -> Result<PreviewList> {
        Ok(PreviewList { previews: self.backends.store.preview_list(access.open()?.id, None).await? })
    }

    pub async fn revoke_preview(&self, access: &Access, id: PreviewId) -> Result<()> {
        match self.backends.store.preview_revoke(access.open()?.id, id).await? {
            Write::Done => Ok(()),
            Write::Superseded => Err(no_such("preview")),
        }
    }

    pub async fn admit_viewer(&self, host: &PreviewHost, ticket: &str) -> Result<Viewer> {
        let (caller, id) = self.keys.verify_preview_ticket(ticket)?;
        let caller = self.admit(caller)?;
        let found = self.backends.store.preview_list(host.session, Some(id)).await?.pop();
        let preview =
            found.filter(|it| PreviewHost::of(host.session, &it.port) == *host).ok_or_else(|| {
                Failure::new(ErrorCode::Unauthorized, "this link was revoked, or is for another preview")
            })?;
        let access = Access::check(self, caller, host.session).await?;
        let (_, port_number) = check_port(self.template_of(&access).await?, preview.port.clone())?;
        Ok(Viewer { visitor: self.visitor(&access, ChangeCause::Preview)?, preview, port_number })
    }

    /// Returns once the link has expired or is revoked. Subscribe to `revocations` before reading that it is good.
    pub async fn until_preview_ends(
        &self,
        revocations: &Subscription,
        Viewer { visitor, preview, .. }: &Viewer,
    ) {
        loop {
            let left = (preview.expires_at - chrono::Utc::now()).to_std().unwrap_or_default();
            revocations
                .changed_or_after(
                    left.clamp(TRY_PORT_EVERY, self.settings().sandboxes.probe_interval.max(TRY_PORT_EVERY)),
                )
                .await;
            if self
                .backends
                .store
                .preview_list(visitor.session, Some(preview.id))
                .await
                .is_ok_and(|found| found.is_empty())
            {
                return;
            }
        }
    }

    /// A connection to the viewer's port. Unless it `may_wake`, it takes no hold and needs the sandbox awake.
    pub async fn connect_viewer(
        self: &Arc<Self>,
        viewer: &Viewer,
        may_wake: bool,
    ) -> Result<(Upgraded, Run, Option<Hold>)> {
        let (guest, run, hold): (Guest, _, _) = if may_wake {
            let Visit { guest, run, hold, .. } = self.visit(&viewer.visitor).await?;
            (guest, run, Some(hold))
        } else {
            let row = self.sandbox(viewer.visitor.session).await?;
            let asleep =
                || Failure::new(ErrorCode::Unavailable, "the sandbox is asleep; loading the page wakes it");
            let run = row.state.running().ok_or_else(asleep)?.clone();
            (self.guest_of(&row)?, run, None)
        };
        let (port, patience) = match &viewer.preview.port {
            Port::Number(number) => (number.to_string(), LISTEN_WITHIN),
            Port::Name(name) => {
                let starting = run.since + self.settings().sandboxes.ready_timeout - chrono::Utc::now();
                (port_variable(name), starting.to_std().unwrap_or_default().max(LISTEN_WITHIN))
            }
        };
        let deadline = Instant::now() + patience;
        loop {
            match guest.tunnel(&port).await {
                Err(error) if error.is(RefusalKind::NotFound) && may_wake && Instant::now() < deadline => {
                    tokio::time::sleep(TRY_PORT_EVERY).await;
                }
                Err(error) if error.is(RefusalKind::NotFound) => {
                    let why = format!("nothing in the sandbox listens on port {}", viewer.preview.port);
                    return Err(Failure::new(ErrorCode::BadGateway, why));
                }
                tunnel => return Ok((tunnel?, run, hold)),
            }
        }
    }
}

/// A number that the template has a name for becomes that name, since a process sandbox listens on another.
fn check_port(template: Option<&Template>, port: Port) -> Result<(Port, u16)> {
    let named = |wanted: &dyn Fn(&str, u16) -> bool| {
        let mut ports = template.into_iter().flat_map(|template| &template.ports);
        ports.find(|(name, number)| wanted(name, **number)).map(|(name, number)| (name.clone(), *number))
    };
    let (name, number) = match port {
        Port::Name(text) => match (named(&|name, _| name == text), text.parse()) {
            (Some(found), _) => found,
            (None, Ok(number)) => return check_port(template, Port::Number(number)),
            (None, Err(_)) => return Err(no_such("port")),
        },
        Port::Number(0) => return Err(invalid("`port` cannot be 0")),
        Port::Number(number) => match named(&|_, declared| declared == number) {
            Some(found) => found,
            None => return require(template, Permission::Ports).map(|_| (port, number)),
        },
    };
    if name.len() > MAX_PORT_NAME {
        return Err(invalid(format!(
            "a port with a preview has a name of at most {MAX_PORT_NAME} characters"
        )));
    }
    Ok((Port::Name(name), number))
}
