//! Counts what there is, for the gauges and for the console's charts.

use std::{collections::BTreeMap, time::Duration};

use holdfast_protocol::{app::AppStatus, sandbox::SandboxStatus, task::TaskStatus};
use holdfast_service::{Backends, reconcile::Pass};
use holdfast_telemetry as telemetry;
use opentelemetry::{
    KeyValue,
    metrics::{Counter, Gauge},
};

pub struct Sampler {
    sandboxes: Gauge<i64>,
    apps: Gauge<i64>,
    queue: Gauge<i64>,
    outbox: Gauge<i64>,
    outbox_rejects: Gauge<i64>,
    saved: Counter<f64>,
}

impl Sampler {
    pub fn new() -> Self {
        let meter = telemetry::meter();
        let gauge = |name, description| meter.i64_gauge(name).with_description(description).build();
        let saved = meter.f64_counter("holdfast.sandbox.saved").with_unit("s");
        Self {
            sandboxes: gauge("holdfast.sandboxes", "Sandboxes, by status"),
            apps: gauge("holdfast.apps", "Apps in sessions, by status"),
            queue: gauge("holdfast.queue_depth", "Tasks that wait or run"),
            outbox: gauge("holdfast.outbox", "State changes that have not reached the log"),
            outbox_rejects: gauge(
                "holdfast.outbox_rejects",
                "State changes that the log could not take, in a day",
            ),
            saved: saved.with_description("Time that sandboxes have spent asleep").build(),
        }
    }

    pub async fn sample(&self, Backends { store, settings, .. }: &Backends) -> anyhow::Result<Pass> {
        let (counts, interval) = (store.counts().await?, settings.heartbeat.sample_interval);
        record(&self.sandboxes, &counts.sandboxes, SandboxStatus::ALL.iter().map(|status| status.as_str()));
        record(&self.apps, &counts.apps, AppStatus::ALL.iter().map(|status| status.as_str()));
        record(&self.queue, &counts.tasks, [TaskStatus::Queued, TaskStatus::Running].map(TaskStatus::as_str));
        self.outbox.record(counts.outbox, &[]);
        self.outbox_rejects.record(store.outbox_rejects(Duration::from_hours(24)).await?, &[]);

        let asleep = counts.sandboxes.get(SandboxStatus::Paused.as_str()).copied().unwrap_or_default();
        let saved = asleep as f64 * interval.as_secs_f64();
        if store.sample_put(interval, counts.links, saved).await? {
            self.saved.add(saved, &[]);
        }
        Ok(Pass::Done)
    }
}

/// Zeroes too, or a gauge would keep its last value.
fn record(
    gauge: &Gauge<i64>,
    counts: &BTreeMap<String, i64>,
    statuses: impl IntoIterator<Item = &'static str>,
) {
    for status in statuses {
        gauge.record(counts.get(status).copied().unwrap_or_default(), &[KeyValue::new("status", status)]);
    }
}
