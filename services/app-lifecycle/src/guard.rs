//! Keeps webhooks away from addresses that the operator has not allowed.
//!
//! A name is checked as it is resolved for the connection itself, so it cannot change in between.

use std::{net::IpAddr, sync::Arc};

use holdfast_machines::address::is_allowed;
use ipnet::IpNet;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

#[derive(Clone)]
pub struct Guard(pub Arc<[IpNet]>);

impl Guard {
    pub fn check(&self, address: IpAddr) -> Result<(), String> {
        if is_allowed(address, &self.0) { Ok(()) } else { Err(refusal()) }
    }
}

/// It does not name the address: the app's users read it.
fn refusal() -> String {
    "the app's address is not public, and is not in apps.allowed_networks".into()
}

impl Resolve for Guard {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = self.clone();
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let allowed = Vec::from_iter(found.filter(|address| guard.check(address.ip()).is_ok()));
            if allowed.is_empty() {
                Err(refusal().into())
            } else {
                Ok(Box::new(allowed.into_iter()) as Addrs)
            }
        })
    }
}
