use std::time::Duration;

use holdfast_machines::{
    lobby::{Guest, Lobby},
    wolf_health::Health,
};
use holdfast_protocol::{SessionId, lobby::WolfSession, wolf::FaultCode};
use holdfast_store::{LeaseKey, LobbyKey, LobbyRow, Store, WolfDuty, WolfKey, Write};
use holdfast_tests::servers::Postgres;
use serde_json::json;

use super::{NO_EVENTS, take_events};
use crate::stage::{self, HOUR, begin, commit, commit_ahead_of, expire_locks, name};

async fn start() -> (Postgres, Store, LobbyRow) {
    let (postgres, store) = super::start().await;
    let session = stage::session(&store).await;
    let inserted = commit(&store, async |tx| stage::lobby_in(tx, session, "desk", Vec::new(), None).await);
    assert_eq!(inserted.await, Write::Done);
    take_events(&postgres).await;
    let row = take(&store, session).await;
    (postgres, store, row)
}

async fn read(store: &Store, session: SessionId) -> LobbyRow {
    store.lobby_get(session).await.unwrap().unwrap()
}

async fn take(store: &Store, session: SessionId) -> LobbyRow {
    LobbyKey(session).take(store, HOUR).await.unwrap().unwrap();
    read(store, session).await
}

fn created(row: &LobbyRow, id: &str) -> Lobby {
    let mut next = row.state.clone();
    next.created(name(id), row.now);
    next
}

#[tokio::test]
async fn a_driver_that_lost_its_lease_changes_nothing() {
    let (postgres, store, stale) = start().await;
    let session = stale.session;
    let create =
        async |row, id| commit(&store, async |tx| tx.lobby_advance(row, &created(row, id)).await).await;
    assert!(LobbyKey(session).take(&store, HOUR).await.unwrap().is_none());
    expire_locks(&postgres, "lobbies").await;
    assert_eq!(store.lobby_list_due(&["desk"]).await.unwrap(), [(session, true)]);
    let current = take(&store, session).await;

    let late_writes = [
        create(&stale, "stale").await,
        LobbyKey(session).renew(&store, stale.epoch, HOUR, None).await.unwrap(),
        store.lobby_answer(&stale).await.unwrap(),
        LobbyKey(session).release(&store, stale.epoch, ()).await.unwrap(),
    ];
    assert_eq!(late_writes, [Write::Superseded; 4]);
    assert_eq!(take_events(&postgres).await, NO_EVENTS);

    assert_eq!(create(&current, "current").await, Write::Done);
    assert_eq!(store.runner_list("desk").await.unwrap(), [name("current")]);
    assert_eq!(LobbyKey(session).release(&store, current.epoch, ()).await.unwrap(), Write::Done);
    assert_eq!(LobbyKey(session).renew(&store, current.epoch, HOUR, None).await.unwrap(), Write::Superseded);
}

#[tokio::test]
async fn a_status_is_believed_only_while_its_driver_says_that_wolf_confirms_it() {
    let (_postgres, store, row) = start().await;
    for (confirmed_ago, code) in [(None, Some(FaultCode::Unattended)), (Some(Duration::ZERO), None)] {
        assert_eq!(
            LobbyKey(row.session).renew(&store, row.epoch, HOUR, confirmed_ago).await.unwrap(),
            Write::Done
        );
        assert_eq!(read(&store, row.session).await.describe().error.map(|fault| fault.code), code);
    }
}

#[tokio::test]
async fn a_request_that_comes_while_the_driver_answers_another_stays_due() {
    let (_postgres, store, LobbyRow { session, .. }) = start().await;
    let ask = async || commit(&store, async |tx| tx.lobby_ask_all(&["desk"]).await).await.remove(0);
    let (first, second) = (ask().await, ask().await);
    for (seen, due) in [(first, vec![(session, false)]), (second, vec![])] {
        assert_eq!(store.lobby_answer(&seen).await.unwrap(), Write::Done);
        assert_eq!(store.lobby_list_due(&["desk"]).await.unwrap(), due);
    }
}

#[tokio::test]
async fn of_two_sessions_that_adopt_one_lobby_the_first_gets_it() {
    let (postgres, store) = super::start().await;
    let (first, second) = (stage::session(&store).await, stage::session(&store).await);
    let adopt = async |session| {
        let mut tx = begin(&store).await;
        (stage::lobby_in(&mut tx, session, "desk", Vec::new(), Some(name("shared"))).await.unwrap(), tx)
    };
    let (written, adopting) = adopt(first).await;
    assert_eq!(
        [written, commit_ahead_of(&postgres, adopting, adopt(second)).await.0],
        [Write::Done, Write::Superseded]
    );
}

#[tokio::test]
async fn a_guest_who_comes_as_the_session_ends_is_turned_away() {
    let (postgres, store, LobbyRow { session, .. }) = start().await;
    let add =
        async |id| store.lobby_add_guest(session, &Guest { id: WolfSession(id), app: None }).await.unwrap();
    assert_eq!([add(1).await, add(1).await], [Write::Done; 2]);
    let mut ending = begin(&store).await;
    let _ = stage::delete_in(&mut ending, session).await.unwrap();

    assert_eq!(commit_ahead_of(&postgres, ending, add(2)).await, Write::Superseded);
    assert_eq!(Vec::from_iter(read(&store, session).await.guests.iter().map(|guest| guest.id.0)), [1]);
}

#[tokio::test]
async fn the_next_watcher_of_a_host_sees_a_write_that_was_under_way_and_no_later_one_counts() {
    let (postgres, store) = super::start().await;
    let key = |duty| WolfKey { host: "desk".into(), duty };
    let (watch, take) = (key(WolfDuty::Watch), async |duty| key(duty).take(&store, HOUR).await.unwrap());
    let restarted: Health = serde_json::from_value(json!({ "restarts": 1 })).unwrap();
    let stale = take(WolfDuty::Watch).await.unwrap();
    assert!(take(WolfDuty::Watch).await.is_none() && take(WolfDuty::Start).await.is_some());
    expire_locks(&postgres, "wolf_locks").await;

    let mut late = begin(&store).await;
    assert_eq!(late.wolf_put_health(&watch, stale, &restarted).await.unwrap(), Write::Done);
    let current = commit_ahead_of(&postgres, late, take(WolfDuty::Watch)).await.unwrap();
    assert_eq!(
        commit(&store, async |tx| tx.wolf_put_health(&watch, stale, &Health::default()).await).await,
        Write::Superseded
    );
    assert_eq!(store.wolf_get_health("desk").await.unwrap(), restarted);

    assert_eq!(watch.release(&store, stale, ()).await.unwrap(), Write::Superseded);
    assert_eq!(watch.release(&store, current, ()).await.unwrap(), Write::Done);
    assert_eq!(watch.renew(&store, current, HOUR, ()).await.unwrap(), Write::Superseded);
}
