//! The gateway's metrics. Every label comes from a fixed set.

use holdfast_protocol::{ErrorCode, Transport, frame::ResetReason};
use holdfast_telemetry::{counter, meter};
use opentelemetry::{
    KeyValue,
    metrics::{Counter, Gauge, UpDownCounter},
};

pub struct Metrics {
    pub resumes: Counter<u64>,
    pub publishes: Counter<u64>,
    pub warnings: Counter<u64>,
    pub consumer_restarts: Counter<u64>,
    pub catch_up_failures: Counter<u64>,
    pub wake_failures: Counter<u64>,
    pub answers: Counter<u64>,
    pub upstream_calls: Counter<u64>,
    pub commands: Counter<u64>,
    pub file_bytes: Counter<u64>,
    pub preview_requests: Counter<u64>,
    pub delivery_lag: Gauge<f64>,
    pub buffered_bytes: Gauge<u64>,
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
            consumer_restarts: counter(
                "holdfast.consumer_restarts",
                "Times that the gateway lost track of a partition, and began again",
            ),
            catch_up_failures: counter(
                "holdfast.catch_up_failures",
                "Links whose replay failed, and had to wait",
            ),
            wake_failures: counter(
                "holdfast.wake_failures",
                "Wakes that a message or link could not ask for",
            ),
            answers: counter("holdfast.answers", "Inputs that users have answered"),
            upstream_calls: counter(
                "holdfast.upstream_calls",
                "Sandboxes' calls to upstreams, by upstream and status",
            ),
            commands: counter("holdfast.commands", "Commands and terminals started"),
            file_bytes: counter("holdfast.file_bytes", "Bytes of files, by direction"),
            preview_requests: counter("holdfast.preview_requests", "Requests to previews' hosts"),
            delivery_lag: meter()
                .f64_gauge("holdfast.delivery_lag")
                .with_unit("s")
                .with_description("How long a stored event has waited to reach this gateway")
                .build(),
            buffered_bytes: meter()
                .u64_gauge("holdfast.buffered_bytes")
                .with_description("What counts against gateway.max_buffer_size")
                .build(),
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
