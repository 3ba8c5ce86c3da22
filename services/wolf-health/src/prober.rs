//! One round of probes: the API, the health report, the HTTPS port, the container and its log.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use chrono::Utc;
use futures_util::future::OptionFuture;
use holdfast_machines::wolf_health::{Container, Probe, find_pattern};
use holdfast_protocol::{
    Timestamp,
    wolf::{Fault, FaultCode},
};
use holdfast_wolf::probe_https;
use tokio::time::Instant;

use crate::host::Host;

/// The engine stamps a line before it writes it, so a read can come between the two. Reads overlap by this much.
const LOG_OVERLAP: Duration = Duration::from_secs(3);
/// What supervisord, which runs Wolf in Wolf's own image, logs when the container is told to stop.
const STOP_REQUEST: &str = "received SIGTERM indicating exit request";

pub struct Prober<'a> {
    host: &'a Host,
    report_at: Instant,
    /// On this machine's clock, which the engine behind a unix socket shares.
    log_read_to: Timestamp,
    container_started_at: Option<Timestamp>,
    /// Since that start. Wolf can then be silent for 30 s while the container runs, and may end by being killed.
    was_told_to_stop: bool,
}

impl<'a> Prober<'a> {
    pub fn new(host: &'a Host) -> Self {
        // Far enough back to cover what the replica before may have missed.
        let gap = host.backends.settings.redis.lease * 2 + host.settings().probe_interval;
        let (report_at, log_read_to) = (Instant::now(), Utc::now() - gap);
        Self { host, report_at, log_read_to, container_started_at: None, was_told_to_stop: false }
    }

    pub async fn probe(&mut self) -> Probe {
        let Host { wolf, config, engine, .. } = self.host;
        let (lobbies, socket_made_at) = loop {
            let (before, lobbies, after) =
                (wolf.socket_made_at().await, wolf.lobbies().await, wolf.socket_made_at().await);
            // Otherwise there is no telling which of two Wolves has answered.
            if before == after {
                break (lobbies.map(|all| all.into_iter().map(|lobby| lobby.id).collect()), after);
            }
        };
        let events_broke = self.host.events_broke.swap(false, Relaxed);
        let mut probe = Probe {
            lobbies,
            socket_made_at,
            events_broke,
            uptime: None,
            container: None,
            log: None,
            others: Vec::new(),
        };

        if probe.lobbies.is_ok() {
            let limit = self.host.settings().probe_timeout;
            let https =
                OptionFuture::from(config.https.as_deref().map(|address| probe_https(address, limit))).await;
            probe.others.extend(https.and_then(Result::err));
            self.ask_for_report(&mut probe).await;
        }
        if let (Some(engine), Some(container)) = (engine, &config.container)
            && let Err(fault) = self.ask_engine(engine, container, &mut probe).await
        {
            probe.others.push(fault);
        }
        probe
    }

    async fn ask_for_report(&mut self, probe: &mut Probe) {
        if Instant::now() < self.report_at {
            return;
        }
        let fault = match self.host.wolf_for_reports.report().await {
            Ok(report) => {
                probe.uptime = report.as_ref().and_then(|report| report.uptime);
                report.and_then(|report| report.fault())
            }
            // The API has just answered, so this is not silence.
            Err(fault) => {
                Some(Fault::new(FaultCode::WolfRefused, format!("no health report: {}", fault.message)))
            }
        };
        match fault {
            // It stays due, so that a bad report counts in each round.
            Some(fault) => probe.others.push(fault),
            None => self.report_at = Instant::now() + self.host.settings().report_interval,
        }
    }

    async fn ask_engine(
        &mut self,
        engine: &holdfast_wolf::Engine,
        container: &str,
        probe: &mut Probe,
    ) -> Result<(), Fault> {
        let state = engine.state(container).await?;
        if let Container::Running { since } = state
            && self.container_started_at.replace(since) != Some(since)
        {
            self.was_told_to_stop = false;
        }
        probe.container = Some(state);
        // Lines from before the socket was made are the last Wolf's, in a container that has stayed up.
        let this_wolf = probe.socket_made_at.max(self.container_started_at).unwrap_or_default();
        let (since, now) = (self.log_read_to.max(this_wolf), Utc::now());
        let settings = self.host.settings();
        let log = engine.log_since(container, since).await?;
        (probe.log, self.log_read_to) =
            (find_pattern(&log, &settings.fatal_patterns, &settings.warning_patterns), now - LOG_OVERLAP);
        self.was_told_to_stop |= log.contains(STOP_REQUEST);
        if self.was_told_to_stop {
            probe.container = Some(Container::Exited { code: 0 });
        }
        Ok(())
    }
}
