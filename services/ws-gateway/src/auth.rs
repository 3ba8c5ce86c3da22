//! Tokens and tickets, and who may reach which session.
//!
//! All are HS256 JWTs. Their audiences differ, so a ticket that leaks from a URL is no use as a token,
//! and the API never accepts a token in a URL.

use std::time::Duration;

use aws_lc_rs::hmac;
use chrono::{SubsecRound, Utc};
use holdfast_protocol::{
    ErrorCode, EventId, Name, Refusal, SessionId, Timestamp,
    api::{Role, Ticket, Token},
    routes::PROXY_PATH,
    sandbox::ProxyTicket,
};
use holdfast_service::settings::{self, Settings};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};

const TOKEN_AUDIENCE: &str = "holdfast";
const TICKET_AUDIENCE: &str = "holdfast-link";
/// Followed by the name of a port.
const PROXY_AUDIENCE: &str = "holdfast-proxy:";
pub const MAX_TOKEN_TTL: Duration = Duration::from_hours(24 * 366);

/// Whoever a valid token speaks for.
#[derive(Clone, Debug)]
pub struct Caller {
    pub user: Name,
    pub tenant: Name,
    pub role: Role,
    pub expires_at: Timestamp,
}

impl Caller {
    /// Expiry is rounded up to a whole second, as a JWT holds it.
    pub fn new(
        user: Name,
        tenant: Name,
        role: Role,
        issued_at: Timestamp,
        ttl: Duration,
    ) -> Result<Self, Refusal> {
        if !(Duration::from_secs(1)..=MAX_TOKEN_TTL).contains(&ttl) {
            return Err(Refusal::new(ErrorCode::InvalidRequest, "a token's `ttl` is from 1s to 366 days"));
        }
        Ok(Self { user, tenant, role, expires_at: whole_second_after(issued_at + ttl) })
    }

    pub fn may_reach(&self, tenant: &Name, user: &Name) -> bool {
        match self.role {
            Role::Admin => true,
            Role::Service => self.tenant == *tenant,
            Role::User => self.tenant == *tenant && self.user == *user,
        }
    }
}

fn whole_second_after(moment: Timestamp) -> Timestamp {
    moment.trunc_subsecs(0) + Duration::from_secs(1)
}

#[derive(Serialize, Deserialize)]
struct Claims {
    aud: String,
    sub: Name,
    tenant: Name,
    role: Role,
    #[serde(with = "chrono::serde::ts_seconds")]
    exp: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    scope: Option<Scope>,
}

/// What only a ticket has.
#[derive(Serialize, Deserialize)]
struct Scope {
    session: SessionId,
    /// When the token behind the ticket expires.
    #[serde(with = "chrono::serde::ts_seconds")]
    until: Timestamp,
}

pub struct Keys {
    signing: EncodingKey,
    verifying: DecodingKey,
    validation: Validation,
    deriving: hmac::Key,
}

impl Keys {
    pub fn new(settings: &Settings) -> Result<Self, settings::Error> {
        Self::from_secret(settings::required("auth.signing_key", &settings.auth.signing_key)?)
    }

    pub fn from_secret(secret: &str) -> Result<Self, settings::Error> {
        let unusable = |error| settings::Error::new("auth.signing_key", error);
        let mut validation = Validation::new(Algorithm::HS256);
        // `verify` checks both itself, to tell the caller which is wrong.
        (validation.validate_exp, validation.validate_aud) = (false, false);
        Ok(Self {
            signing: EncodingKey::from_secret(secret.as_bytes()).map_err(unusable)?,
            verifying: DecodingKey::from_secret(secret.as_bytes()).map_err(unusable)?,
            validation,
            deriving: hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
        })
    }

    /// Derived from `seed`, so that a repeated request gets the same key although none is stored.
    pub(crate) fn app_key(&self, seed: &EventId) -> String {
        hex::encode(hmac::sign(&self.deriving, format!("app key {seed}").as_bytes()))
    }

