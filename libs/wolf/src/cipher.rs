//! Encrypts a lobby's recipe for its row.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    hkdf::{HKDF_SHA256, Salt},
};
use holdfast_protocol::{
    SessionId, to_json,
    wolf::{Fault, FaultCode},
};
use holdfast_settings::{self as settings, Settings, required};

use crate::Recipe;

pub struct RecipeCipher {
    key: LessSafeKey,
    /// Open what was sealed before `lobbies.pin_key` was set, or the signing key was changed.
    earlier: Vec<LessSafeKey>,
}

impl RecipeCipher {
    pub fn new(settings: &Settings) -> Result<Self, settings::Error> {
        let (own, signing) = (&settings.lobbies.pin_key, &settings.auth.signing_key);
        let secret = required("lobbies.pin_key", if own.is_some() { own } else { signing })?;
        Self::from_secrets(secret, signing.iter().chain(&settings.auth.accepted_keys).map(|key| key.expose()))
    }

    fn from_secrets<'a>(
        secret: &str,
        earlier: impl IntoIterator<Item = &'a str>,
    ) -> Result<Self, settings::Error> {
        let derive = |secret: &str| {
            let material = Salt::new(HKDF_SHA256, b"holdfast").extract(secret.as_bytes());
            let key = material.expand(&[b"lobby recipe"], &AES_256_GCM).map(UnboundKey::from);
            key.map(LessSafeKey::new).map_err(|error| settings::Error::new("lobbies.pin_key", error))
        };
        Ok(Self { key: derive(secret)?, earlier: earlier.into_iter().map(derive).collect::<Result<_, _>>()? })
    }

    /// The result opens only for the same session, so it cannot be copied to another's row.
    pub fn seal(&self, session: SessionId, recipe: &Recipe) -> Result<Vec<u8>, Fault> {
        let (nonce, mut sealed) = (rand::random::<[u8; NONCE_LEN]>(), to_json(recipe).into_bytes());
        self.key
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(session.as_bytes()),
                &mut sealed,
            )
            .map_err(|_| Fault::new(FaultCode::WrongKey, "the lobby's PIN could not be encrypted"))?;
        Ok([&nonce[..], &sealed].concat())
    }

    pub fn open(&self, session: SessionId, sealed: &[u8]) -> Result<Recipe, Fault> {
        let open_with = |key: &LessSafeKey| {
            let (nonce, rest) = sealed.split_first_chunk()?;
            let (nonce, mut rest) = (Nonce::assume_unique_for_key(*nonce), rest.to_vec());
            serde_json::from_slice(key.open_in_place(nonce, Aad::from(session.as_bytes()), &mut rest).ok()?)
                .ok()
        };
        let wrong = "the lobby's PIN was stored under another lobbies.pin_key or auth.signing_key";
        [&self.key]
            .into_iter()
            .chain(&self.earlier)
            .find_map(open_with)
            .ok_or_else(|| Fault::new(FaultCode::WrongKey, wrong))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recipe_opens_only_whole_with_its_key_and_for_its_session() {
        let (session, other) = (SessionId::from_u128(1), SessionId::from_u128(2));
        let recipe = Recipe::new(session, "desk", &Default::default(), "40714071".to_owned().try_into().ok());
        let cipher = |key, earlier: Option<&'static str>| RecipeCipher::from_secrets(key, earlier).unwrap();
        let sealed = cipher("old", None).seal(session, &recipe).unwrap();
        assert!(!String::from_utf8_lossy(&sealed).contains("4071"));
        assert_ne!(sealed, cipher("old", None).seal(session, &recipe).unwrap());
        assert_eq!(cipher("new", Some("old")).open(session, &sealed).unwrap().request(), recipe.request());

        for (key, session, sealed) in [
            ("new", session, &sealed[..]),
            ("old", other, &sealed),
            ("old", session, &sealed[1..]),
            ("old", session, &[]),
        ] {
            assert_eq!(cipher(key, None).open(session, sealed).err().unwrap().code, FaultCode::WrongKey);
        }
    }
}
