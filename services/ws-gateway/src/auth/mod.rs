//! Tokens and tickets, and who may reach which session.
//!
//! Our own are HS256 JWTs. Their audiences differ, so a ticket that leaks from a URL is no use as a token,
//! and the API never accepts a token in a URL.

mod issuer;
mod resume_key;
mod revocations;
mod tenants;
mod throttle;

use std::{convert::Infallible, time::Duration};

use aws_lc_rs::hmac;
use chrono::{SubsecRound, Utc};
use holdfast_protocol::{
    CommandId, ErrorCode, EventId, Name, PreviewId, Refusal, SessionId, Timestamp,
    api::{MAX_TOKEN_TTL, Role, Ticket, Token},
    routes::PROXY_PATH,
    sandbox::ProxyTicket,
};
use holdfast_settings::{self as settings, Settings};
use holdfast_shares::Owner;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};

use self::{issuer::Issuer, revocations::Revocations};
pub(crate) use self::{revocations::Grant, tenants::Tenants, throttle::Throttle};

const TOKEN_AUDIENCE: &str = "holdfast";
const TICKET_AUDIENCE: &str = "holdfast-link";
/// Followed by the name of a port.
const PROXY_AUDIENCE: &str = "holdfast-proxy:";
/// Each followed by an id. A link's ticket must not open a shell, nor one preview's another.
const COMMAND_AUDIENCE: &str = "holdfast-command:";
const PREVIEW_AUDIENCE: &str = "holdfast-preview:";

/// Whoever a valid token speaks for.
#[derive(Clone, Debug)]
pub struct Caller {
    pub user: Name,
    pub tenant: Name,
    pub role: Role,
    pub issued_at: Timestamp,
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
        Ok(Self { user, tenant, role, issued_at, expires_at: whole_second_after(issued_at + ttl) })
    }

    /// Whose share its requests come out of.
    pub(crate) fn owner(&self) -> Owner {
        if self.role == Role::Admin {
            Owner::OPERATOR
        } else {
            holdfast_shares::owner(self.tenant.as_str(), self.user.as_str())
        }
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
    /// Finer than `iat`, so that a token made just after a revocation is good.
    #[serde(default, with = "chrono::serde::ts_microseconds")]
    iat_us: Timestamp,
    #[serde(with = "chrono::serde::ts_seconds")]
    exp: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    scope: Option<Scope>,
}

impl Claims {
    fn into_caller(self) -> Caller {
        let Self { sub, tenant, role, iat_us, exp, scope, .. } = self;
        let expires_at = scope.map_or(exp, |scope| scope.until);
        Caller { user: sub, tenant, role, issued_at: iat_us, expires_at }
    }
}

/// What only a ticket has.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Scope {
    session: SessionId,
    /// When the token behind the ticket expires.
    #[serde(with = "chrono::serde::ts_seconds")]
    until: Timestamp,
}

pub struct Keys {
    signing: EncodingKey,
    /// The signing key first.
    verifying: Vec<DecodingKey>,
    validation: Validation,
    deriving: hmac::Key,
    /// Those of `auth.accepted_keys`.
    older_deriving: Vec<hmac::Key>,
    issuer: Option<Issuer>,
    pub(crate) revocations: Revocations,
}

impl Keys {
    pub fn new(settings: &Settings) -> Result<Self, settings::Error> {
        let auth = &settings.auth;
        let mut keys = Self::from_secret(settings::required("auth.signing_key", &auth.signing_key)?)?;
        for accepted in &auth.accepted_keys {
            let older = Self::from_secret(accepted.expose())?;
            keys.verifying.extend(older.verifying);
            keys.older_deriving.push(older.deriving);
        }
        Ok(Self { issuer: auth.issuer.clone().map(Issuer::new), ..keys })
    }

