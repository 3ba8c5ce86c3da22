//! `[sandboxes.tls]`, and the client that it describes: the one with which every service reaches a cloud.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::OnceLock,
    time::Duration,
};

use axum::{
    body::{Body, HttpBody},
    http::{Request, Response},
};
use holdfast_http::root_cause;
use reqwest::{
    Certificate, Client,
    dns::{Addrs, Name, Resolve, Resolving},
};
use serde::Deserialize;

use crate::Error;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tls {
    pub(crate) ca_file: Option<PathBuf>,
    /// Made on first use, since loading the system's roots is slow.
    #[serde(skip)]
    client: OnceLock<Client>,
}

impl Tls {
    /// The PEM text to trust in place of the system's roots.
    pub fn authorities(&self) -> Result<Option<Vec<u8>>, Error> {
        self.ca_file.as_ref().map(std::fs::read).transpose().map_err(bad_ca_file)
    }

    pub fn client(&self) -> Result<&Client, Error> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        let mut builder = holdfast_http::unpooled().connect_timeout(CONNECT_TIMEOUT).dns_resolver(Resolver);
        if let Some(pem) = self.authorities()? {
            let roots = Certificate::from_pem_bundle(&pem).ok().filter(|roots| !roots.is_empty());
            builder = builder.tls_certs_only(roots.ok_or_else(|| bad_ca_file("it has no PEM certificate"))?);
        }
        let client = builder.build().map_err(|error| bad_ca_file(root_cause(error)))?;
        Ok(self.client.get_or_init(|| client))
    }

    /// Sends a request whose URI is absolute, and streams both bodies. The answer can be upgraded.
    pub async fn send(&self, request: Request<Body>) -> anyhow::Result<Response<Body>> {
        let (head, body) = request.into_parts();
        let mut request = self.client()?.request(head.method, head.uri.to_string()).headers(head.headers);
        if !body.is_end_stream() {
            request = request.body(reqwest::Body::wrap_stream(body.into_data_stream()));
        }
        // Not the URL, which at Modal is all that guards a port.
        let response = request.send().await.map_err(|error| anyhow::anyhow!(root_cause(error)))?;
        Ok(Response::from(response).map(Body::new))
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        self.ca_file.as_ref().map_or(Ok(()), |_| self.client().map(drop))
    }
}

fn bad_ca_file(problem: impl ToString) -> Error {
    Error::new("sandboxes.tls.ca_file", problem)
}

/// Names under `.localhost` are loopback (RFC 6761), which not every system's resolver knows.
struct Resolver;

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found = if name.as_str().ends_with(".localhost") {
                vec![SocketAddr::from((Ipv4Addr::LOCALHOST, 0))]
            } else {
                tokio::net::lookup_host((name.as_str(), 0)).await?.collect()
            };
            Ok(Box::new(found.into_iter()) as Addrs)
        })
    }
}
