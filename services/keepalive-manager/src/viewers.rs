//! Joins a viewer's stream to a session's lobby. Any replica can, since it needs no lease.

use holdfast_machines::lobby::{Guest, ListedSession, Phase, View};
use holdfast_protocol::{
    ErrorCode, Refusal,
    lobby::{Joined, Viewer},
    messages::JoinViewer,
    wolf::Fault,
};
use holdfast_store::{LobbyRow, Write};

use crate::Manager;

pub async fn join(manager: &Manager, call: JoinViewer) -> anyhow::Result<Result<Joined, Refusal>> {
    try_join(manager, call).await.map(Ok).or_else(|error| match error.downcast_ref::<Fault>() {
        Some(fault) => Ok(Err(Refusal::new(ErrorCode::BadGateway, fault.to_string()))),
        None => error.downcast().map(Err),
    })
}

async fn try_join(manager: &Manager, JoinViewer { session, viewer }: JoinViewer) -> anyhow::Result<Joined> {
    let store = &manager.backends.store;
    let row = store.lobby_get(session).await?;
    let row = row.ok_or_else(|| Refusal::new(ErrorCode::NotFound, "this session has no lobby"))?;
    let (Phase::Up { id, .. }, Some(host)) = (&row.state.phase, manager.hosts.get(&row.host)) else {
        return Err(not_yet(&row, "the lobby is not running").into());
    };
    let view = host.wolf.view().await?;
    let listed = find(&view, &viewer, &row, manager.settings().quality.video())?;
    let joined = Joined { lobby_id: id.clone(), wolf_session: listed.id };

    match view.lobby_of(listed.id) {
        // Upstream Wolf would list it twice.
        Some(lobby) if lobby.id == *id => return Ok(joined),
        Some(_) => {
            return Err(Refusal::new(ErrorCode::LobbyConflict, "that viewer is in another lobby").into());
        }
        None if view.lobby(id).is_none() => return Err(not_yet(&row, "the lobby is being made again").into()),
        None if row.state.wants_keepalive && row.state.is_emptied(&view) => {
            return Err(not_yet(&row, "a join could crash Wolf until the keepalive is back").into());
        }
        None => {}
    }
    let pin = manager.cipher.open(session, &row.recipe)?.pin;
    if store.lobby_add_guest(session, &Guest { id: listed.id, app: listed.app.clone() }).await?
        == Write::Superseded
    {
        return Err(Refusal::new(ErrorCode::SessionEnded, "this session has ended").into());
    }
    host.wolf.join(id, listed.id, pin.as_ref()).await?;
    Ok(joined)
}

fn find<'a>(
    view: &'a View,
    viewer: &Viewer,
    row: &LobbyRow,
    keepalive_video: [u32; 3],
) -> Result<&'a ListedSession, Refusal> {
    let is_meant = |it: &&ListedSession| match &viewer.client_unique_id {
        Some(name) => it.client.as_deref() == Some(name.as_str()),
        None => viewer.wolf_session == Some(it.id),
    };
    // Upstream moonlight-web gives an id out again, so one that a user has seen may now be another's keepalive.
    let is_viewer = |it: &&ListedSession| !it.is_named_keepalive() && it.video != keepalive_video;
    match Vec::from_iter(view.sessions.iter().filter(is_meant).filter(is_viewer))[..] {
        [only] => Ok(only),
        [] => {
            Err(Refusal::new(ErrorCode::NotFound, format!("no such viewer is streaming from {}", row.host)))
        }
        _ => Err(Refusal::new(ErrorCode::LobbyConflict, "several streams have that client_unique_id")),
    }
}

fn not_yet(row: &LobbyRow, why: &str) -> Refusal {
    let cause = row.describe().error.map(|fault| format!(" ({fault})")).unwrap_or_default();
    Refusal::new(ErrorCode::Unavailable, format!("{why}{cause}; try again"))
}
