//! What crosses between a client and a sandbox, which shares the gateway's origin and is not trusted.

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header::*},
    response::{IntoResponse, Response},
};

use base64::{Engine, prelude::BASE64_STANDARD};

/// Without `allow-same-origin`, a page gets an origin of its own. It cannot read what the console
/// stores, register a service worker, or script another of the gateway's pages.
const POLICY: &str = "sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads";

const HOP_BY_HOP: [&str; 6] = [
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
];
/// These hold, or may hold, the caller's token or ticket.
const CREDENTIALS: [&str; 3] = ["authorization", "cookie", "referer"];
/// With these, a proxy in front of us would fetch something else in the sandbox's name.
pub const ORDERS_TO_THE_FRONT: [&str; 2] = ["x-accel-redirect", "x-sendfile"];
/// A browser would apply these to the whole of the gateway's origin.
const ORIGIN_WIDE: [&str; 10] = [
    "accept-ch",
    "alt-svc",
    "clear-site-data",
    "nel",
    "report-to",
    "reporting-endpoints",
    "service-worker-allowed",
    "set-cookie",
    "strict-transport-security",
    "www-authenticate",
];

pub fn for_sandbox(headers: &mut HeaderMap, address: &str, prefix: Option<&String>) {
    let upgrading = headers.contains_key(UPGRADE);
    end_hop(headers, upgrading);
    remove(headers, CREDENTIALS);
    remove_those_of_the_front(headers);
    set(headers, HOST, address);
    if let Some(prefix) = prefix {
        set(headers, HeaderName::from_static("x-forwarded-prefix"), prefix);
    }
}

/// A proxy in front of us may have copied the URL, ticket and all, into one of these.
pub fn remove_those_of_the_front(headers: &mut HeaderMap) {
    let from_the_front = headers.keys().filter(|name| {
        ["x-forwarded-", "x-original-", "x-envoy-"].iter().any(|it| name.as_str().starts_with(it))
    });
    remove(headers, Vec::from_iter(from_the_front.cloned()));
}

pub fn sign_in(headers: &mut HeaderMap, user: &str, password: &str) {
    set(headers, AUTHORIZATION, &format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))));
}

pub fn for_client(headers: &mut HeaderMap, upgraded: bool, prefix: &str) {
    end_hop(headers, upgraded);
    remove(headers, ORIGIN_WIDE);
    remove(headers, ORDERS_TO_THE_FRONT);
    remove(headers, [ACCESS_CONTROL_ALLOW_CREDENTIALS]);
    let location = headers.get(LOCATION).and_then(|value| value.to_str().ok());
    if let Some(path) =
        location.filter(|to| to.starts_with('/') && !to.starts_with("//") && !to.starts_with(prefix))
    {
        set(headers, LOCATION, &format!("{prefix}{path}"));
    }
}

/// For every answer under the proxy's path.
pub fn confine(headers: &mut HeaderMap) {
    // Added to the sandbox's own policy, since a page must satisfy each.
    headers.append(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    headers.insert(REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    // With an origin of its own, a page is a stranger even to its own files. Only a token or ticket gets in.
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
}

/// A preflight has no credentials and must not wake anything, so it is answered here.
pub fn preflight(request: &Request) -> Option<Response> {
    let method = request
        .headers()
        .get(ACCESS_CONTROL_REQUEST_METHOD)
        .filter(|_| request.method() == Method::OPTIONS)?;
    let mut allowed = HeaderMap::from_iter([(ACCESS_CONTROL_ALLOW_METHODS, method.clone())]);
    let headers = request.headers().get(ACCESS_CONTROL_REQUEST_HEADERS).cloned();
    allowed.extend(headers.map(|headers| (ACCESS_CONTROL_ALLOW_HEADERS, headers)));
    Some((StatusCode::NO_CONTENT, allowed).into_response())
}

pub fn end_hop(headers: &mut HeaderMap, upgrade: bool) {
    let listed = headers
        .get_all(CONNECTION)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|all| all.split(','));
    let listed: Vec<HeaderName> =
        listed.filter_map(|name| name.trim().parse().ok()).filter(|name| name != UPGRADE).collect();
    remove(headers, listed);
    remove(headers, HOP_BY_HOP);
    if upgrade {
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    } else {
        remove(headers, [CONNECTION, UPGRADE]);
    }
}

pub fn remove(headers: &mut HeaderMap, names: impl IntoIterator<Item: AsHeaderName>) {
    for name in names {
        headers.remove(name);
    }
}

pub fn set(headers: &mut HeaderMap, name: HeaderName, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        headers.insert(name, value);
    }
}
