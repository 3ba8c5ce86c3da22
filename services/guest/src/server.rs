//! The guest's routes, and the check of its key.

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, Path, Query, Request, State},
    http::{StatusCode, header},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{get, post, put},
};
use holdfast_guest_wire::{self as wire, RefusalKind};
use hyper::{server::conn::http1, upgrade::Upgraded};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use rustix::{net::sockopt, process::Signal};
use tokio::net::TcpListener;

use crate::{
    agent::Agent,
    commands::{self, Commands},
    files::{self, Workspace},
    ports,
    refusal::{Result, refuse},
    setup::Setup,
};

const MAX_JSON_BYTES: usize = 32 << 20;
/// A connection that was open at a memory snapshot has nobody at its other end afterwards.
const KEEPALIVE: Duration = Duration::from_secs(30);

pub struct Guest {
    pub key: String,
    pub port: u16,
    /// It has no network of its own.
    pub shares_machine: bool,
    pub commands: Commands,
    pub workspace: Workspace,
    pub setup: Setup,
    pub agent: Agent,
}

type App = State<Arc<Guest>>;

pub async fn serve(listener: TcpListener, guest: Arc<Guest>) {
    let router = Router::new()
        .route("/status", post(status))
        .route("/setup", post(set_up))
        .route("/agent", post(agent))
        .route("/commands/{id}", put(start))
        .route("/commands/{id}/signal", post(signal))
        .route("/commands/{id}/output", get(output))
        .route("/commands/{id}/attach", get(attach))
        .route("/ports/{port}", get(tunnel))
        .nest_service("/files", files::routes(guest.workspace.clone()))
        .layer(DefaultBodyLimit::max(MAX_JSON_BYTES))
        .layer(from_fn_with_state(guest.clone(), check_key))
        .with_state(guest);
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of file descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let _ = sockopt::set_socket_keepalive(&stream, true);
        let _ = sockopt::set_tcp_keepidle(&stream, KEEPALIVE);
        let mut http = http1::Builder::new();
        let service = TowerToHyperService::new(router.clone());
        tokio::spawn(
            http.timer(TokioTimer::new()).serve_connection(TokioIo::new(stream), service).with_upgrades(),
        );
    }
}

async fn check_key(State(guest): App, request: Request, next: Next) -> Response {
    let offered = request.headers().get(header::AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
    // Every byte is compared, so that the time taken says nothing about the key.
    let difference = offered.iter().zip(guest.key.bytes()).fold(0, |all, (theirs, ours)| all | theirs ^ ours);
    if offered.len() == guest.key.len() && difference == 0 {
        next.run(request).await
    } else {
        StatusCode::UNAUTHORIZED.into_response()
    }
}

async fn status(State(guest): App, Json(question): Json<wire::Question>) -> Json<wire::Status> {
    Json(wire::Status { awaits_setup: guest.setup.is_awaited(), ..guest.commands.status(&question).await })
}

async fn set_up(State(guest): App, Json(setup): Json<wire::Setup>) -> Json<Option<wire::Failure>> {
    Json(guest.setup.provide(setup).await)
}

async fn agent(
    State(guest): App,
    Json(call): Json<wire::agent::Call>,
) -> Result<Json<Option<wire::agent::Journal>>> {
    guest.agent.call(&guest.commands, &guest.setup, &guest.workspace, call).await.map(Json)
}

async fn start(State(guest): App, Path(id): Path<String>, Json(start): Json<wire::Start>) -> Result<()> {
    guest.commands.start(id, start)
}

async fn signal(State(guest): App, Path(id): Path<String>, Json(signal): Json<wire::Signal>) -> Result<()> {
    let Some(signal) = Signal::from_named_raw(signal.number) else {
        return refuse(RefusalKind::Invalid, format!("there is no signal {}", signal.number));
    };
    guest.commands.get(&id).map(|command| command.signal(signal))
}

async fn output(
    State(guest): App,
    Path(id): Path<String>,
    Query(query): Query<wire::Attach>,
) -> Result<Vec<u8>> {
    guest.commands.get(&id).map(|command| commands::frames_so_far(&command, query.offset.unwrap_or(0)))
}

async fn attach(
    State(guest): App,
    Path(id): Path<String>,
    Query(query): Query<wire::Attach>,
    request: Request,
) -> Result<Response> {
    let attachment = commands::Attachment::new(guest.commands.get(&id)?, query)?;
    Ok(upgrade(request, |socket| attachment.run(socket)))
}

async fn tunnel(State(guest): App, Path(port): Path<String>, request: Request) -> Result<Response> {
    let mut inside = ports::connect(&port, guest.port, guest.shares_machine).await?;
    Ok(upgrade(request, async move |mut outside| {
        let _ = tokio::io::copy_bidirectional(&mut outside, &mut inside).await;
    }))
}

fn upgrade<F: Future<Output = ()> + Send>(
    request: Request,
    then: impl FnOnce(TokioIo<Upgraded>) -> F + Send + 'static,
) -> Response {
    tokio::spawn(async move {
        if let Ok(socket) = hyper::upgrade::on(request).await {
            then(TokioIo::new(socket)).await;
        }
    });
    let headers = [(header::CONNECTION, "upgrade"), (header::UPGRADE, wire::UPGRADE)];
    (StatusCode::SWITCHING_PROTOCOLS, headers).into_response()
}
