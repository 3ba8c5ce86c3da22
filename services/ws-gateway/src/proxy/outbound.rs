//! `/upstreams/{session}/{name}/{path}`: a sandbox's calls to a server of the operator's, such as a model.
//!
//! The sandbox shows its own token where that server's key would go, and the gateway swaps the two.

use std::{collections::HashMap, sync::Arc, time::Duration};

use axum::{
    body::{Body, HttpBody},
    extract::{Request, State},
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header},
    response::Response,
};
use futures_util::StreamExt;
use holdfast_machines::task::{Input, Report};
use holdfast_protocol::{ErrorCode, SessionId, routes::UPSTREAMS_PATH, task::Notice};
use holdfast_settings::{SandboxAgent, Settings, Upstream};
use http_body_util::Limited;
use opentelemetry::KeyValue;
use parking_lot::Mutex;
use reqwest::{Client, Url};

use super::headers::{self, end_hop, remove, remove_those_of_the_front};
use crate::{
    Gateway,
    failure::{Failure, Result, invalid, no_such},
    request::parse_id,
    sessions::sandbox_owner,
};

const MAX_BODY_BYTES: usize = 64 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A model may think for minutes before its first byte.
const SILENCE: Duration = Duration::from_mins(10);
/// Where the clients of OpenAI, Anthropic, Google and Azure put a key.
const KEY_HEADERS: [&str; 4] = ["authorization", "x-api-key", "x-goog-api-key", "api-key"];

pub struct Outbound {
    /// `None` with no upstreams, since building it reads the system's certificates.
    client: Option<Client>,
    /// By session and upstream.
    open_calls: Mutex<HashMap<(SessionId, String), u32>>,
}

impl Outbound {
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let build =
            || holdfast_http::proxied().connect_timeout(CONNECT_TIMEOUT).read_timeout(SILENCE).build();
        Ok(Self {
            client: (!settings.upstreams.is_empty()).then(build).transpose()?,
            open_calls: Mutex::default(),
        })
    }
}

/// One of a sandbox's places for calls, until it is dropped.
struct Place(Arc<Gateway>, (SessionId, String));

impl Place {
    fn take(gateway: &Arc<Gateway>, key: (SessionId, String), most: u32) -> Result<Self> {
        let mut all = gateway.outbound.open_calls.lock();
        let open = all.entry(key.clone()).or_default();
        if *open >= most {
            return Err(Failure::new(
                ErrorCode::RateLimited,
                format!("this sandbox has its limit of {most} calls to {} open", key.1),
            ));
        }
        *open += 1;
        Ok(Self(gateway.clone(), key))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut all = self.0.outbound.open_calls.lock();
        if let Some(left) = all.remove(&self.1).map(|open| open - 1).filter(|left| *left > 0) {
            all.insert(self.1.clone(), left);
        }
    }
}

