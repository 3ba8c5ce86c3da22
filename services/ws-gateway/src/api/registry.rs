//! The apps that the operator has registered.

use axum::{
    Json,
    extract::{FromRequestParts, Path, State},
    http::{StatusCode, request::Parts},
};
use futures_util::future::try_join_all;
use holdfast_machines::{address, app::Input};
use holdfast_protocol::{
    ErrorCode, EventId,
    app::{AppReason, NewRegistration, PackageName, Registration},
};
use holdfast_store::RegistrationRow;
use sha2::{Digest, Sha256};
use url::Url;

use super::{
    App,
    extract::{Admin, JsonBody},
};
use crate::{
    Gateway,
    failure::{Failure, Result},
    sessions::{Idempotency, no_such_app},
};

const MAX_URL_BYTES: usize = 2048;
const STOPS_AT_ONCE: u32 = 256;

pub struct PackageInPath(PackageName);

impl<S: Send + Sync> FromRequestParts<S> for PackageInPath {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let text = Path::<String>::from_request_parts(parts, &()).await.map(|Path(text)| text);
        Ok(Self(text.unwrap_or_default().parse()?))
    }
}

pub async fn register(
    State(gateway): App,
    Admin(caller): Admin,
    idempotency: Idempotency,
    JsonBody(request): JsonBody<NewRegistration>,
) -> Result<(StatusCode, Json<Registration>)> {
    let NewRegistration { package_name, public_url, name, api_key_hash } = request.clone();
    check_url(&gateway, &public_url)?;
    let imported = api_key_hash.as_deref().map(parse_hash).transpose()?;

    let (mut tx, fresh) = (gateway.backends.begin().await?, EventId::generate());
    let earlier = idempotency.earlier(&mut tx, &caller, &request, &fresh).await?;
    let key = gateway.keys.app_key(earlier.as_ref().unwrap_or(&fresh));
    let row = RegistrationRow {
        name: name.map_or_else(|| package_name.to_string(), |name| name.to_string()),
        package_name,
        public_url,
        key_hash: imported.unwrap_or_else(|| Sha256::digest(&key).into()),
        created_at: tx.now(),
    };
    let row = if earlier.is_some() {
        drop(tx);
        gateway.registration(&row.package_name).await?
    } else if tx.registration_insert(&row).await? {
        tx.commit().await?;
        row
    } else {
        let why = format!("{} is registered already; rotate its key, or remove it first", row.package_name);
        return Err(Failure::new(ErrorCode::AlreadyRegistered, why));
    };
    Ok((StatusCode::CREATED, Json(row.describe(imported.is_none().then_some(key)))))
}

/// A name is checked at each webhook, since what it stands for can change.
fn check_url(gateway: &Gateway, text: &str) -> Result<()> {
    let invalid = |rule: &str| Failure::new(ErrorCode::InvalidRequest, format!("`public_url` {rule}"));
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.filter(|_| text.len() <= MAX_URL_BYTES && !text.contains(char::is_control));
    let url = url.ok_or_else(|| invalid("must be a URL such as https://app.example.com"))?;
    if url.query().is_some() || url.fragment().is_some() || url.authority().contains('@') {
        return Err(invalid("must have no query, fragment or password"));
    }
    let allowed = &gateway.settings().apps.allowed_networks;
    if address::in_url(&url).is_none_or(|address| address::is_allowed(address, allowed)) {
        Ok(())
    } else {
        Err(invalid("is not a public address, and is not in apps.allowed_networks"))
    }
}

fn parse_hash(text: &str) -> Result<[u8; 32]> {
    let hash = hex::decode(text).ok().and_then(|bytes| bytes.try_into().ok());
    hash.ok_or_else(|| Failure::new(ErrorCode::InvalidRequest, "`api_key_hash` is a SHA-256: 64 hex digits"))
}

pub async fn list(State(gateway): App, _: Admin) -> Result<Json<Vec<Registration>>> {
    Ok(Json(
        gateway.backends.store.registration_list().await?.into_iter().map(|row| row.describe(None)).collect(),
    ))
}

/// Links that are open stay so. Each new one needs the new key.
pub async fn rotate_key(
    State(gateway): App,
    Admin(caller): Admin,
    PackageInPath(package): PackageInPath,
    idempotency: Idempotency,
) -> Result<Json<Registration>> {
    let row = gateway.registration(&package).await?;
    let (mut tx, fresh) = (gateway.backends.begin().await?, EventId::generate());
    let earlier = idempotency.earlier(&mut tx, &caller, &package, &fresh).await?;
    let key = gateway.keys.app_key(earlier.as_ref().unwrap_or(&fresh));
    if earlier.is_none() {
        tx.registration_set_key(&package, Sha256::digest(&key).into()).await?;
        tx.commit().await?;
    }
    Ok(Json(row.describe(Some(key))))
}

/// Stops come last, so that none is missed; and also if the registration is gone, so that a repeat finishes.
pub async fn remove(
    State(gateway): App,
    _: Admin,
    PackageInPath(package): PackageInPath,
) -> Result<StatusCode> {
    let store = &gateway.backends.store;
    let mut existed = store.registration_delete(&package).await?;
    loop {
        let wanted = store.app_list_wanted(&package, STOPS_AT_ONCE).await?;
        if wanted.is_empty() {
            return if existed { Ok(StatusCode::NO_CONTENT) } else { Err(no_such_app()) };
        }
        existed = true;
        try_join_all(
            wanted.into_iter().map(|key| gateway.apps.put(key, Input::Stop(AppReason::Unregistered))),
        )
        .await?;
    }
}
