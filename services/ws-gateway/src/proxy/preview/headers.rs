//! What crosses between a browser and a preview.
//!
//! The sandbox's server is shown what it would see on its developer's own machine: `localhost` as `Host`, and as
//! `Origin` where that was the preview's own. Dev servers refuse other hosts, or an origin that is not their host.

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderName, HeaderValue, header::*},
    response::Response,
};
use chrono::Utc;
use holdfast_protocol::Timestamp;
use holdfast_settings::Previews;

use crate::{
    proxy::headers::{self as common, ORDERS_TO_THE_FRONT, end_hop, remove, remove_those_of_the_front, set},
    sessions::PreviewHost,
};

const COOKIE_NAME: &str = "holdfast-preview";
/// A browser takes such a cookie only over TLS, and only for the one host that set it.
const HOST_ONLY_PREFIX: &str = "__Host-";
const MAX_TICKETS: usize = 4;

pub struct Site {
    pub host: PreviewHost,
    previews: Previews,
    origin: String,
}

impl Site {
    pub fn new(previews: &Previews, host: PreviewHost) -> Self {
        Self { origin: host.origin(previews), host, previews: previews.clone() }
    }

    pub fn cookie(&self, ticket: &str, expires_at: Timestamp) -> String {
        let cookie = format!(
            "{COOKIE_NAME}={ticket}; Path=/; HttpOnly; Max-Age={}",
            (expires_at - Utc::now()).num_seconds() + 1
        );
        // Over TLS it also works in a frame of the operator's product.
        match self.previews.is_https() {
            true => format!("{HOST_ONLY_PREFIX}{cookie}; Secure; SameSite=None; Partitioned"),
            false => format!("{cookie}; SameSite=Lax"),
        }
    }

    pub fn tickets(&self, headers: &HeaderMap) -> Vec<String> {
        let name = format!("{}{COOKIE_NAME}=", if self.previews.is_https() { HOST_ONLY_PREFIX } else { "" });
        cookies(headers)
            .filter_map(|cookie| cookie.strip_prefix(&name))
            .take(MAX_TICKETS)
            .map(String::from)
            .collect()
    }

    /// To a browser all previews are one site, so it sends our cookie with whatever another's page asks of this one.
    pub fn is_from_another_site(&self, request: &Request) -> bool {
        let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
        let is_of_this_session = |url: &str| {
            let host = url.split('/').nth(2).and_then(|host| PreviewHost::parse(&self.previews, host));
            host.is_some_and(|host| host.session == self.host.session)
        };
        match (text("sec-fetch-site"), text("origin")) {
            (Some("same-origin" | "none"), _) | (None, None) => false,
            (_, Some(origin)) => !is_of_this_session(origin),
            _ if text("sec-fetch-mode") == Some("navigate") && request.method().is_safe() => false,
            _ => !text("referer").is_some_and(is_of_this_session),
        }
    }

    /// A preflight has no cookie. It comes from another port of the same session, whose server has the last word.
    pub fn preflight(&self, request: &Request) -> Option<Response> {
        let (mut allowed, origin) = (common::preflight(request)?, request.headers().get(ORIGIN)?);
        allowed.headers_mut().insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        allowed.headers_mut().insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        Some(allowed)
    }

    pub fn for_sandbox(&self, headers: &mut HeaderMap, port: u16) {
        end_hop(headers, headers.contains_key(UPGRADE));
        remove_those_of_the_front(headers);
        let theirs = Vec::from_iter(cookies(headers).filter(|cookie| !is_our_cookie(cookie))).join("; ");
        headers.remove(COOKIE);
        if !theirs.is_empty() {
            set(headers, COOKIE, &theirs);
        }
        let (scheme, host) = self.origin.split_once("://").unwrap_or_default();
        set(headers, HeaderName::from_static("x-forwarded-host"), host);
        set(headers, HeaderName::from_static("x-forwarded-proto"), scheme);
        set(headers, HOST, &format!("localhost:{port}"));
        for name in [ORIGIN, REFERER] {
            replace_origin(headers, name, &self.origin, &format!("http://localhost:{port}"));
        }
    }

    pub fn for_viewer(&self, headers: &mut HeaderMap, upgraded: bool, port: u16) {
        end_hop(headers, upgraded);
        remove(headers, ORDERS_TO_THE_FRONT);
        // It would clear the cookies of the whole domain.
        remove(headers, ["clear-site-data"]);
        for scheme in ["http", "https"] {
            replace_origin(headers, LOCATION, &format!("{scheme}://localhost:{port}"), &self.origin);
        }
        // Without `Domain`, a cookie goes to this host alone.
        let for_this_host = |cookie: &HeaderValue| {
            let cookie = str::from_utf8(cookie.as_bytes()).ok().filter(|cookie| !is_our_cookie(cookie))?;
            let is_domain = |part: &str| {
                part.split('=').next().is_some_and(|name| name.trim().eq_ignore_ascii_case("domain"))
            };
            let kept = cookie.split(';').enumerate().filter(|(at, part)| *at == 0 || !is_domain(part));
            HeaderValue::from_str(&Vec::from_iter(kept.map(|(_, part)| part)).join(";")).ok()
        };
        let cookies = Vec::from_iter(headers.get_all(SET_COOKIE).iter().filter_map(for_this_host));
        headers.remove(SET_COOKIE);
        headers.extend(cookies.into_iter().map(|cookie| (SET_COOKIE, cookie)));
    }
}

/// A page reopens its WebSockets and event streams by itself, for as long as its tab is open.
pub fn is_browsers_socket(headers: &HeaderMap) -> bool {
    let is_event_source = headers.get(ACCEPT).is_some_and(|it| it == "text/event-stream")
        && !headers.contains_key(CONTENT_TYPE);
    (headers.contains_key(UPGRADE) && headers.contains_key(ORIGIN))
        || (is_event_source && headers.contains_key("sec-fetch-site"))
}

fn cookies(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(COOKIE).iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok());
    lines.flat_map(|line| line.split(';')).map(str::trim)
}

fn is_our_cookie(cookie: &str) -> bool {
    cookie
        .split('=')
        .next()
        .is_some_and(|name| name.trim().trim_start_matches(HOST_ONLY_PREFIX) == COOKIE_NAME)
}

fn replace_origin(headers: &mut HeaderMap, name: HeaderName, from: &str, to: &str) {
    let rest = headers.get(&name).and_then(|url| url.to_str().ok()?.strip_prefix(from));
    if let Some(url) =
        rest.filter(|rest| rest.is_empty() || rest.starts_with(['/', '?'])).map(|rest| format!("{to}{rest}"))
    {
        set(headers, name, &url);
    }
}
