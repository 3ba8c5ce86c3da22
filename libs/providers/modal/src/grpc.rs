//! gRPC to Modal: credentials, deadlines, rate limits, and what each status means.

use std::time::{Duration, SystemTime};

use holdfast_sandbox::{
    Error, Result, Timeouts,
    cloud::{Throttle, quote},
};
use prost::Message;
use tokio::time::{Instant, timeout};
use tonic::{
    Code, Request, Status,
    client::Grpc,
    metadata::{AsciiMetadataValue, MetadataMap},
    transport::{Certificate, Channel, ClientTlsConfig},
};
use tonic_prost::ProstCodec;

use super::{Config, wire};

const CLIENT_VERSION: &str = "1.7.1";
const KEEPALIVE: Duration = Duration::from_secs(30);

/// Why a request failed. Only the caller knows what was not found.
#[derive(Debug)]
pub enum RpcError {
    Missing(String),
    /// The name is in use.
    Taken(String),
    Other(Error),
}

impl From<RpcError> for Error {
    fn from(error: RpcError) -> Self {
        match error {
            RpcError::Missing(said) => Self::Failed(said),
            // The next try looks the name up.
            RpcError::Taken(said) => Self::Unavailable(said),
            RpcError::Other(error) => error,
        }
    }
}

pub fn if_found<T>(outcome: Result<T, RpcError>) -> Result<Option<T>> {
    match outcome {
        Err(RpcError::Missing(_)) => Ok(None),
        other => Ok(Some(other?)),
    }
}

/// One service at one address.
pub struct Service {
    name: &'static str,
    channel: Channel,
    metadata: MetadataMap,
    secrets: Vec<String>,
    limit: Duration,
    throttle: Throttle,
}

impl std::fmt::Debug for Service {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)
    }
}

/// What a request may have beside its message.
#[derive(Default)]
pub struct Extras<'a> {
    /// Modal answers a repeat with this key as it answered the first.
    pub idempotency_key: Option<&'a str>,
    /// From `AuthTokenGet`. V2 calls need it.
    pub auth_token: Option<&'a str>,
    /// Values in the message that an error must not echo.
    pub secrets: Vec<&'a str>,
}

impl Service {
    pub fn control(config: &Config) -> Result<Self> {
        let (id, secret) = (config.token_id.expose(), config.token_secret.expose());
        let metadata = [
            ("x-modal-token-id", id),
            ("x-modal-token-secret", secret),
            ("x-modal-client-type", "1"),
            ("x-modal-client-version", CLIENT_VERSION),
        ];
        let channel = channel(config.url.as_str(), config)?;
        Self::new("modal.client.ModalClient", channel, &metadata, &[id, secret], config.timeouts.control)
    }

    /// The service beside one running sandbox, which takes its filesystem snapshots.
    pub fn router(config: &Config, wire::RouterAccess { jwt, url }: &wire::RouterAccess) -> Result<Self> {
        let (name, Timeouts { transfer, .. }) =
            ("modal.task_command_router.TaskCommandRouter", config.timeouts);
        Self::new(
            name,
            channel(url, config)?,
            &[("authorization", &format!("Bearer {jwt}"))],
            &[jwt],
            transfer,
        )
    }