    pub fn token(&self, caller: &Caller) -> Result<Token, Refusal> {
        let expires_at = caller.expires_at;
        Ok(Token { token: self.sign(TOKEN_AUDIENCE, caller, expires_at, None)?, expires_at })
    }

    pub(crate) fn ticket(
        &self,
        caller: &Caller,
        session: SessionId,
        ttl: Duration,
    ) -> Result<Ticket, Refusal> {
        let expires_at = whole_second_after(Utc::now() + ttl).min(caller.expires_at);
        let scope = Scope { session, until: caller.expires_at };
        Ok(Ticket { ticket: self.sign(TICKET_AUDIENCE, caller, expires_at, Some(scope))?, expires_at })
    }

    pub(crate) fn proxy_ticket(
        &self,
        caller: &Caller,
        session: SessionId,
        port: &str,
        ttl: Duration,
    ) -> Result<ProxyTicket, Refusal> {
        let expires_at = whole_second_after(Utc::now() + ttl).min(caller.expires_at);
        let scope = Scope { session, until: caller.expires_at };
        let ticket = self.sign(&format!("{PROXY_AUDIENCE}{port}"), caller, expires_at, Some(scope))?;
        Ok(ProxyTicket { path: format!("{PROXY_PATH}/{ticket}/{port}/"), expires_at })
    }

    pub(crate) fn verify_token(&self, token: &str) -> Result<Caller, Refusal> {
        let Claims { sub, tenant, role, exp, .. } = self.verify(TOKEN_AUDIENCE, "token", token)?;
        Ok(Caller { user: sub, tenant, role, expires_at: exp })
    }

    pub(crate) fn verify_ticket(&self, ticket: &str, session: SessionId) -> Result<Caller, Refusal> {
        match self.verify_scoped(TICKET_AUDIENCE, ticket)? {
            (caller, granted) if granted == session => Ok(caller),
            _ => Err(Refusal::new(ErrorCode::Unauthorized, "this ticket is for another session")),
        }
    }

    pub(crate) fn verify_proxy_ticket(
        &self,
        ticket: &str,
        port: &str,
    ) -> Result<(Caller, SessionId), Refusal> {
        self.verify_scoped(&format!("{PROXY_AUDIENCE}{port}"), ticket)
    }

    fn verify_scoped(&self, audience: &str, ticket: &str) -> Result<(Caller, SessionId), Refusal> {
        let Claims { sub, tenant, role, scope, .. } = self.verify(audience, "ticket", ticket)?;
        let scope =
            scope.ok_or_else(|| Refusal::new(ErrorCode::Unauthorized, "this ticket names no session"))?;
        Ok((Caller { user: sub, tenant, role, expires_at: scope.until }, scope.session))
    }

    fn sign(
        &self,
        audience: &str,
        caller: &Caller,
        exp: Timestamp,
        scope: Option<Scope>,
    ) -> Result<String, Refusal> {
        let Caller { user, tenant, role, .. } = caller.clone();
        let claims = Claims { aud: audience.into(), sub: user, tenant, role, exp, scope };
        jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &self.signing)
            .map_err(|error| Refusal::new(ErrorCode::Internal, format!("signing failed: {error}")))
    }

    fn verify(&self, audience: &str, what: &str, jwt: &str) -> Result<Claims, Refusal> {
        match jsonwebtoken::decode::<Claims>(jwt, &self.verifying, &self.validation).map(|data| data.claims) {
            Ok(claims) if claims.aud == audience && claims.exp > Utc::now() => Ok(claims),
            Ok(claims) if claims.aud == audience => {
                Err(Refusal::new(ErrorCode::TokenExpired, format!("this {what} expired at {}", claims.exp)))
            }
            _ => Err(Refusal::new(ErrorCode::Unauthorized, format!("this is not a valid {what} here"))),
        }
    }
}
