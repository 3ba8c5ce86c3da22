//! Keeps webhooks away from addresses that the operator has not allowed.
//!
//! A name is checked as it is resolved for the connection itself, so it cannot change in between.

use std::sync::Arc;

use holdfast_machines::address::{in_url, is_allowed};
use ipnet::IpNet;
use reqwest::{
    Url,
    dns::{Addrs, Name, Resolve, Resolving},
};

/// Give it to a client as its resolver, and put each URL to [`Guard::check`].
#[derive(Clone)]
pub struct Guard {
    allowed: Arc<[IpNet]>,
    /// It does not name the address, since users read it.
    refusal: &'static str,
}

impl Guard {
    pub fn new(allowed: &[IpNet], refusal: &'static str) -> Self {
        Self { allowed: allowed.into(), refusal }
    }

    /// An address in the URL is never put to the resolver.
    pub fn check(&self, url: &Url) -> Result<(), String> {
        if in_url(url).is_none_or(|address| is_allowed(address, &self.allowed)) {
            Ok(())
        } else {
            Err(self.refusal.into())
        }
    }
}

impl Resolve for Guard {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = self.clone();
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let allowed = Vec::from_iter(found.filter(|address| is_allowed(address.ip(), &guard.allowed)));
            if allowed.is_empty() {
                Err(guard.refusal.into())
            } else {
                Ok(Box::new(allowed.into_iter()) as Addrs)
            }
        })
    }
}