    pub fn from_secret(secret: &str) -> Result<Self, settings::Error> {
        let unusable = |error| settings::Error::new("auth.signing_key", error);
        let mut validation = Validation::new(Algorithm::HS256);
        // We check both ourselves, to tell the caller which is wrong.
        (validation.validate_exp, validation.validate_aud) = (false, false);
        Ok(Self {
            signing: EncodingKey::from_secret(secret.as_bytes()).map_err(unusable)?,
            verifying: vec![DecodingKey::from_secret(secret.as_bytes()).map_err(unusable)?],
            validation,
            deriving: hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
            older_deriving: Vec::new(),
            issuer: None,
            revocations: Revocations::default(),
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
        self.scoped(TICKET_AUDIENCE, caller, session, ttl)
    }

    pub(crate) fn proxy_ticket(
        &self,
        caller: &Caller,
        session: SessionId,
        port: &str,
        ttl: Duration,
    ) -> Result<ProxyTicket, Refusal> {
        let Ticket { ticket, expires_at } =
            self.scoped(&format!("{PROXY_AUDIENCE}{port}"), caller, session, ttl)?;
        Ok(ProxyTicket { path: format!("{PROXY_PATH}/{ticket}/{port}/"), expires_at })
    }

    pub(crate) fn command_ticket(
        &self,
        caller: &Caller,
        (session, command): (SessionId, CommandId),
        ttl: Duration,
    ) -> Result<Ticket, Refusal> {
        self.scoped(&format!("{COMMAND_AUDIENCE}{command}"), caller, session, ttl)
    }

    pub(crate) fn preview_ticket(
        &self,
        caller: &Caller,
        (session, preview): (SessionId, PreviewId),
        ttl: Duration,
    ) -> Result<Ticket, Refusal> {
        let Ticket { ticket, expires_at } =
            self.scoped(&format!("{PREVIEW_AUDIENCE}{preview}"), caller, session, ttl)?;
        Ok(Ticket { ticket: format!("{preview}.{ticket}"), expires_at })
    }

    fn scoped(
        &self,
        audience: &str,
        caller: &Caller,
        session: SessionId,
        ttl: Duration,
    ) -> Result<Ticket, Refusal> {
        let expires_at = whole_second_after(Utc::now() + ttl).min(caller.expires_at);
        let scope = Scope { session, until: caller.expires_at };
        Ok(Ticket { ticket: self.sign(audience, caller, expires_at, Some(scope))?, expires_at })
    }

    pub(crate) fn verify_token(&self, token: &str) -> Result<Caller, Refusal> {
        let caller = self.decode_token(token)?;
        self.check_current(&caller, caller.expires_at, "token").map(|()| caller)
    }

    /// Checks the signature, but neither expiry nor revocation.
    pub(crate) fn decode_token(&self, token: &str) -> Result<Caller, Refusal> {
        if let Some(issuer) = &self.issuer
            && let Ok(header) = jsonwebtoken::decode_header(token)
            && header.alg != Algorithm::HS256
        {
            return issuer.verify(&header, token)?.ok_or_else(|| invalid("token"));
        }
        Ok(self.decode(TOKEN_AUDIENCE, token).ok_or_else(|| invalid("token"))?.into_caller())
    }

    pub(crate) async fn follow_issuer(&self) -> Infallible {
        match &self.issuer {
            Some(issuer) => issuer.follow().await,
            None => std::future::pending().await,
        }
    }

    /// With its resume key, a ticket is good for as long as the token behind it.
    pub(crate) fn verify_ticket(
        &self,
        ticket: &str,
        session: SessionId,
        resume_key: Option<&str>,
    ) -> Result<Caller, Refusal> {
        let resuming = resume_key.is_some_and(|key| self.is_resume_key(ticket, key));
        match self.verify_scoped(TICKET_AUDIENCE, ticket, resuming)? {
            (caller, granted) if granted == session => Ok(caller),
            _ => Err(Refusal::new(ErrorCode::Unauthorized, "this ticket is for another session")),
        }
    }

    pub(crate) fn verify_proxy_ticket(
        &self,
        ticket: &str,
        port: &str,
    ) -> Result<(Caller, SessionId), Refusal> {
        self.verify_scoped(&format!("{PROXY_AUDIENCE}{port}"), ticket, false)
    }

    pub(crate) fn verify_command_ticket(&self, ticket: &str, command: CommandId) -> Result<Caller, Refusal> {
        Ok(self.verify_scoped(&format!("{COMMAND_AUDIENCE}{command}"), ticket, false)?.0)
    }

    pub(crate) fn verify_preview_ticket(&self, ticket: &str) -> Result<(Caller, PreviewId), Refusal> {
        let parts =
            ticket.split_once('.').and_then(|(id, signed)| Some((id.parse::<PreviewId>().ok()?, signed)));
        let (preview, signed) = parts.ok_or_else(|| invalid("ticket"))?;
        Ok((self.verify_scoped(&format!("{PREVIEW_AUDIENCE}{preview}"), signed, false)?.0, preview))
    }

    fn verify_scoped(
        &self,
        audience: &str,
        ticket: &str,
        resuming: bool,
    ) -> Result<(Caller, SessionId), Refusal> {
        let claims = self.decode(audience, ticket).ok_or_else(|| invalid("ticket"))?;
        let Scope { session, until } = claims.scope.ok_or_else(|| invalid("ticket"))?;
        let good_until = if resuming { until } else { claims.exp };
        let caller = claims.into_caller();
        self.check_current(&caller, good_until, "ticket")?;
        Ok((caller, session))
    }

    fn sign(
        &self,
        audience: &str,
        caller: &Caller,
        exp: Timestamp,
        scope: Option<Scope>,
    ) -> Result<String, Refusal> {
        let Caller { user, tenant, role, issued_at, .. } = caller.clone();
        let claims = Claims { aud: audience.into(), sub: user, tenant, role, iat_us: issued_at, exp, scope };
        jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &self.signing)
            .map_err(|error| Refusal::new(ErrorCode::Internal, format!("signing failed: {error}")))
    }

    fn decode(&self, audience: &str, jwt: &str) -> Option<Claims> {
        let decode =
            |key| jsonwebtoken::decode::<Claims>(jwt, key, &self.validation).ok().map(|data| data.claims);
        self.verifying.iter().find_map(decode).filter(|claims| claims.aud == audience)
    }

    fn check_current(&self, caller: &Caller, until: Timestamp, what: &str) -> Result<(), Refusal> {
        self.revocations.check(self.revocations.grant(caller).ending_at(until), what)
    }
}

fn invalid(what: &str) -> Refusal {
    Refusal::new(ErrorCode::Unauthorized, format!("this is not a valid {what} here"))
}
