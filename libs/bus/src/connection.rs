//! A connection that waits for its server, and calls that do not.

use std::{fmt::Display, path::PathBuf, time::Duration};

use async_nats::{ConnectOptions, Event, ServerAddr, connection::State, jetstream};
use percent_encoding::percent_decode_str;
use tokio::sync::watch;
use url::Url;

use crate::Error;

/// The bound on each request to the server.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(3);
/// The pause before a standing subscription or consumer is set up again.
pub(crate) const RETRY: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Options {
    /// Shown in the server's monitoring.
    pub name: String,
    /// Replies come below it, so that NATS can keep each service from reading another's.
    pub inbox_prefix: String,
    /// One URL, or several with commas between. Credentials are taken from the first.
    pub urls: String,
    pub ca_file: Option<PathBuf>,
    pub client_certificate: Option<(PathBuf, PathBuf)>,
    pub credentials_file: Option<PathBuf>,
    pub replicas: usize,
}

#[derive(Clone)]
pub struct Bus {
    pub(crate) client: async_nats::Client,
    pub(crate) jetstream: jetstream::Context,
    pub(crate) options: std::sync::Arc<Options>,
    disconnects: watch::Sender<()>,
}

impl Bus {
    /// Returns at once, and connects and reconnects in the background for ever.
    pub async fn connect(options: Options) -> Result<Self, Error> {
        Self::connect_with(options, ConnectOptions::new()).await
    }

    pub(crate) async fn connect_with(options: Options, base: ConnectOptions) -> Result<Self, Error> {
        let urls: Result<Vec<Url>, _> = options.urls.split(',').map(|url| url.trim().parse()).collect();
        let mut urls = urls.map_err(bad_settings)?;
        let connect = secure(base, &options, urls.first()).await?;
        for url in &mut urls {
            // The client library logs the addresses that it tries.
            let _ = (url.set_username(""), url.set_password(None));
        }
        let servers: Result<Vec<_>, _> = urls.into_iter().map(ServerAddr::from_url).collect();

        let disconnects = watch::Sender::new(());
        let notify = disconnects.clone();
        let last_trouble = parking_lot::Mutex::new(String::new());
        let client = connect
            .name(&options.name)
            .custom_inbox_prefix(&options.inbox_prefix)
            .retry_on_initial_connect()
            .ping_interval(Duration::from_secs(5))
            .request_timeout(Some(TIMEOUT))
            .reconnect_delay_callback(|attempt| {
                let ceiling_ms = (attempt as u64).saturating_mul(50).min(1000);
                Duration::from_millis(rand::random_range(ceiling_ms / 2..=ceiling_ms))
            })
            .event_callback(move |event| {
                if matches!(event, Event::Disconnected) {
                    notify.send_replace(());
                }
                log_once(&event, &mut last_trouble.lock());
                std::future::ready(())
            })
            .connect(servers.map_err(bad_settings)?)
            .await
            .map_err(bad_settings)?;
        let jetstream = jetstream::new(client.clone());
        Ok(Self { client, jetstream, options: options.into(), disconnects })
    }

    /// Fails unless the server is connected, and recent enough for what Holdfast will ask of it.
    pub fn check(&self) -> Result<(), Error> {
        self.check_connected()?;
        // Older servers erase clustered streams in a crash.
        let (major, minor, patch) = if self.options.replicas > 1 { (2, 10, 23) } else { (2, 9, 10) };
        if !self.client.is_server_compatible(major, minor, patch) {
            let version = self.client.server_info().version;
            return Err(bad_settings(format!(
                "the server is {version}; {major}.{minor}.{patch} is the oldest that works"
            )));
        }
        // An event that can never be stored would hold up the outbox for all.
        if self.client.max_payload() < 1 << 20 {
            return Err(bad_settings("the server's max_payload must be at least 1 MiB"));
        }
        Ok(())
    }

    pub(crate) fn check_connected(&self) -> Result<(), Error> {
        match self.client.connection_state() {
            State::Connected => Ok(()),
            State::Pending | State::Disconnected => Err(Error::unavailable("not connected")),
        }
    }

    /// Changes whenever the connection is lost.
    pub(crate) fn disconnects(&self) -> watch::Receiver<()> {
        self.disconnects.subscribe()
    }

    /// Bounds a request, and gives it up when the connection drops: its reply went with it.
    pub(crate) async fn bounded<T, E: Display>(
        &self,
        request: impl IntoFuture<Output = Result<T, E>>,
    ) -> Result<T, Error> {
        self.within(TIMEOUT, request).await?.map_err(Error::unavailable)
    }

    pub(crate) async fn within<T>(
        &self,
        limit: Duration,
        work: impl IntoFuture<Output = T>,
    ) -> Result<T, Error> {
        let mut disconnects = self.disconnects();
        self.check_connected()?;
        tokio::select! {
            biased;
            done = tokio::time::timeout(limit, work) => done.map_err(|_| Error::unavailable("no reply in time")),
            _ = disconnects.changed() => Err(Error::unavailable("the connection was lost")),
        }
    }
}

async fn secure(
    mut connect: ConnectOptions,
    options: &Options,
    url: Option<&Url>,
) -> Result<ConnectOptions, Error> {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    connect = match url.map(|url| (url.username(), url.password())) {
        Some((user, Some(password))) => connect.user_and_password(decode(user), decode(password)),
        Some((token, None)) if !token.is_empty() => connect.token(decode(token)),
        _ => connect,
    };
    if let Some(path) = &options.ca_file {
        connect = connect.add_root_certificates(path.clone()).require_tls(true);
    }
    if let Some((certificate, key)) = &options.client_certificate {
        connect = connect.add_client_certificate(certificate.clone(), key.clone());
    }
    if let Some(path) = &options.credentials_file {
        connect = connect.credentials_file(path).await.map_err(bad_settings)?;
    }
    Ok(connect)
}

/// A server that is away fails every attempt in the same words.
fn log_once(event: &Event, last: &mut String) {
    let text = event.to_string();
    match event {
        Event::Connected => tracing::info!("connected to NATS"),
        _ if text != *last => tracing::warn!("NATS: {text}"),
        _ => {}
    }
    *last = text;
}

fn bad_settings(cause: impl Display) -> Error {
    Error::Settings(cause.to_string())
}
