//! `/proxy/{session}/{port}/{path}`: HTTP and WebSocket to a sandbox, which is woken first.
//!
//! Each request has a connection of its own and a hold for as long as that lasts. A pooled connection
//! would not survive the sandbox's sleep.

mod edge;
mod exchange;
mod headers;
pub mod outbound;
pub mod preview;
mod readiness;
mod upstream;

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use backon::{BackoffBuilder, ExponentialBuilder};
use holdfast_fencing::Hold;
use holdfast_guest_client::wire;
use holdfast_machines::{
    holds,
    sandbox::{self, Origin},
};
use holdfast_protocol::{ErrorCode, SessionId, routes::PROXY_PATH, sandbox::ChangeCause};
use holdfast_service::requests::no_sandbox;
use holdfast_settings::AGENT_PORT;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::time::Instant;

use self::{
    exchange::Exchange,
    upstream::{Upstream, is_starting},
};
use crate::{
    Gateway,
    auth::{Caller, Grant},
    failure::{Failure, Result, no_such},
    request::{bearer, parse_id},
    sessions::Access,
};

/// How long a port may refuse before the provider is asked whether the sandbox still runs.
const CHECK_AFTER: Duration = Duration::from_secs(1);
/// Nothing tells when a port opens. These pauses add about 2% to the wait for one.
const CONNECT_PAUSES: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(Duration::from_millis(2)).with_factor(1.015).without_max_times();

pub async fn handle(State(gateway): State<Arc<Gateway>>, request: Request) -> Response {
    let mut response = match headers::preflight(&request) {
        Some(allowed) => allowed,
        None => forward(&gateway, request).await.into_response(),
    };
    headers::confine(response.headers_mut());
    response
}

/// The parts of the URL. They are not decoded, so the sandbox gets the path as it was sent.
struct Target {
    /// A session's id, or a proxy ticket.
    key: String,
    port: String,
    path_and_query: Uri,
}

impl Target {
    fn parse(uri: &Uri) -> Option<Self> {
        let (key, rest) = uri.path().strip_prefix(PROXY_PATH)?.strip_prefix('/')?.split_once('/')?;
        let (port, path) = rest.split_once('/').unwrap_or((rest, ""));
        let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        let path_and_query = Uri::builder().path_and_query(format!("/{path}{query}")).build().ok()?;
        Some(Self { key: key.into(), port: port.into(), path_and_query })
    }

    fn is_ticket(&self) -> bool {
        self.key.starts_with("eyJ")
    }
}

async fn forward(gateway: &Arc<Gateway>, request: Request) -> Result<Response> {
    let malformed =
        || Failure::new(ErrorCode::NotFound, format!("the path is {PROXY_PATH}/SESSION/PORT/PATH"));
    let target = Target::parse(request.uri()).ok_or_else(malformed)?;
    let (caller, session) = authorise(gateway, &target, request.headers()).await?;
    let revocations = &gateway.keys.revocations;
    let (grant, origin) = (revocations.grant(&caller), Origin::by(ChangeCause::Proxy, &caller.user));
    let outcome =
        revocations.while_allowed(grant, send(gateway, grant, (session, &origin), target, request)).await?;
    // The connection's own task may have noticed first, which would look like a failure of the sandbox.
    revocations.check(grant, "token")?;
    outcome
}

/// Returns with the head of the sandbox's answer. The bodies, or a tunnel, go on in other tasks.
async fn send(
    gateway: &Arc<Gateway>,
    grant: Grant,
    (session, origin): (SessionId, &Origin),
    target: Target,
    mut request: Request,
) -> Result<Response> {
    let slot = (gateway.take_place(grant.owner())?, gateway.connections.token());
    let (hold, upstream) = connect(gateway, session, &target.port, origin).await?;

    let client_side = hyper::upgrade::on(&mut request);
    let prefix = format!("{PROXY_PATH}/{}/{}", target.key, target.port);
    headers::for_sandbox(request.headers_mut(), upstream.address(), (!target.is_ticket()).then_some(&prefix));
    if target.port == AGENT_PORT {
        sign_in_to_agent(gateway, session, &mut request).await?;
    }
    *request.uri_mut() = target.path_and_query;

    let broken = |error| Failure::new(ErrorCode::BadGateway, format!("the sandbox broke off: {error}"));
    let Exchange { answer, connection } = upstream.send(gateway, request).await.map_err(broken)?;
    // Whichever of the connection and its tunnel ends last lets go.
    let guard = Arc::new((hold, slot));
    spawn_while_allowed(gateway, grant, guard.clone(), connection);

    let limit = gateway.settings().sandboxes.answer_timeout;
    let late =
        |_| Failure::new(ErrorCode::BadGateway, format!("the sandbox gave no answer within {limit:?}"));
    let mut response = tokio::time::timeout(limit, answer).await.map_err(late)?.map_err(broken)?;
    let upgraded = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    if upgraded {
        spawn_while_allowed(gateway, grant, guard, tunnel(client_side, hyper::upgrade::on(&mut response)));
    }
    headers::for_client(response.headers_mut(), upgraded, &prefix);
    *response.version_mut() = hyper::Version::HTTP_11;
    Ok(response)
}

