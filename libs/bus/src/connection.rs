//! A connection that waits for its server, and calls that do not.

use std::{fmt::Display, path::PathBuf, sync::Arc, time::Duration};

use async_nats::{ConnectOptions, Event, RequestErrorKind, ServerAddr, connection::State, jetstream};
use backon::{BackoffBuilder, ExponentialBuilder};
use holdfast_protocol::messages::CALL_PREFIX;
use holdfast_store::Store;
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

pub(crate) enum Login {
    Password(String, String),
    Token(String),
}

impl Options {
    pub(crate) fn login(&self) -> Result<Option<Login>, Error> {
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let urls = self.parsed_urls()?;
        Ok(match urls.first().map(|url| (url.username(), url.password())) {
            Some((user, Some(password))) => Some(Login::Password(decode(user), decode(password))),
            Some((token, None)) if !token.is_empty() => Some(Login::Token(decode(token))),
            _ => None,
        })
    }

    fn parsed_urls(&self) -> Result<Vec<Url>, Error> {
        self.urls.split(',').map(|url| url.trim().parse().map_err(bad_settings)).collect()
    }
}

#[derive(Clone)]
pub struct Bus {
    pub(crate) client: async_nats::Client,
    pub(crate) jetstream: jetstream::Context,
    pub(crate) options: Arc<Options>,
    /// Has the lock under which streams are made.
    pub(crate) store: Store,
    disconnects: watch::Sender<()>,
}

impl Bus {
    /// Returns at once, and connects and reconnects in the background for ever.
    pub async fn connect(options: Options, store: Store) -> Result<Self, Error> {
        let servers = options.parsed_urls()?.into_iter().map(|mut url| {
            // The client library logs the addresses that it tries.
            let _ = (url.set_username(""), url.set_password(None));
            ServerAddr::from_url(url).map_err(bad_settings)
        });
        let servers = servers.collect::<Result<_, _>>()?;
        let base = ConnectOptions::new().retry_on_initial_connect().reconnect_delay_callback(reconnect_delay);
        let last_logged = parking_lot::Mutex::new(String::new());
        let log = move |event: &Event| log_once(event, &mut last_logged.lock());
        Self::dial(options, store, base, servers, log).await.map_err(|error| match error {
            Error::Unavailable(cause) => Error::Settings(cause),
            other => other,
        })
    }

    /// Another connection, which stays lost once it is lost.
    ///
    /// The client library keeps what it could not send, and sends it after a reconnect. On this connection nothing
    /// that was meant for one run of the server can reach the next.
    pub(crate) async fn connect_once(&self, purpose: &str) -> Result<Self, Error> {
        let pool = self.bounded(self.client.server_pool()).await?;
        let servers = Vec::from_iter(pool.into_iter().map(|server| server.addr));
        let scheme = servers.first().map_or("nats", ServerAddr::scheme);
        // The library cannot be told not to reconnect, so it gets a port that no server can have.
        let nowhere: ServerAddr = format!("{scheme}://127.0.0.1:0").parse().map_err(bad_settings)?;
        let base = ConnectOptions::new()
            .ignore_discovered_servers()
            .connection_timeout(TIMEOUT)
            .max_reconnects(servers.len())
            .reconnect_delay_callback(|_| Duration::ZERO);
        let options =
            Options { name: format!("{} ({purpose})", self.options.name), ..(*self.options).clone() };
        // The lasting connection logs the server's coming and going.
        let log = |event: &Event| {
            if matches!(event, Event::ServerError(_) | Event::SlowConsumer(_)) {
                tracing::warn!("NATS: {event}");
            }
        };
        let bus = Self::dial(options, self.store.clone(), base, servers, log).await?;
        bus.bounded(bus.client.set_server_pool(nowhere)).await?;
        Ok(bus)
    }

    async fn dial(
        options: Options,
        store: Store,
        base: ConnectOptions,
        servers: Vec<ServerAddr>,
        log: impl Fn(&Event) + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let disconnects = watch::Sender::new(());
        let notify = disconnects.clone();
        let client = secure(base, &options)
            .await?
            .name(&options.name)
            .custom_inbox_prefix(&options.inbox_prefix)
            .ping_interval(Duration::from_secs(5))
            .request_timeout(Some(TIMEOUT))
            .event_callback(move |event| {
                if matches!(event, Event::Disconnected) {
                    notify.send_replace(());
                }
                log(&event);
                std::future::ready(())
            })
            .connect(servers)
            .await
            .map_err(Error::unavailable)?;
        let jetstream = jetstream::new(client.clone());
        Ok(Self { client, jetstream, options: options.into(), store, disconnects })
    }

    /// A round trip that needs nothing of JetStream. No service's user has the permission for it.
    pub async fn ping(&self) -> Result<(), Error> {
        // Nobody listens there, and the server says so.
        match self
            .within(TIMEOUT, self.client.request(format!("{CALL_PREFIX}.nobody"), Default::default()))
            .await?
        {
            Err(error) if error.kind() != RequestErrorKind::NoResponders => Err(Error::unavailable(error)),
            _ => Ok(()),
        }
    }

    /// As the server said when this connection was made.
    pub fn has_jetstream(&self) -> bool {
        self.client.server_info().jetstream
    }

    /// What the connected server lacks that a current one has. Holdfast works without it.
    pub fn lacks(&self) -> Option<String> {
        (!self.client.is_server_compatible(2, 10, 0)).then(|| {
            format!(
                "nats-server {} has no sync_interval, so a power cut can lose a minute of acknowledged events. \
                 With it every gateway also has to read every event",
                self.client.server_info().version
            )
        })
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
        // The largest event has to fit.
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

/// From 25 ms to 500 ms, and up to twice that at random. It grows slowly, since most outages are a quick restart.
pub(crate) fn reconnect_delay(attempt: usize) -> Duration {
    let backoff = ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(25))
        .with_max_delay(Duration::from_millis(500))
        .with_factor(1.15)
        .with_jitter()
        .with_max_times(32);
    backoff.build().take(attempt).last().unwrap_or_default()
}

async fn secure(mut connect: ConnectOptions, options: &Options) -> Result<ConnectOptions, Error> {
    connect = match options.login()? {
        Some(Login::Password(user, password)) => connect.user_and_password(user, password),
        Some(Login::Token(token)) => connect.token(token),
        None => connect,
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

pub(crate) fn bad_settings(cause: impl Display) -> Error {
    Error::Settings(cause.to_string())
}
