//! Tokens from an outside issuer, checked against the keys that it publishes. They always have the role `user`.

use std::{
    collections::HashMap,
    convert::Infallible,
    time::{Duration, Instant},
};

use anyhow::Context;
use holdfast_protocol::{ErrorCode, Name, Refusal, Timestamp, api::Role};
use holdfast_service::reconcile::{Pass, every_or_when};
use holdfast_settings as settings;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Header, Validation, jwk::Jwk};
use parking_lot::RwLock;
use serde_json::{Value, value::RawValue};
use tokio::sync::Notify;

use super::Caller;

const REFRESH_EVERY: Duration = Duration::from_mins(5);
/// Anyone can send a token with an unknown key id, and must not be able to flood the issuer so.
const REFRESH_AT_MOST_EVERY: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 1 << 20;

/// Left unparsed, so that a claim that we do not read, such as a name cut inside an emoji, cannot fail the token.
type Claims = HashMap<String, Box<RawValue>>;

pub struct Issuer {
    settings: settings::Issuer,
    /// By key id. They stay in use while the issuer cannot be reached.
    keys: RwLock<(HashMap<String, DecodingKey>, Option<Instant>)>,
    wanted: Notify,
}

impl Issuer {
    pub fn new(settings: settings::Issuer) -> Self {
        Self { settings, keys: RwLock::default(), wanted: Notify::new() }
    }

    /// `None` if it is not one of this issuer's.
    pub fn verify(&self, header: &Header, token: &str) -> Result<Option<Caller>, Refusal> {
        let (keys, fetched_at) = &*self.keys.read();
        let Some(key) = keys.get(header.kid.as_deref().unwrap_or_default()) else {
            if fetched_at.is_some_and(|at| at.elapsed() < 2 * REFRESH_AT_MOST_EVERY) {
                return Ok(None);
            }
            self.wanted.notify_one();
            return Err(Refusal::new(
                ErrorCode::Unavailable,
                "the issuer's keys are being fetched; try again",
            ));
        };
        let mut validation = Validation::new_for_family(key.family());
        validation.set_issuer(&[&self.settings.name]);
        validation.set_audience(&[&self.settings.audience]);
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        // The caller checks expiry, to say so in its own words.
        (validation.validate_exp, validation.validate_nbf) = (false, true);
        let claims = jsonwebtoken::decode::<Claims>(token, key, &validation).ok();
        Ok(claims.and_then(|data| self.caller(&data.claims)))
    }

    fn caller(&self, claims: &Claims) -> Option<Caller> {
        let read = |claim: &str| serde_json::from_str::<Value>(claims.get(claim)?.get()).ok();
        let name = |claim: &str| read(claim)?.as_str()?.parse::<Name>().ok();
        let time = |claim: &str| Timestamp::from_timestamp(read(claim)?.as_f64()? as i64, 0);
        Some(Caller {
            user: name(&self.settings.user_claim)?,
            tenant: self.settings.tenant_claim.as_deref().map_or(Some(Name::default_tenant()), name)?,
            role: Role::User,
            issued_at: time("iat").unwrap_or_default(),
            expires_at: time("exp")?,
        })
    }

    pub async fn follow(&self) -> Infallible {
        let refresh = || async {
            let fetched = self.fetch().await.map(|keys| *self.keys.write() = (keys, Some(Instant::now())));
            tokio::time::sleep(REFRESH_AT_MOST_EVERY).await;
            fetched.map(|()| Pass::Done)
        };
        every_or_when("fetching the issuer's keys", REFRESH_EVERY, &self.wanted, refresh).await
    }

    async fn fetch(&self) -> anyhow::Result<HashMap<String, DecodingKey>> {
        let http = holdfast_http::proxied().timeout(FETCH_TIMEOUT).build()?;
        let response = http.get(self.settings.jwks_url.clone()).send().await?.error_for_status()?;
        let set: Value = serde_json::from_slice(&holdfast_http::read_body(response, MAX_BYTES).await?)?;
        // One key of a kind that we do not know must not spoil the others.
        let usable = |jwk: &Value| {
            let jwk: Jwk = serde_json::from_value(jwk.clone()).ok()?;
            let key = DecodingKey::from_jwk(&jwk).ok().filter(|key| key.family() != AlgorithmFamily::Hmac)?;
            Some((jwk.common.key_id.unwrap_or_default(), key))
        };
        Ok(set["keys"].as_array().context("the answer has no `keys`")?.iter().filter_map(usable).collect())
    }
}
