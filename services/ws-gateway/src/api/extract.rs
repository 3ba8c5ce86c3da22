//! The parts of a request, each checked and refused in the API's own words.

use std::{collections::HashMap, str::FromStr, sync::Arc};

use axum::{
    extract::{FromRequest, FromRequestParts, Path, Request},
    http::request::Parts,
};
use holdfast_protocol::{
    ErrorCode, EventId, LinkId, SessionId,
    api::{NewEvent, Role},
    frame::parse_object,
    json::replace_lone_surrogates,
};
use serde::de::DeserializeOwned;

use crate::{
    Gateway,
    auth::Caller,
    failure::{Failure, Result},
    request::{bearer, parse_id, read_message},
    sessions::{Access, Idempotency},
    shares::PageTurn,
};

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

/// The `{session}` of the path. It says nothing of who may reach it.
pub struct SessionInPath(pub SessionId);
pub struct LinkInPath(pub LinkId);
/// The second parameter of the path: a port, a hold, a tool, an artifact, a package, a secret, a user, a file or an id.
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
            .map_err(|error| Failure::new(ErrorCode::InvalidRequest, error.body_text()))
    }
}

pub async fn id_in_path<T: FromStr>(parts: &mut Parts, name: &str) -> Result<T> {
    parse_id(&text_in_path(parts, name).await, name)
}

pub async fn text_in_path(parts: &mut Parts, name: &str) -> String {
    let all = Path::<HashMap<String, String>>::from_request_parts(parts, &()).await;
    all.ok().and_then(|Path(mut all)| all.remove(name)).unwrap_or_default()
}

/// Put it after whatever admits the caller.
impl FromRequestParts<Arc<Gateway>> for PageTurn {
    type Rejection = Failure;

    async fn from_request_parts(_: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        Ok(gateway.shares.page_turn().await)
    }
}

/// The session in the path. Every route below a session starts here.
impl FromRequestParts<Arc<Gateway>> for Access {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, gateway: &Arc<Gateway>) -> Result<Self> {
        let caller = bearer(gateway, &parts.headers)?;
        let SessionInPath(session) = SessionInPath::from_request_parts(parts, gateway).await?;
        Self::check(gateway, caller, session).await
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Idempotency {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Self::new(parts.uri.path(), parts.headers.get("idempotency-key").map(|key| key.as_bytes()))
    }
}

pub struct Query<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let parsed = axum::extract::Query::try_from_uri(&parts.uri);
        parsed
            .map(|query| Self(query.0))
            .map_err(|error| Failure::new(ErrorCode::InvalidRequest, error.body_text()))
    }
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