    fn new(
        name: &'static str,
        channel: Channel,
        pairs: &[(&'static str, &str)],
        secrets: &[&str],
        limit: Duration,
    ) -> Result<Self> {
        let mut metadata = MetadataMap::new();
        for &(key, value) in pairs {
            metadata.insert(key, ascii(key, value)?);
        }
        let secrets = secrets.iter().map(|&secret| secret.to_owned()).collect();
        Ok(Self { name, channel, metadata, secrets, limit, throttle: Throttle::default() })
    }

    pub async fn call<Q, A>(&self, method: &'static str, message: Q) -> Result<A, RpcError>
    where
        Q: Message + Clone + 'static,
        A: Message + Default + 'static,
    {
        self.call_with(method, message, Extras::default()).await
    }

    /// Repeats only a request that Modal has turned away and named a time for.
    pub async fn call_with<Q, A>(
        &self,
        method: &'static str,
        message: Q,
        extras: Extras<'_>,
    ) -> Result<A, RpcError>
    where
        Q: Message + Clone + 'static,
        A: Message + Default + 'static,
    {
        let (deadline, fresh_key) = (Instant::now() + self.limit, super::fresh_key());
        let key = ascii("a key", extras.idempotency_key.unwrap_or(&fresh_key)).map_err(RpcError::Other)?;
        loop {
            self.throttle.admit("Modal", method, deadline).await.map_err(RpcError::Other)?;
            let mut request = Request::from_parts(self.metadata.clone(), Default::default(), message.clone());
            request.set_timeout(self.limit);
            request.metadata_mut().insert("x-idempotency-key", key.clone());
            request.metadata_mut().insert("x-modal-timestamp", unix_seconds().into());
            if let Some(token) = extras.auth_token {
                let token = ascii("Modal's auth token", token).map_err(RpcError::Other)?;
                request.metadata_mut().insert("x-modal-auth-token", token);
            }
            let outcome = timeout(self.limit, self.unary(method, request)).await;
            match outcome
                .unwrap_or_else(|_| Err(Status::deadline_exceeded(format!("silent for {:?}", self.limit))))
            {
                Ok(answer) => return Ok(answer),
                Err(status) => match retry_after(&status) {
                    Some(wait) => self.throttle.hold_off(method, wait),
                    None => return Err(self.judge(method, &status, &extras.secrets)),
                },
            }
        }
    }

    /// Text from Modal, fit for an error.
    pub fn quote(&self, said: &str, more_secrets: &[&str]) -> String {
        quote(said, self.secrets.iter().map(String::as_str).chain(more_secrets.iter().copied()))
    }

    async fn unary<Q, A>(&self, method: &str, request: Request<Q>) -> Result<A, Status>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        let path = format!("/{}/{method}", self.name).parse().map_err(|_| Status::unimplemented(method))?;
        let mut grpc = Grpc::new(self.channel.clone());
        grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
        Ok(grpc.unary(request, path, ProstCodec::default()).await?.into_inner())
    }

    fn judge(&self, method: &str, status: &Status, secrets: &[&str]) -> RpcError {
        let cause = std::iter::successors(std::error::Error::source(status), |cause| cause.source()).last();
        let cause = cause.map_or_else(|| status.message().to_owned(), ToString::to_string);
        let said = format!("Modal's {method} ended in {:?}: {}", status.code(), self.quote(&cause, secrets));
        RpcError::Other(match status.code() {
            Code::NotFound => return RpcError::Missing(said),
            Code::AlreadyExists => return RpcError::Taken(said),
            Code::Unauthenticated | Code::PermissionDenied => {
                Error::Denied(format!("check sandboxes.modal.token_id and token_secret; {said}"))
            }
            Code::InvalidArgument | Code::OutOfRange => Error::Invalid(said),
            Code::FailedPrecondition | Code::Unimplemented | Code::DataLoss => Error::Failed(said),
            _ => Error::Unavailable(said),
        })
    }
}

fn channel(url: &str, config: &Config) -> Result<Channel> {
    let unusable =
        |why: &dyn std::fmt::Display| Error::Invalid(format!("no way to reach Modal at {url:?}: {why}"));
    if !url.starts_with("https://") {
        return Err(unusable(&"it is not https"));
    }
    let tls = match &config.authorities {
        Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
        None => ClientTlsConfig::new().with_native_roots(),
    };
    let endpoint = Channel::from_shared(url.to_owned()).map_err(|error| unusable(&error))?;
    let endpoint =
        endpoint.tls_config(tls).map_err(|error| unusable(&anyhow::Error::new(error).root_cause()))?;
    // Without pings, every later request would wait on a connection that has silently died.
    Ok(endpoint.connect_timeout(config.timeouts.control).http2_keep_alive_interval(KEEPALIVE).connect_lazy())
}

fn ascii(what: &str, value: &str) -> Result<AsciiMetadataValue> {
    let mut value = AsciiMetadataValue::try_from(value)
        .map_err(|_| Error::Invalid(format!("{what} has a line break or another control character")))?;
    value.set_sensitive(true);
    Ok(value)
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// Modal's counterpart of `Retry-After`.
fn retry_after(status: &Status) -> Option<Duration> {
    let details = wire::RpcStatus::decode(status.details()).ok()?.details;
    let policy = details.iter().find(|detail| detail.type_url.ends_with("/modal.client.RPCRetryPolicy"))?;
    Duration::try_from_secs_f32(wire::RpcRetryPolicy::decode(&*policy.value).ok()?.retry_after_secs).ok()
}
