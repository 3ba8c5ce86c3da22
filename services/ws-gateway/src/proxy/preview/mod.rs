//! `PORT-SESSION.DOMAIN`: a sandbox's port as a site of its own, with cookies, storage and absolute paths.
//!
//! Requests go through the guest, so they reach a server that listens only on the sandbox's loopback.

mod activity;
mod headers;
mod page;

use std::{sync::Arc, time::Duration};

use axum::{
    body::Body,
    extract::{Request, State},
    http::{StatusCode, Uri, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use holdfast_protocol::ErrorCode;
use holdfast_store::{Subscription, Topic};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::sync::oneshot;
use tracing::Instrument;

use self::{activity::Watched, headers::Site};
use super::tunnel;
use crate::{
    Gateway,
    failure::{Failure, Result},
    sessions::{PreviewHost, TICKET_PARAMETER, Viewer},
};

const START_TIMEOUT: Duration = Duration::from_secs(5);

/// It stands before all routes, so that neither the API nor the console is ever served on a preview's origin.
pub async fn intercept(State(gateway): State<Arc<Gateway>>, request: Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok());
    let Some(host) = host.and_then(|host| PreviewHost::parse(&gateway.settings().previews, host)) else {
        return next.run(request).await;
    };
    gateway.metrics.preview_requests.add(1, &[]);
    let span = tracing::info_span!("preview", otel.kind = "server", session = %host.session);
    serve(&gateway, host, request).instrument(span).await.unwrap_or_else(|Failure(refusal)| {
        gateway.metrics.refusal(refusal.code);
        page::about(&refusal)
    })
}

async fn serve(gateway: &Arc<Gateway>, host: PreviewHost, request: Request) -> Result<Response> {
    if !gateway.backends.is_serving_within(START_TIMEOUT).await {
        return Err(Failure::new(ErrorCode::Unavailable, "this gateway is waiting for its servers"));
    }
    let site = Site::new(&gateway.settings().previews, host);
    if let Some((ticket, rest)) = split_ticket(request.uri()) {
        let viewer = gateway.admit_viewer(&site.host, &ticket).await?;
        let headers = [
            (header::SET_COOKIE, site.cookie(&ticket, viewer.preview.expires_at)),
            (header::LOCATION, rest),
            (header::CACHE_CONTROL, "no-store".into()),
            (header::REFERRER_POLICY, "no-referrer".into()),
        ];
        let status =
            if request.method().is_safe() { StatusCode::FOUND } else { StatusCode::TEMPORARY_REDIRECT };
        return Ok((status, headers).into_response());
    }
    if site.is_from_another_site(&request) {
        return Err(Failure::new(ErrorCode::Forbidden, "only this session's own previews may call this one"));
    }
    if let Some(allowed) = site.preflight(&request) {
        return Ok(allowed);
    }

    let store = &gateway.backends.store;
    let (revocations, statuses) = (
        store.subscribe(Topic::PreviewRevoked(site.host.session)),
        store.subscribe(Topic::SandboxStatus(site.host.session)),
    );
    let viewer = admit(gateway, &site, site.tickets(request.headers())).await?;
    let (gateway, (head, answer)) = (gateway.clone(), oneshot::channel());
    let place = gateway.take_place(viewer.visitor.grant.owner())?;
    let connections = gateway.connections.clone();
    // One task has the connection from its start to its end, so that whatever ends the viewer's right ends all of it.
    connections.spawn(
        async move {
            let (mut head, _place) = (Some(head), place);
            let exchange = exchange(&gateway, &site, &viewer, &statuses, request, &mut head);
            let outcome = tokio::select! {
                outcome = gateway.keys.revocations.while_allowed(viewer.visitor.grant, exchange) => {
                    outcome.unwrap_or_else(|refusal| Err(refusal.into()))
                }
                () = gateway.until_preview_ends(&revocations, &viewer) => {
                    Err(Failure::new(ErrorCode::Unauthorized, "this link has expired or was revoked"))
                }
            };
            if let (Some(head), Err(failure)) = (head, outcome) {
                let _ = head.send(Err(failure));
            }
        }
        .in_current_span(),
    );
    answer.await.unwrap_or_else(|_| Err(broken("it gave no answer")))
}

/// Another preview can plant cookies for the whole domain, so each that has our name is tried.
async fn admit(gateway: &Gateway, site: &Site, tickets: Vec<String>) -> Result<Viewer> {
    let mut outcome =
        Err(Failure::new(ErrorCode::Unauthorized, "this preview is private; open it by its link"));
    for ticket in tickets {
        outcome = gateway.admit_viewer(&site.host, &ticket).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// Gives `head` the head of the answer, and returns when its body or its tunnel is over.
async fn exchange(
    gateway: &Arc<Gateway>,
    site: &Site,
    viewer: &Viewer,
    statuses: &Subscription,
    mut request: Request,
    head: &mut Option<oneshot::Sender<Result<Response>>>,
) -> Result<()> {
    let (stream, run, hold) =
        gateway.connect_viewer(viewer, !headers::is_browsers_socket(request.headers())).await?;
    let client_side = hyper::upgrade::on(&mut request);
    site.for_sandbox(request.headers_mut(), viewer.port_number);
    let stream = Watched::new(stream, gateway.holds.clone(), site.host.session);
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await.map_err(broken)?;

    let answer = async {
        let Some(waiting) = head else { return Ok(()) };
        let answer =
            tokio::time::timeout(gateway.settings().sandboxes.answer_timeout, sender.send_request(request));
        let mut response = tokio::select! {
            answer = answer => answer.map_err(|_| broken("it gave no answer in time"))?.map_err(broken)?,
            () = waiting.closed() => return Err(broken("the viewer has gone")),
        };
        // From here on only traffic keeps the sandbox awake.
        drop((hold, sender));
        let sandbox_side =
            (response.status() == StatusCode::SWITCHING_PROTOCOLS).then(|| hyper::upgrade::on(&mut response));
        site.for_viewer(response.headers_mut(), sandbox_side.is_some(), viewer.port_number);
        *response.version_mut() = hyper::Version::HTTP_11;
        let _ = head.take().map(|head| head.send(Ok(response.map(Body::new))));
        if let Some(sandbox_side) = sandbox_side {
            let _ = tunnel(client_side, sandbox_side).await;
        }
        Ok(())
    };
    // A failure of the connection shows in the answer.
    let connection = async { connection.with_upgrades().await.or(Ok(())) };
    tokio::select! {
        outcome = async { tokio::try_join!(answer, connection) } => outcome.map(drop),
        () = gateway.until_run_ends(statuses, site.host.session, run.since) => Err(broken("it was put to sleep")),
    }
}

fn broken(cause: impl std::fmt::Display) -> Failure {
    Failure::new(ErrorCode::BadGateway, format!("the sandbox's server broke off: {cause}"))
}

/// The ticket of a link, and where the link leads without it.
fn split_ticket(uri: &Uri) -> Option<(String, String)> {
    let ticket_of = |pair: &str| Some(pair.strip_prefix(TICKET_PARAMETER)?.strip_prefix('=')?.to_owned());
    let pairs = uri.query()?.split('&');
    let ticket = pairs.clone().find_map(ticket_of)?;
    let query = Vec::from_iter(pairs.filter(|pair| ticket_of(pair).is_none())).join("&");
    // A browser takes a path that begins with two of these for another host.
    let path = uri.path().trim_start_matches(['/', '\\']);
    Some((ticket, format!("/{path}{}{query}", if query.is_empty() { "" } else { "?" })))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_leads_on_to_its_own_host_with_the_rest_of_its_query() {
        let split = |uri: &str| split_ticket(&uri.parse().unwrap());
        assert_eq!(split("/lab?a=1&holdfast_ticket=t&b"), Some(("t".into(), "/lab?a=1&b".into())));
        assert_eq!(split("//other.example/?holdfast_ticket=t").unwrap().1, "/other.example/");
        assert_eq!(split("/?holdfast_tickets=t"), None);
    }
}
