//! `/healthz` (the process runs) and `/readyz` (it can do its work).

use std::{io::Write, net::SocketAddr, time::Duration};

use axum::{Json, Router, extract::State, http::StatusCode, routing::get};
use holdfast_telemetry as telemetry;
use serde_json::{Value, json};

use crate::{Backends, http};

const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

pub fn routes(backends: Backends) -> Router {
    Router::new().route("/healthz", get("ok\n")).route("/readyz", get(readiness)).with_state(backends)
}

/// `/metrics`. It asks for no token, so it belongs on a port that is not published.
pub fn metrics_routes() -> Router {
    Router::new().route("/metrics", get(async || telemetry::prometheus_text()))
}

/// Runs a service that has no other HTTP routes: serves these two and `/metrics`, and runs `work` once the servers
/// are reached. `work` calls [`Backends::set_serving`], and is dropped at shutdown as if by a crash.
pub async fn serve_worker(
    backends: &Backends,
    listen: SocketAddr,
    work: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let listener = http::listen(listen)?;
    let work = async {
        backends.reached().await;
        work.await
    };
    tokio::select! {
        outcome = work => outcome,
        () = http::serve(listener, routes(backends.clone()).merge(metrics_routes()), http::STALL_TIMEOUT, backends.stopping.clone()) => Ok(()),
    }
}

impl Backends {
    /// Says that the service has finished starting.
    pub fn set_serving(&self) {
        let _ = self.serving.set(());
        tracing::info!("ready");
    }

    pub fn is_serving(&self) -> bool {
        self.serving.initialized()
    }

    pub async fn is_serving_within(&self, limit: Duration) -> bool {
        self.is_serving() || tokio::time::timeout(limit, self.serving.wait()).await.is_ok()
    }
}

/// For a container's health check, since an image has no other HTTP client.
pub(crate) fn probe(address: SocketAddr) -> anyhow::Result<()> {
    let mut stream = std::net::TcpStream::connect_timeout(&address, PROBE_TIMEOUT)?;
    stream.set_read_timeout(Some(3 * PROBE_TIMEOUT))?;
    stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n")?;
    let answer = std::io::read_to_string(stream)?;
    anyhow::ensure!(
        answer.split(' ').nth(1) == Some("200"),
        "not ready: {}",
        answer.lines().last().unwrap_or_default()
    );
    Ok(())
}

async fn readiness(State(backends): State<Backends>) -> (StatusCode, Json<Value>) {
    let probes = tokio::join!(answers(backends.store.check()), answers(backends.fencing.check()));
    let (nats, (postgres, redis)) = (backends.logs.check().is_ok(), probes);
    let (started, stopping) = (backends.is_serving(), backends.stopping.is_cancelled());
    // Sessions work without Redis, so its loss must not take every replica out of the load balancer.
    let ready = started && !stopping && nats && postgres;
    let status = if ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    let report = json!({
        "ready": ready, "started": started, "stopping": stopping,
        "nats": nats, "postgres": postgres, "redis": redis,
    });
    (status, Json(report))
}

async fn answers<T, E>(probe: impl Future<Output = Result<T, E>>) -> bool {
    matches!(tokio::time::timeout(PROBE_TIMEOUT, probe).await, Ok(Ok(_)))
}
