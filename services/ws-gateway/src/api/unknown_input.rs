//! Refuses the query parameters and the bodies that the route table does not give a route.
//!
//! It stands before every handler, so a handler that reads neither cannot ignore them. The fields of a body that
//! the route does take are checked as that is parsed.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    body::Body,
    extract::{FromRequestParts, Request, State},
    http::request::Parts,
    middleware::Next,
    response::Response,
};
use holdfast_protocol::{ErrorCode, routes::Route};
use serde::de::IgnoredAny;

use super::{
    extract::parse_body,
    sandboxes::{SANDBOX_TOKEN_PREFIX, SandboxAccess},
    tasks::TaskAccess,
    webhooks::WebhookAccess,
};
use crate::{
    Gateway,
    auth::Caller,
    failure::{Result, invalid},
    request::{bearer_text, read_body},
    sessions::Access,
    tenants::TenantAccess,
};

/// Small, because this body is read before the caller is known.
const MAX_UNWANTED_BODY_BYTES: usize = 4096;

pub struct Accepted {
    gateway: Arc<Gateway>,
    route: Route,
    parameters: Vec<String>,
}

pub async fn refuse(State(accepted): State<Arc<Accepted>>, request: Request, next: Next) -> Result<Response> {
    let (mut parts, body) = request.into_parts();
    match accepted.check(&parts, body).await {
        Ok(body) => Ok(next.run(Request::from_parts(parts, body)).await),
        Err(failure) => accepted.check_caller(&mut parts).await.and(Err(failure)),
    }
}

impl Accepted {
    pub fn by(route: Route, gateway: &Arc<Gateway>) -> Arc<Self> {
        Arc::new(Self { gateway: gateway.clone(), route, parameters: route.query_parameters() })
    }

    async fn check(&self, parts: &Parts, body: Body) -> Result<Body> {
        let is_known = |name: &String| {
            self.parameters.contains(name)
                || self.route.query_prefix.is_some_and(|prefix| name.starts_with(prefix))
        };
        if let Some(unknown) = parameters_of(parts).find(|name| !is_known(name)) {
            let known = match self.parameters.join("`, `") {
                names if names.is_empty() => "none".into(),
                names => format!("`{names}`"),
            };
            return Err(invalid(format!(
                "unknown query parameter `{unknown:.64}`; this route takes {known}"
            )));
        }
        if self.route.body.is_some() || self.route.takes_file {
            return Ok(body);
        }
        check_says_nothing(body).await.map(|()| Body::empty())
    }

    /// A stranger gets the same refusal whatever else is wrong with the request.
    async fn check_caller(&self, parts: &mut Parts) -> Result<()> {
        let (gateway, path) = (&self.gateway, self.route.path);
        if parameters_of(parts).any(|name| name == "ticket" && self.parameters.contains(&name)) {
            Ok(())
        } else if path.contains("{task}") {
            TaskAccess::from_request_parts(parts, gateway).await.map(drop)
        } else if path.contains("{tenant}") {
            TenantAccess::from_request_parts(parts, gateway).await.map(drop)
        } else if path.contains("{webhook}") {
            WebhookAccess::from_request_parts(parts, gateway).await.map(drop)
        } else if !path.contains("{session}") {
            Caller::from_request_parts(parts, gateway).await.map(drop)
        } else if bearer_text(&parts.headers)?.starts_with(SANDBOX_TOKEN_PREFIX) {
            SandboxAccess::from_request_parts(parts, gateway).await.map(drop)
        } else {
            Access::from_request_parts(parts, gateway).await.map(drop)
        }
    }
}

fn parameters_of(parts: &Parts) -> impl Iterator<Item = String> {
    let query = parts.uri.query().unwrap_or_default();
    url::form_urlencoded::parse(query.as_bytes()).map(|(name, _)| name.into_owned())
}

/// Many HTTP libraries send `{}` or `null` with a POST that has nothing to say.
async fn check_says_nothing(body: Body) -> Result<()> {
    let bytes = read_body(body, MAX_UNWANTED_BODY_BYTES).await.map_err(|failure| match failure.0.code {
        ErrorCode::TooLarge => invalid("this route takes no body"),
        _ => failure,
    })?;
    if matches!(bytes.trim_ascii(), b"" | b"null") {
        return Ok(());
    }
    let fields: BTreeMap<String, IgnoredAny> = parse_body(&bytes)?;
    fields.keys().next().map_or(Ok(()), |field| {
        Err(invalid(format!("unknown field `{field:.64}`; this route takes no body")))
    })
}
