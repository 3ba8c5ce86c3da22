//! Engines that are not to be had on demand: one that hangs, and one that loses a tag.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::{
    Router,
    body::{Body, Bytes},
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use holdfast_provider_container::{Config, ContainerProvider};
use holdfast_sandbox::{Error, Provider, Timeouts};
use tempfile::TempDir;
use tokio::net::UnixListener;

use crate::providers::fixture::{DEPLOYMENT, Fixture, sandbox, snapshot};

fn provider_on(engine: Router, config: Config) -> (ContainerProvider, TempDir) {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("engine.sock");
    tokio::spawn(axum::serve(UnixListener::bind(&socket).unwrap(), engine).into_future());
    (ContainerProvider::new(DEPLOYMENT.parse().unwrap(), Config { socket, ..config }).unwrap(), folder)
}

#[tokio::test]
async fn every_call_to_a_hung_engine_ends_as_unavailable() {
    let limit = Duration::from_millis(20);
    let config = Config { timeouts: Timeouts { control: limit, transfer: limit }, ..Config::default() };
    let (provider, _folder) = provider_on(Router::new().fallback(std::future::pending::<()>), config);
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

/// A real Podman, but for the first tag, which is acknowledged and not made.
#[tokio::test]
async fn a_container_is_made_from_a_snapshot_although_the_engine_loses_its_tag() {
    let fixture = Fixture::container();
    let (name, saved, copy) = (sandbox("a"), snapshot("a"), sandbox("b"));
    fixture.start(&name, None).await;
    fixture.provider.snapshot(&name, &saved).await.unwrap();

    let config = fixture.podman.as_ref().unwrap().config();
    let podman = holdfast_http::unix(&config.socket).build().unwrap();
    let has_lost_one = Arc::new(AtomicBool::new(false));
    let lost = has_lost_one.clone();
    let forward = async move |Parts { method, uri, headers, .. }: Parts, body: Bytes| {
        if uri.path().ends_with("/tag") && !lost.swap(true, Ordering::Relaxed) {
            return StatusCode::CREATED.into_response();
        }
        let request = podman.request(method, format!("http://engine{uri}")).headers(headers).body(body);
        Response::<reqwest::Body>::from(request.send().await.unwrap()).map(Body::new)
    };
    let (provider, _folder) = provider_on(Router::new().fallback(forward), config);

    provider.create(&copy, &fixture.spec, Some(&saved)).await.unwrap();
    assert!(has_lost_one.load(Ordering::Relaxed));
    // The engine would refuse to remove the last tag of an image that is in use.
    fixture.provider.delete_snapshot(&saved).await.unwrap();
    fixture.sweep_and_expect_nothing_left().await;
}