pub async fn handle(State(gateway): State<Arc<Gateway>>, request: Request) -> Result<Response> {
    let (mut parts, body) = request.into_parts();
    let mut path = parts.uri.path().strip_prefix(UPSTREAMS_PATH).unwrap_or_default().splitn(4, '/').skip(1);
    let [session, name, rest] = [(); 3].map(|()| path.next().unwrap_or_default());
    let settings = gateway.settings();
    let upstream = settings.upstreams.get(name);
    let sandbox =
        gateway.admit_sandbox(parse_id(session, "session")?, offered_token(&parts.headers, upstream)).await?;
    let template = settings
        .sandboxes
        .templates
        .get(sandbox.template.as_str())
        .filter(|it| it.upstreams.iter().any(|listed| listed == name));
    let (Some(template), Some(upstream), Some(client)) = (template, upstream, &gateway.outbound.client)
    else {
        return Err(no_such("upstream"));
    };
    // A token that was carried out of its sandbox is of no use while that sleeps.
    if !sandbox.state.may_run() {
        return Err(Failure::new(ErrorCode::Forbidden, "this sandbox is not running"));
    }
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(Failure::new(
            ErrorCode::TooLarge,
            format!("a body may be at most {MAX_BODY_BYTES} bytes"),
        ));
    }
    let url = upstream.url.as_ref().and_then(|base| below(base, rest, parts.uri.query()));
    let url = url.ok_or_else(|| invalid("the path must stay below the upstream's"))?;
    let guard = (
        Place::take(&gateway, (sandbox.session, name.into()), upstream.max_calls.get())?,
        gateway.take_place(sandbox_owner(&sandbox))?,
        gateway.connections.token(),
    );

    swap_key(&mut parts.headers, upstream)?;
    let mut call = client.request(parts.method, url).headers(parts.headers);
    if !body.is_end_stream() {
        call = call.body(reqwest::Body::wrap_stream(
            Body::new(Limited::new(body, MAX_BODY_BYTES)).into_data_stream(),
        ));
    }
    let answer = call.send().await;
    let status = answer.as_ref().map_or("none".into(), |answer| answer.status().as_str().to_owned());
    gateway
        .metrics
        .upstream_calls
        .add(1, &[KeyValue::new("upstream", name.to_owned()), KeyValue::new("status", status)]);
    let broken = |error| {
        Failure::new(
            ErrorCode::BadGateway,
            format!("{name} gave no answer: {}", holdfast_http::root_cause(error)),
        )
    };
    let answer = answer.map_err(broken)?;

    // Such an answer often quotes part of the key.
    if answer.status() == StatusCode::UNAUTHORIZED {
        return Err(Failure::new(
            ErrorCode::Unauthorized,
            format!("{name} does not accept the operator's key"),
        ));
    }
    // The protocol gives an agent no way to tell of its retries.
    if let Some(notice) = notice(name, &answer).filter(|_| template.agent == Some(SandboxAgent::Acp)) {
        let mut tx = gateway.backends.begin().await?;
        tx.task_tell_of_sandbox(sandbox.session, vec![Input::Report(Report::Notice(notice))]).await?;
        tx.commit().await?;
    }
    let mut response = Response::new(Body::empty());
    (*response.status_mut(), *response.headers_mut()) = (answer.status(), answer.headers().clone());
    headers::for_client(response.headers_mut(), false, "");
    headers::confine(response.headers_mut());
    let chunks = answer.bytes_stream().inspect(move |_| {
        let _ = &guard;
    });
    Ok(response.map(|_| Body::from_stream(chunks)))
}

fn offered_token<'a>(headers: &'a HeaderMap, upstream: Option<&Upstream>) -> &'a str {
    let names = upstream.and_then(|it| it.header.as_deref()).into_iter().chain(KEY_HEADERS);
    let offered = names.filter_map(|name| headers.get(name)?.to_str().ok()?.split(' ').next_back());
    offered.into_iter().next().unwrap_or_default()
}

fn swap_key(headers: &mut HeaderMap, upstream: &Upstream) -> Result<()> {
    end_hop(headers, false);
    remove_those_of_the_front(headers);
    remove(
        headers,
        KEY_HEADERS.into_iter().chain(upstream.header.as_deref()).chain(["host", "cookie", "expect"]),
    );
    if let Some((name, value)) = upstream.credential() {
        let mut value = HeaderValue::try_from(value).map_err(Failure::internal)?;
        value.set_sensitive(true);
        headers.insert(HeaderName::try_from(name).map_err(Failure::internal)?, value);
    }
    Ok(())
}

/// `None` if it could lead elsewhere, even at a server that decodes a path before it resolves it.
fn below(base: &Url, rest: &str, query: Option<&str>) -> Option<Url> {
    let lower = rest.to_ascii_lowercase();
    if ["..", "%2e", "%25", "\\"].iter().any(|way_out| lower.contains(way_out)) {
        return None;
    }
    let mut url = base.clone();
    if !rest.is_empty() {
        url.set_path(&format!("{}/{rest}", base.path().trim_end_matches('/')));
    }
    url.set_query(query);
    Some(url)
}

fn notice(name: &str, answer: &reqwest::Response) -> Option<Notice> {
    let message = match answer.status() {
        StatusCode::TOO_MANY_REQUESTS => format!("the model at {name} is rate limited"),
        status if status.is_server_error() => format!("the model at {name} answered {status}"),
        _ => return None,
    };
    let seconds =
        answer.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse::<u16>().ok());
    Some(Notice {
        message,
        retry_at: seconds.map(|seconds| chrono::Utc::now() + Duration::from_secs(seconds.into())),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_below_its_upstreams() {
        let below = |rest| {
            below(&"https://models.example/v1/".parse().unwrap(), rest, Some("alt=sse")).map(String::from)
        };
        assert_eq!(
            below("models/a.b:stream").unwrap(),
            "https://models.example/v1/models/a.b:stream?alt=sse"
        );
        assert_eq!(below("/other.example/a").unwrap(), "https://models.example/v1//other.example/a?alt=sse");
        for way_out in ["../admin", "a/%2E%2e/%2e./admin", "..%2fadmin", "%252e%252e/admin", "a\\b"] {
            assert_eq!(below(way_out), None);
        }
    }
}
