//! The parts of a request, each checked and refused in the API's own words.

use std::{collections::HashMap, str::FromStr, sync::Arc, time::Duration};

use axum::{
    body::Body,
    extract::{FromRequest, FromRequestParts, Path, Request},
    http::{HeaderMap, header, request::Parts},
};
use holdfast_machines::session::State;
use holdfast_protocol::{
    ErrorCode, EventId, LinkId, SessionId,
    api::{DEFAULT_PAGE, MAX_PAGE, NewEvent, Role},
    frame::parse_object,
    json::replace_lone_surrogates,
};
use holdfast_store::SessionRow;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;

use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result},
};

const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// A client that is still sending when we hang up sees a reset instead of our refusal.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(1);

impl FromRequestParts<Arc<Gateway>> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        bearer(gateway, &parts.headers)
    }
}

/// A caller whose token is an admin's.
pub struct Admin(pub Caller);

impl FromRequestParts<Arc<Gateway>> for Admin {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        match bearer(gateway, &parts.headers)? {
            caller if caller.role == Role::Admin => Ok(Self(caller)),
            _ => Err(Failure::new(ErrorCode::Forbidden, "this call needs an admin token")),
        }
    }
}

pub fn bearer(gateway: &Gateway, headers: &HeaderMap) -> Result<Caller> {
    gateway.throttle.admit(gateway.keys.verify_token(bearer_text(headers)?)?)
}

pub fn bearer_text(headers: &HeaderMap) -> Result<&str> {
    let value = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let token = value
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let (_, token) =
        token.ok_or_else(|| Failure::new(ErrorCode::Unauthorized, "send `Authorization: Bearer TOKEN`"))?;
    Ok(token.trim())
}

/// The `{session}` of the path. It says nothing of who may reach it.
pub struct SessionInPath(pub SessionId);
pub struct LinkInPath(pub LinkId);
/// The second parameter of the path: a port, a hold, a tool, an artifact or a package.
pub struct NameInPath(pub String);

impl<S: Send + Sync> FromRequestParts<S> for SessionInPath {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let session = id_in_path::<SessionId>(parts, "session").await?;
        tracing::Span::current().record("session", session.to_string());
        Ok(Self(session))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for LinkInPath {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        id_in_path(parts, "link").await.map(Self)
    }
}

impl<S: Send + Sync> FromRequestParts<S> for NameInPath {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let both = Path::<(String, String)>::from_request_parts(parts, &()).await;
        both.map(|Path((_, name))| Self(name))
            .map_err(|fault| Failure::new(ErrorCode::InvalidRequest, fault.body_text()))
    }
}

pub async fn id_in_path<T: FromStr>(parts: &mut Parts, name: &str) -> Result<T> {
    let all = Path::<HashMap<String, String>>::from_request_parts(parts, &()).await;
    parse_id(&all.ok().and_then(|Path(mut all)| all.remove(name)).unwrap_or_default(), name)
}

pub fn parse_id<T: FromStr>(text: &str, name: &str) -> Result<T> {
    // Ids are opaque, so one that could be an id and is not ours is simply not found.
    text.parse::<EventId>()?;
    text.parse().map_err(|_| no_such(name))
}

pub fn session_ended() -> Failure {
    Failure::new(ErrorCode::SessionEnded, "this session has ended; its history can still be read")
}

pub fn no_such(thing: &str) -> Failure {
    Failure::new(ErrorCode::NotFound, format!("no such {thing}, or it is not yours"))
}

/// The session in the path, which the caller may reach. Every route below a session starts here.
pub struct Access {
    pub caller: Caller,
    row: SessionRow,
}

impl FromRequestParts<Arc<Gateway>> for Access {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        let caller = bearer(gateway, &parts.headers)?;
        let SessionInPath(session) = SessionInPath::from_request_parts(parts, gateway).await?;
        Self::check(gateway, caller, session).await
    }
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

pub struct Query<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let parsed = axum::extract::Query::try_from_uri(&parts.uri);
        parsed
            .map(|query| Self(query.0))
            .map_err(|fault| Failure::new(ErrorCode::InvalidRequest, fault.body_text()))
    }
}

