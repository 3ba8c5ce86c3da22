//! `stack.json`: how other programs find a running `holdfast up`.

use std::{collections::BTreeMap, path::Path};

use anyhow::Context;
use serde::{Deserialize, Serialize};

pub const FILE: &str = "stack.json";
pub const DEFAULT_DIR: &str = ".holdfast";

#[derive(Clone, Serialize, Deserialize)]
pub struct Stack {
    pub url: String,
    pub gateways: Vec<String>,
    pub admin_token: String,
    /// The ids of the processes that run now. Gateways are in the order of `gateways`.
    pub processes: BTreeMap<String, Vec<u32>>,
    /// The URLs of `nats`, `redis` and `postgres`, with their credentials.
    pub servers: BTreeMap<String, String>,
    /// Where each of the other services answers `/healthz` and `/readyz`.
    pub workers: BTreeMap<String, String>,
}

impl Stack {
    pub fn read(dir: &Path) -> anyhow::Result<Self> {
        let path = dir.join(FILE);
        let read = || anyhow::Ok(serde_json::from_slice(&std::fs::read(&path)?)?);
        read().with_context(|| format!("cannot read {}", path.display()))
    }
}
