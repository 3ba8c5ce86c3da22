//! The identity by which the gateway knows Holdfast from one connection to the next.

use aws_lc_rs::{
    digest::{SHA256, digest},
    signature::{Ed25519KeyPair, KeyPair},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::Deserialize;
use serde_json::{Value, json};

const PROTOCOL: u32 = 4;
/// The gateway takes only the clients and modes on its own list.
const CLIENT: &str = "gateway-client";
const MODE: &str = "backend";
/// Pairing pins the platform, so it must not vary between replicas.
const PLATFORM: &str = "linux";
const ROLE: &str = "operator";
const SCOPES: [&str; 2] = ["operator.read", "operator.write"];

pub struct Device(Ed25519KeyPair);

#[derive(Deserialize)]
pub struct Challenge {
    nonce: String,
    ts: u64,
}

impl Device {
    #[expect(clippy::expect_used, reason = "any 32 bytes are an Ed25519 seed")]
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed).expect("the seed has the right length"))
    }

    pub fn id(&self) -> String {
        hex::encode(digest(&SHA256, self.0.public_key().as_ref()))
    }

    /// The parameters of `connect`.
    pub fn answer(&self, Challenge { nonce, ts }: &Challenge, token: Option<&str>) -> Value {
        let (id, scopes, secret) = (self.id(), SCOPES.join(","), token.unwrap_or_default());
        let claim = format!("v3|{id}|{CLIENT}|{MODE}|{ROLE}|{scopes}|{ts}|{secret}|{nonce}|{PLATFORM}|");
        json!({
            "minProtocol": PROTOCOL,
            "maxProtocol": PROTOCOL,
            "client": {
                "id": CLIENT,
                "displayName": "Holdfast",
                "mode": MODE,
                "version": env!("CARGO_PKG_VERSION"),
                "platform": PLATFORM,
            },
            "role": ROLE,
            "scopes": SCOPES,
            "auth": token.map_or_else(|| json!({}), |token| json!({ "token": token })),
            "device": {
                "id": id,
                "publicKey": URL_SAFE_NO_PAD.encode(self.0.public_key()),
                "signature": URL_SAFE_NO_PAD.encode(self.0.sign(claim.as_bytes())),
                "signedAt": ts,
                "nonce": nonce,
            },
        })
    }
}
