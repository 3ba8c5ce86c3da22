//! Encrypts what is kept secret in Postgres: lobbies' PINs, and the secrets of sessions, tenants and webhooks.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    hkdf::{HKDF_SHA256, Salt},
};
use holdfast_protocol::to_json;
use holdfast_settings::{self as settings, Settings, required};
use serde::{Serialize, de::DeserializeOwned};

/// Each has a key of its own.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    LobbyRecipe,
    SessionSecret,
    TenantSecret,
    WebhookSecret,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("could not be encrypted")]
    CannotSeal,
    #[error("was stored under another lobbies.pin_key or auth.signing_key")]
    WrongKey,
}

pub struct Vault {
    key: LessSafeKey,
    /// Open what was sealed before `lobbies.pin_key` was set, or the signing key was changed.
    earlier: Vec<LessSafeKey>,
}

impl Vault {
    pub fn new(settings: &Settings, purpose: Purpose) -> Result<Self, settings::Error> {
        let (own, signing) = (&settings.lobbies.pin_key, &settings.auth.signing_key);
        let secret = required("lobbies.pin_key", if own.is_some() { own } else { signing })?;
        let earlier = signing.iter().chain(&settings.auth.accepted_keys).map(|key| key.expose());
        Self::from_secrets(purpose, secret, earlier)
    }

    fn from_secrets<'a>(
        purpose: Purpose,
        secret: &str,
        earlier: impl IntoIterator<Item = &'a str>,
    ) -> Result<Self, settings::Error> {
        let label: &[u8] = match purpose {
            Purpose::LobbyRecipe => b"lobby recipe",
            Purpose::SessionSecret => b"session secret",
            Purpose::TenantSecret => b"tenant secret",
            Purpose::WebhookSecret => b"webhook secret",
        };
        let derive = |secret: &str| {
            let material = Salt::new(HKDF_SHA256, b"holdfast").extract(secret.as_bytes());
            let key = material.expand(&[label], &AES_256_GCM).map(UnboundKey::from);
            key.map(LessSafeKey::new).map_err(|error| settings::Error::new("lobbies.pin_key", error))
        };
        Ok(Self { key: derive(secret)?, earlier: earlier.into_iter().map(derive).collect::<Result<_, _>>()? })
    }

    /// The result opens only for the same owner, so it cannot be copied to another's row.
    pub fn seal(&self, owner: impl AsRef<[u8]>, value: &impl Serialize) -> Result<Vec<u8>, Error> {
        let (nonce, mut sealed) = (rand::random::<[u8; NONCE_LEN]>(), to_json(value).into_bytes());
        self.key
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(owner.as_ref()),
                &mut sealed,
            )
            .map_err(|_| Error::CannotSeal)?;
        Ok([&nonce[..], &sealed].concat())
    }

    pub fn open<T: DeserializeOwned>(&self, owner: impl AsRef<[u8]>, sealed: &[u8]) -> Result<T, Error> {
        let open_with = |key: &LessSafeKey| {
            let (nonce, rest) = sealed.split_first_chunk()?;
            let (nonce, mut rest) = (Nonce::assume_unique_for_key(*nonce), rest.to_vec());
            serde_json::from_slice(key.open_in_place(nonce, Aad::from(owner.as_ref()), &mut rest).ok()?).ok()
        };
        [&self.key].into_iter().chain(&self.earlier).find_map(open_with).ok_or(Error::WrongKey)
    }
}

#[cfg(test)]
mod tests {
    use holdfast_protocol::SessionId;

    use super::{Purpose::*, *};

    #[test]
    fn a_value_opens_only_whole_with_its_key_and_for_its_session_and_purpose() {
        let (session, other) = (SessionId::from_u128(1), SessionId::from_u128(2));
        let vault =
            |purpose, key, earlier: Option<&'static str>| Vault::from_secrets(purpose, key, earlier).unwrap();
        let seal = || vault(LobbyRecipe, "old", None).seal(session, &"40714071").unwrap();
        let sealed = seal();
        assert!(!String::from_utf8_lossy(&sealed).contains("4071") && sealed != seal());
        assert_eq!(vault(LobbyRecipe, "new", Some("old")).open(session, &sealed), Ok("40714071".to_owned()));

        for (purpose, key, session, sealed) in [
            (LobbyRecipe, "new", session, &sealed[..]),
            (LobbyRecipe, "old", other, &sealed),
            (LobbyRecipe, "old", session, &sealed[1..]),
            (LobbyRecipe, "old", session, &[]),
            (SessionSecret, "old", session, &sealed),
        ] {
            assert_eq!(vault(purpose, key, None).open::<String>(session, sealed), Err(Error::WrongKey));
        }
    }
}
