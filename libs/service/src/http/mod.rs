//! An HTTP/1.1 server on which every wait is bounded, which `axum::serve` does not offer.

mod long_lived;

use std::{convert::Infallible, net::SocketAddr, time::Duration};

use anyhow::Context;
use axum::Router;
use holdfast_telemetry::FailureLog;
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    sync::mpsc,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub use self::long_lived::LongLived;

/// For a request's head, and so also for an idle connection. Longer than the usual load balancer's,
/// which would otherwise send requests on connections that we are closing.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
const MAX_HEAD_BYTES: usize = 64 << 10;
/// When a gateway dies, all its clients arrive at once.
const BACKLOG: u32 = 8192;
const FINISH_TIMEOUT: Duration = Duration::from_secs(5);
pub const STALL_TIMEOUT: Duration = Duration::from_secs(90);

pub fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    let listener = bind().with_context(|| format!("cannot listen on {address}"))?;
    tracing::info!("listening on {}", listener.local_addr()?);
    Ok(listener)
}

/// Serves until `stop`, then lets requests in flight finish. A peer that takes none of what we send
/// for `stall_timeout` is cut off.
pub async fn serve(listener: TcpListener, router: Router, stall_timeout: Duration, stop: CancellationToken) {
    let connections = TaskTracker::new();
    let mut failures = FailureLog::new("accepting connections");
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match failures.note(accepted) {
            Some((stream, _)) => {
                tune(&stream, stall_timeout);
                connections.spawn(serve_connection(
                    stream,
                    router.clone(),
                    stop.clone(),
                    connections.clone(),
                ));
            }
            // Out of file descriptors, most likely.
            None => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
    drop(listener);
    connections.close();
    let _ = tokio::time::timeout(FINISH_TIMEOUT, connections.wait()).await;
}

/// These fail only on a connection that is already dead.
fn tune(stream: &TcpStream, stall_timeout: Duration) {
    let _ = stream.set_nodelay(true);
    let socket = socket2::SockRef::from(stream);
    // A proxied connection has no pings of ours, and one whose peer has vanished would be a hold for ever.
    let _ = socket.set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(stall_timeout / 2));
    let _ = socket.set_tcp_user_timeout(Some(stall_timeout));
}

async fn serve_connection(stream: TcpStream, router: Router, stop: CancellationToken, tasks: TaskTracker) {
    let (router, (hand_over, mut handed_over)) =
        (TowerToHyperService::new(router), mpsc::unbounded_channel());
    let service = service_fn(move |request: hyper::Request<_>| {
        let is_plain = request.version() == hyper::Version::HTTP_11 && request.method() == hyper::Method::GET;
        let (answer, hand_over) = (router.call(request), hand_over.clone());
        Box::pin(async move {
            let response = answer.await?;
            if is_plain && response.extensions().get::<LongLived>().is_some() {
                let _ = hand_over.send(Box::new(response));
                return std::future::pending().await;
            }
            Ok::<_, Infallible>(response)
        })
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades();
    let mut is_stopping = false;
    let response = loop {
        tokio::select! {
            _ = &mut connection => return,
            Some(response) = handed_over.recv() => break response,
            () = stop.cancelled(), if !is_stopping => std::pin::Pin::new(&mut connection).graceful_shutdown(),
        }
        is_stopping = true;
    };
    if let Some(parts) = connection.into_parts() {
        tasks.spawn(long_lived::send(parts.io.into_inner(), *response));
    }
}