/// Everything is checked before the sandbox is held or woken.
async fn authorise(gateway: &Gateway, target: &Target, headers: &HeaderMap) -> Result<(Caller, SessionId)> {
    let (caller, session) = if target.is_ticket() {
        let (caller, session) = gateway.keys.verify_proxy_ticket(&target.key, &target.port)?;
        (gateway.admit(caller)?, session)
    } else {
        (bearer(gateway, headers)?, parse_id(&target.key, "session")?)
    };
    tracing::Span::current().record("session", session.to_string());
    let access = Access::check(gateway, caller, session).await?;
    if !access.open()?.has_sandbox {
        return Err(no_sandbox().into());
    }
    Ok((access.caller, session))
}

/// Gives the request the agent's password, which the caller never learns.
async fn sign_in_to_agent(gateway: &Gateway, session: SessionId, request: &mut Request) -> Result<()> {
    let (settings, row) = (gateway.settings(), gateway.sandbox(session).await?);
    let template = settings.sandboxes.templates.get(row.template.as_str());
    let Some(password) =
        template.and_then(|template| template.agent_password(&row.token, row.has_own_password))
    else {
        return Ok(());
    };
    headers::sign_in(request.headers_mut(), "opencode", password);
    // It may start a turn. The agent counts as busy until task-runner hears otherwise, even if that is down.
    if !request.method().is_safe() {
        gateway.backends.store.hold_put(session, holds::AGENT, settings.tasks.silence).await?;
    }
    Ok(())
}

/// A server that has just been started gets time to listen.
async fn connect(
    gateway: &Arc<Gateway>,
    session: SessionId,
    port: &str,
    origin: &Origin,
) -> Result<(Hold, Upstream)> {
    let mut checked = false;
    loop {
        let (hold, _, run) = gateway.use_sandbox(session, holds::PROXY, origin).await?;
        let endpoint =
            run.endpoints.get(port).filter(|_| port != wire::PORT_NAME).ok_or_else(|| no_such("port"))?;
        let (began, mut pauses) = (Instant::now(), CONNECT_PAUSES.build());
        let error = loop {
            match Upstream::open(gateway, endpoint, run.since).await {
                Ok(upstream) => return Ok((hold, upstream)),
                Err(error) if began.elapsed() > CHECK_AFTER => break error,
                Err(_) => tokio::time::sleep(pauses.next().unwrap_or(CHECK_AFTER)).await,
            }
        };
        drop(hold);
        if checked && !is_starting(gateway, run.since) {
            return Err(Failure::new(
                ErrorCode::BadGateway,
                format!("nothing answers on the sandbox's port {port}: {error}"),
            ));
        }
        if !std::mem::replace(&mut checked, true) {
            gateway.ask_sandbox_shared(session, sandbox::Request::Check, &ChangeCause::Check.into()).await?;
        }
    }
}

/// Runs `work` until it ends or the caller's token expires or is revoked, and keeps `guard` for as long.
fn spawn_while_allowed<T: Send + 'static>(
    gateway: &Arc<Gateway>,
    grant: Grant,
    guard: impl Send + 'static,
    work: impl Future<Output = T> + Send + 'static,
) {
    let gateway = gateway.clone();
    tokio::spawn(async move {
        let _ = gateway.keys.revocations.while_allowed(grant, work).await;
        drop(guard);
    });
}

async fn tunnel(client_side: OnUpgrade, sandbox_side: OnUpgrade) -> anyhow::Result<()> {
    let (client, sandbox) = tokio::try_join!(client_side, sandbox_side)?;
    let (mut from_client, mut to_client) = tokio::io::split(TokioIo::new(client));
    let (mut from_sandbox, mut to_sandbox) = tokio::io::split(TokioIo::new(sandbox));
    // Either end ends both. Waiting for a sandbox that never closes its half would hold it for ever.
    tokio::select! {
        copied = tokio::io::copy(&mut from_client, &mut to_sandbox) => copied?,
        copied = tokio::io::copy(&mut from_sandbox, &mut to_client) => copied?,
    };
    Ok(())
}
