//! `/healthz` (the process runs) and `/readyz` (it can do its work).

use std::{net::SocketAddr, time::Duration};

use axum::{Json, Router, extract::State, http::StatusCode, routing::get};
use serde_json::{Value, json};

use crate::{Backends, http};

const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

pub fn routes(backends: Backends) -> Router {
    Router::new().route("/healthz", get("ok\n")).route("/readyz", get(readiness)).with_state(backends)
}

/// Runs a service that has no other HTTP routes: serves these two, and runs `work` once the servers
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
        () = http::serve(listener, routes(backends.clone()), http::STALL_TIMEOUT, backends.stopping.clone()) => Ok(()),
    }
}

impl Backends {
    /// Says that the service has finished starting.
    pub fn set_serving(&self) {
        let _ = self.serving.set(());
        tracing::info!("ready");
    }

    pub fn is_serving(&self) -> bool {
        self.serving.get().is_some()
    }
}

async fn readiness(State(backends): State<Backends>) -> (StatusCode, Json<Value>) {
    let nats = backends.bus.check().is_ok();
    let (postgres, redis) = tokio::join!(answers(backends.store.now()), answers(backends.fencing.check()));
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
