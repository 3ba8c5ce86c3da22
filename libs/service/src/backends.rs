//! A service's handles on NATS, Redis and Postgres.

use std::{convert::Infallible, sync::Arc};

use holdfast_bus::{Bus, LogOptions, Logs};
use holdfast_fencing::Fencing;
use holdfast_protocol::{EventId, messages::INBOX_PREFIX};
use holdfast_settings::{Error, Settings, required};
use holdfast_store::{Store, Tx};
use holdfast_telemetry::trace;
use tokio::sync::SetOnce;
use tokio_util::sync::CancellationToken;

use crate::{
    outbox,
    reconcile::{Pass, every, until_it_works},
    shutdown,
};

#[derive(Clone)]
pub struct Backends {
    pub settings: Arc<Settings>,
    pub store: Store,
    pub bus: Bus,
    pub logs: Logs,
    pub fencing: Fencing,
    /// Cancelled by SIGTERM or SIGINT.
    pub stopping: CancellationToken,
    reached: Arc<SetOnce<()>>,
    pub(crate) serving: Arc<SetOnce<()>>,
}

impl Backends {
    /// Checks the settings, and returns without waiting for any server.
    pub async fn new(service: &str, settings: Settings) -> anyhow::Result<Self> {
        let Settings { nats, redis, postgres, log, .. } = &settings;
        let name = format!("holdfast {service}");

        let store =
            Store::new(required("postgres.url", &postgres.url)?, &name, postgres.max_connections.get())
                .map_err(|error| Error::new("postgres.url", error))?;

        let redis_ca = redis.ca_file.as_ref().map(std::fs::read).transpose();
        let redis_ca = redis_ca.map_err(|error| Error::new("redis.ca_file", error))?;
        let fencing = Fencing::new(required("redis.url", &redis.url)?, redis_ca, redis.lease)
            .map_err(|error| Error::new("redis.url", error))?;

        let options = holdfast_bus::Options {
            name,
            inbox_prefix: format!("{INBOX_PREFIX}.{service}"),
            urls: required("nats.url", &nats.url)?.to_owned(),
            ca_file: nats.ca_file.clone(),
            client_certificate: nats.cert_file.clone().zip(nats.key_file.clone()),
            credentials_file: nats.credentials_file.clone(),
            replicas: nats.replicas.get().into(),
        };
        let bus =
            Bus::connect(options, store.clone()).await.map_err(|error| Error::new("nats.url", error))?;
        let logs =
            Logs::new(bus.clone(), LogOptions { max_bytes: log.max_size, dedupe_window: log.dedupe_window });

        let stopping = shutdown::on_signal()?;
        let (reached, serving) = Default::default();
        Ok(Self { settings: Arc::new(settings), store, bus, logs, fencing, stopping, reached, serving })
    }

    /// Waits until all three servers have answered, the schema is current and the log exists.
    pub async fn reached(&self) {
        self.reached.wait().await;
    }

    /// A transaction whose events continue the current trace.
    pub async fn begin(&self) -> holdfast_store::Result<Tx> {
        self.store.begin(trace::current()).await
    }

    /// What every service does besides its own work: it keeps the log open, relays the outbox, and lists itself
    /// among the replicas.
    pub(crate) async fn run_common_tasks(&self, service: &str) -> Infallible {
        until_it_works("start", || self.reach_servers()).await;
        tokio::select! {
            never = self.logs.keep_open() => never,
            never = self.once_the_log_is_open(service) => never,
        }
    }

    async fn once_the_log_is_open(&self, service: &str) -> Infallible {
        until_it_works("start", || self.logs.first().extent()).await;
        let _ = self.reached.set(());
        let (id, host) =
            (EventId::generate(), std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default());
        let register = || async {
            self.store.replica_heard(id.as_str(), service, host.trim()).await?;
            Ok(Pass::Done)
        };
        tokio::select! {
            never = outbox::relay(&self.store, &self.logs) => never,
            never = every("registering this replica", self.fencing.renew_every(), register) => never,
        }
    }

    async fn reach_servers(&self) -> anyhow::Result<()> {
        self.store.migrate().await?;
        self.logs.add_partitions(self.settings.log.partitions.get()).await?;
        self.fencing.check().await?;
        Ok(self.bus.check()?)
    }
}
