//! Engines that are not to be had here: one that is not Podman, and one that hangs.

use std::time::Duration;

use axum::Router;
use axum::routing::get;
use holdfast_sandbox::container::{Config, ContainerProvider};
use holdfast_sandbox::{Error, Method, Provider, Timeouts};
use tempfile::TempDir;
use tokio::net::UnixListener;

use crate::fixture::{sandbox, snapshot};

fn provider_on(engine: Router, limit: Duration) -> (ContainerProvider, TempDir) {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("engine.sock");
    tokio::spawn(axum::serve(UnixListener::bind(&socket).unwrap(), engine).into_future());
    let config = Config { timeouts: Timeouts { control: limit, transfer: limit }, ..Config::new(socket) };
    (ContainerProvider::new("test".parse().unwrap(), config).unwrap(), folder)
}

#[tokio::test]
async fn an_engine_other_than_podman_takes_no_memory_snapshots() {
    let (provider, _folder) =
        provider_on(Router::new().route("/v1.44/_ping", get("OK")), Duration::from_secs(30));

    assert!(matches!(provider.checkpoint(&sandbox("a")).await, Err(Error::Unsupported(_))));
    assert_eq!(provider.capabilities().methods, [Method::Pause, Method::Filesystem]);
}

#[tokio::test]
async fn every_call_to_a_hung_engine_ends_as_unavailable() {
    let (provider, _folder) =
        provider_on(Router::new().fallback(std::future::pending::<()>), Duration::from_millis(20));
    let (name, saved) = (sandbox("a"), snapshot("a"));

    for outcome in [
        provider.create(&name, &Default::default(), None).await.map(drop),
        provider.inspect(&name).await.map(drop),
        provider.checkpoint(&name).await,
        provider.freeze(&name).await,
        provider.resume(&name).await.map(drop),
        provider.restart(&name).await.map(drop),
        provider.snapshot(&name, &saved).await,
        provider.has_snapshot(&saved).await.map(drop),
        provider.terminate(&name).await,
        provider.delete_snapshot(&saved).await,
        provider.list().await.map(drop),
    ] {
        assert!(matches!(outcome, Err(Error::Unavailable(_))), "{outcome:?}");
    }
}