pub fn page_size(limit: Option<u32>) -> Result<u32> {
    match limit.unwrap_or(DEFAULT_PAGE) {
        limit @ 1..=MAX_PAGE => Ok(limit),
        _ => Err(Failure::new(ErrorCode::InvalidRequest, format!("`limit` is from 1 to {MAX_PAGE}"))),
    }
}

/// Cuts `limit + 1` rows down to a page, and returns its last row if another page follows.
pub fn cut_page<T>(rows: &mut Vec<T>, limit: u32) -> Option<&T> {
    let more = rows.len() > limit as usize;
    rows.truncate(limit as usize);
    rows.last().filter(|_| more)
}

/// A JSON object, whatever the `Content-Type` says, since `curl -d` says otherwise. Empty means `{}`.
/// What is not text becomes U+FFFD.
pub struct JsonBody<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Arc<Gateway>> for JsonBody<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, gateway: &Arc<Gateway>) -> Result<Self> {
        parse_body(&read_message(gateway, request.into_body()).await?).map(Self)
    }
}

/// Like [`JsonBody`], for an event, whose `data` is never altered.
pub struct EventBody(pub NewEvent);

impl FromRequest<Arc<Gateway>> for EventBody {
    type Rejection = Failure;

    async fn from_request(request: Request, gateway: &Arc<Gateway>) -> Result<Self> {
        let bytes = read_message(gateway, request.into_body()).await?;
        let not_utf8 = |_| Failure::new(ErrorCode::InvalidJson, "an event must be UTF-8");
        let exact = parse_fields(str::from_utf8(&bytes).map_err(not_utf8)?);
        // Outside `data`, half a pair is in an unknown field's name or in the id. The refusal should say which.
        exact.map(Self).or_else(|failure| {
            let repaired: NewEvent = parse_body(&bytes)?;
            repaired.id.as_deref().map(str::parse::<EventId>).transpose()?;
            Err(failure)
        })
    }
}

pub fn parse_body<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    parse_fields(&replace_lone_surrogates(&String::from_utf8_lossy(bytes)))
}

fn parse_fields<T: DeserializeOwned>(text: &str) -> Result<T> {
    let text = Some(text.trim_start_matches('\u{feff}')).filter(|text| !text.is_empty()).unwrap_or("{}");
    parse_object(text).map_err(|refusal| {
        // serde names a field that is missing or unknown, but not one whose value is wrong.
        let traced = serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_str(text));
        match traced.err().filter(|error| error.inner().is_data() && error.path().iter().len() > 0) {
            Some(error) => {
                Failure::new(refusal.code, format!("`{:.64}`: {}", error.path().to_string(), refusal.message))
            }
            None => refusal.into(),
        }
    })
}

/// The body as JSON text, with U+FFFD for whatever is not text.
pub async fn read_text(gateway: &Gateway, body: Body) -> Result<String> {
    Ok(replace_lone_surrogates(&String::from_utf8_lossy(&read_message(gateway, body).await?)).into_owned())
}

async fn read_message(gateway: &Gateway, body: Body) -> Result<Vec<u8>> {
    read_body(body, gateway.settings().gateway.max_message_bytes()).await
}

pub async fn read_body(body: Body, limit: usize) -> Result<Vec<u8>> {
    let late =
        |_| Failure::new(ErrorCode::RequestTimeout, format!("the body must arrive within {BODY_TIMEOUT:?}"));
    tokio::time::timeout(BODY_TIMEOUT, collect(body, limit)).await.map_err(late)?
}

async fn collect(mut body: Body, limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| Failure::new(ErrorCode::InvalidRequest, "the body was cut short"))?;
        let Some(chunk) = frame.data_ref() else { continue };
        if bytes.len() + chunk.len() > limit {
            let _ = tokio::time::timeout(DISCARD_TIMEOUT, async {
                while let Some(Ok(_)) = body.frame().await {}
            })
            .await;
            return Err(Failure::new(ErrorCode::TooLarge, format!("a body may be at most {limit} bytes")));
        }
        bytes.extend_from_slice(chunk);
    }
    Ok(bytes)
}
