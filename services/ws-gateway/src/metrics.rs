//! The gateway's metrics. Every label comes from a fixed set.

use holdfast_protocol::{ErrorCode, Transport, frame::ResetReason};
use holdfast_service::telemetry::{counter, meter};
use opentelemetry::{
    KeyValue,
    metrics::{Counter, UpDownCounter},
};

pub struct Metrics {
    pub resumes: Counter<u64>,
    pub publishes: Counter<u64>,
    pub warnings: Counter<u64>,
    links: UpDownCounter<i64>,
    resets: Counter<u64>,
    refusals: Counter<u64>,
}

impl Metrics {
    pub fn new() -> Self {
        Self {
            resumes: counter("holdfast.resumes", "Links opened with a cursor"),
            publishes: counter("holdfast.publishes", "Publishes acknowledged"),
            warnings: counter("holdfast.link_warnings", "Links that were sent their last ping"),
            links: meter().i64_up_down_counter("holdfast.links").with_description("Open links").build(),
            resets: counter("holdfast.resets", "Resets sent, by reason"),
            refusals: counter("holdfast.refusals", "Requests and frames refused, by code"),
        }
    }

    pub fn links(&self, change: i64, transport: Transport) {
        self.links.add(change, &[KeyValue::new("transport", transport.as_str())]);
    }

    pub fn reset(&self, reason: ResetReason) {
        self.resets.add(1, &[KeyValue::new("reason", reason.as_str())]);
    }

    pub fn refusal(&self, code: ErrorCode) {
        self.refusals.add(1, &[KeyValue::new("code", code.as_str())]);
    }
}
