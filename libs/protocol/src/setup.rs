//! What a template lets its users do, and what a session brings to its sandbox.

use std::{collections::BTreeMap, fmt};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Name, named_enum};

/// Begins a query parameter that filters sessions by their metadata.
pub const METADATA_PREFIX: &str = "metadata.";
/// The secret that a repository is cloned with if it names none.
const DEFAULT_GIT_SECRET: &str = "GIT_TOKEN";

named_enum! {
    /// What a template's `allow` can name.
    Permission {
        /// Commands and terminals, and with them all that `ports` allows.
        Commands = "commands",
        Files = "files",
        /// A session's own `env` and `secrets`.
        Env = "env",
        Repo = "repo",
        /// Previews of ports that the template does not name.
        Ports = "ports",
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TemplateInfo {
    pub name: String,
    pub agent: Option<String>,
    pub allow: Vec<Permission>,
    pub provider: String,
    pub ports: BTreeMap<String, u16>,
    /// `none`, `public`, or a list of destinations. Absent if its network has no limit.
    pub network: Option<Vec<String>>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TemplateList {
    pub templates: Vec<TemplateInfo>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Repo {
    pub url: String,
    /// A branch, a tag, a commit, or a whole name such as `refs/pull/1/head`.
    #[serde(rename = "ref", skip_serializing_if = "Option::is_none")]
    pub reference: Option<String>,
    /// The name of the secret that is its password or token. By default `GIT_TOKEN`, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    /// By default `x-access-token`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub username: Option<Name>,
}

impl Repo {
    pub fn secret_name(&self) -> &str {
        self.secret.as_deref().unwrap_or(DEFAULT_GIT_SECRET)
    }
}

/// It is never shown, not even in the error about one that is not text.
#[derive(Clone, Default, PartialEq, Serialize, JsonSchema)]
#[serde(transparent)]
pub struct SecretValue(pub String);

impl fmt::Debug for SecretValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl<'de> Deserialize<'de> for SecretValue {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match serde_json::Value::deserialize(from)? {
            serde_json::Value::String(text) => Ok(Self(text)),
            _ => Err(serde::de::Error::custom("a secret must be a string")),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSecret {
    pub value: SecretValue,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewMetadata {
    /// It replaces all that the session had.
    pub metadata: BTreeMap<String, String>,
}
