//! Link records, dead gateways and session grace.

use std::time::Duration;

use holdfast_bus::Replica;
use holdfast_machines::{
    disconnect::Ending,
    holds,
    session::{Input, State},
};
use holdfast_protocol::{
    LinkOpening, Peer, SessionId,
    app::AppStatus,
    messages::{Beacon, GatewayTerm, LinkNews, LinkReport, Standing},
};
use holdfast_store::Write;
use holdfast_tests::{PATIENCE, Signal, eventually, until};

use super::Rig;
use crate::{
    fencing::settle,
    stage::{self, HOUR, begin, commit, commit_ahead_of},
};

const SETTINGS: &str = "heartbeat.session_grace = '30m'";
const FALL_SILENT: &str = "UPDATE gateways SET heard_at = now() - interval '2 hours'";

fn opened(opening: &LinkOpening) -> LinkNews {
    LinkNews { opening: opening.clone(), closed: None }
}

fn closed(opening: &LinkOpening) -> LinkNews {
    let disconnect = Ending::Broken.record(opening.opened_at);
    LinkNews { opening: opening.clone(), closed: Some((disconnect, Default::default())) }
}

impl Rig {
    /// Returns once heartbeat has dealt with it. It is known by a link of a new session, which goes with it.
    async fn report(&self, from: GatewayTerm, news: LinkNews) {
        let marker = stage::opening(stage::session(&self.store).await);
        let report = LinkReport { from, links: vec![news, opened(&marker)] };
        until("the report to be stored", async || self.backends.bus.enqueue(&report).await.is_ok()).await;
        let is_recorded = async || self.store.link_get(marker.session, marker.id).await.unwrap().is_some();
        until("the report to be recorded", is_recorded).await;
    }

    /// `None` while it is open.
    async fn disconnect(&self, link: &LinkOpening) -> Option<String> {
        Some(self.store.link_get(link.session, link.id).await.unwrap().unwrap().disconnect?.detail)
    }

    async fn session_state(&self, session: SessionId) -> State {
        self.store.session_get(session).await.unwrap().unwrap().state
    }

    async fn until_ended(&self, session: SessionId) {
        until("the session to end", async || self.session_state(session).await.is_over()).await;
    }

    /// Waits until heartbeat has looked at a session's grace, and fails unless it gave it more time.
    async fn until_reprieved(&self, session: SessionId) {
        let before = self.session_state(session).await;
        let moved = async || Some(self.session_state(session).await).filter(|state| *state != before);
        let after = eventually("the grace to be looked at", moved).await;
        assert!(matches!(after, State::Grace { .. }), "{after:?}");
    }
}

#[tokio::test]
async fn reports_that_come_twice_or_out_of_order_are_logged_once_and_in_order() {
    let (rig, gateway) = (Rig::start(SETTINGS).await, stage::gateway());
    let _heartbeat = rig.worker("heartbeat").await;
    for order in [[opened, opened, closed, closed], [closed, opened, closed, opened]] {
        let link = stage::opening(stage::session(&rig.store).await);
        for news in order {
            rig.report(gateway, news(&link)).await;
        }
        assert_eq!(rig.disconnect(&link).await.as_deref(), Some("connection_lost"));
        assert_eq!(rig.kinds(link.session).await, ["link.opened", "link.closed"]);
    }
}

#[tokio::test]
async fn grace_begins_with_the_close_of_the_users_last_link() {
    let (rig, gateway) = (Rig::start(SETTINGS).await, stage::gateway());
    let _heartbeat = rig.worker("heartbeat").await;
    let session = stage::session_in_grace(&rig.store, HOUR).await;
    let [old, new, watcher] = [Peer::Client, Peer::Client, Peer::Watcher]
        .map(|peer| LinkOpening { peer, ..stage::opening(session) });
    for news in [opened(&old), opened(&new), opened(&watcher), closed(&old)] {
        rig.report(gateway, news).await;
        assert_eq!(rig.session_state(session).await, State::Active);
    }
    rig.report(gateway, closed(&new)).await;
    assert!(matches!(rig.session_state(session).await, State::Grace { .. }));
    assert_eq!(rig.kinds(session).await[5..], ["link.closed", "session.grace"]);
}

#[tokio::test]
async fn a_gateway_is_dead_only_when_both_its_beacon_and_its_lease_have_stopped() {
    let rig = Rig::start(SETTINGS).await;
    let session = stage::session(&rig.store).await;
    let [without_nats, without_redis, dead] = [(); 3].map(|()| stage::gateway());
    let mut links = Vec::new();
    for gateway in [without_nats, without_redis, dead] {
        links.push(stage::link(&rig.store, session, gateway).await);
    }
    rig.execute(FALL_SILENT).await;
    let claimant = rig.backends.fencing.claimant();
    until("a lease", async || claimant.take(&[without_nats.to_string()]).await.is_ok()).await;
    rig.store.gateway_heard(without_redis).await.unwrap();

    // One pass judges all three before it closes any link.
    let _heartbeat = rig.worker("heartbeat").await;
    assert_eq!(eventually("a close", async || rig.disconnect(&links[2]).await).await, "gateway_died");
    for (from, standing) in
        [(without_nats, Standing::Alive), (without_redis, Standing::Alive), (dead, Standing::WrittenOff)]
    {
        let answer = async || rig.backends.bus.call(Replica::Any, &Beacon { from }, PATIENCE).await.ok();
        assert_eq!(eventually("an answer to a beacon", answer).await, standing);
    }
    assert_eq!([rig.disconnect(&links[0]).await, rig.disconnect(&links[1]).await], [None, None]);

    rig.report(dead, opened(&links[2])).await;
    assert!(rig.disconnect(&links[2]).await.is_some(), "a late report of the dead term reopened its link");
    rig.report(GatewayTerm { term: 2, ..dead }, opened(&links[2])).await;
    assert_eq!(rig.disconnect(&links[2]).await, None);
}

#[tokio::test]
async fn a_close_out_that_a_crash_cut_short_is_finished_with_all_that_follows_from_it() {
    let (rig, gateway) = (Rig::start(SETTINGS).await, stage::gateway());
    let session = stage::session_in_grace(&rig.store, HOUR).await;
    // More than are closed in one transaction.
    let mut links = Vec::from_iter((0..300).map(|_| stage::opening(session)));
    links[0].peer = Peer::App;
    commit(&rig.store, async |tx| {
        let row = tx.session_lock(&[session]).await?.remove(0);
        tx.link_record_openings(&Vec::from_iter(links.iter().map(|link| (link, gateway)))).await?;
        tx.session_advance(&row, Input::Links { any_open: true }, HOUR).await.map(drop)
    })
    .await;
    let app = stage::app(&rig.store, session, stage::app_starts_on(links[0].id)).await;
    rig.execute("DELETE FROM outbox; UPDATE gateways SET written_off = true").await;

    let _replicas = (rig.worker("heartbeat").await, rig.worker("heartbeat").await);
    until("every link to close", async || rig.store.link_list_open_on(gateway, 1).await.unwrap().is_empty())
        .await;
    let kinds = rig.kinds(session).await;
    let count = |kind| kinds.iter().filter(|it| *it == kind).count();
    assert_eq!(["link.closed", "session.grace", "app.grace_period"].map(count), [300, 1, 1]);
    assert_eq!(rig.store.app_get(&app).await.unwrap().unwrap().state.status(), AppStatus::GracePeriod);
}

#[tokio::test]
async fn an_overdue_session_ends_unless_the_holds_show_a_link_that_was_not_reported() {
    let rig = Rig::start(SETTINGS).await;
    let back = stage::session_in_grace(&rig.store, Duration::ZERO).await;
    let gone = stage::session_in_grace(&rig.store, Duration::ZERO).await;
    let _link = rig.hold(back, holds::LINK).await;

    let _heartbeat = rig.worker("heartbeat").await;
    rig.until_ended(gone).await;
    rig.until_reprieved(back).await;
    let events = rig.events(gone).await;
    assert_eq!((events.len(), events[0]["data"]["reason"].as_str()), (1, Some("grace_expired")));
}

#[tokio::test]
async fn an_emptied_redis_ends_no_session_and_condemns_no_gateway_until_it_is_sure_again() {
    let rig = Rig::start(SETTINGS).await;
    let link = stage::link(&rig.store, stage::session(&rig.store).await, stage::gateway()).await;
    rig.execute(FALL_SILENT).await;
    let session = stage::session_in_grace(&rig.store, Duration::ZERO).await;
    rig.servers.redis.empty().await;

    // The watch on gateways has the same period, so it has had its turns too.
    let _heartbeat = rig.worker("heartbeat").await;
    rig.until_reprieved(session).await;
    assert_eq!(rig.disconnect(&link).await, None);

    settle(&rig.servers.redis).await;
    rig.until_ended(session).await;
    eventually("the link to close", async || rig.disconnect(&link).await).await;
}

#[tokio::test]
async fn a_user_who_comes_back_as_the_grace_is_being_ended_keeps_the_session() {
    let rig = Rig::start(SETTINGS).await;
    let heartbeat = rig.worker("heartbeat").await;
    heartbeat.process.signal(Signal::STOP);
    let back = stage::session_in_grace(&rig.store, Duration::ZERO).await;
    let next_in_line = stage::session_in_grace(&rig.store, Duration::ZERO).await;
    let mut comeback = begin(&rig.store).await;
    let row = comeback.session_lock(&[back]).await.unwrap().remove(0);
    assert_eq!(
        comeback.session_advance(&row, Input::Links { any_open: true }, HOUR).await.unwrap(),
        Write::Done
    );

    heartbeat.process.signal(Signal::CONT);
    commit_ahead_of(&rig.servers.postgres, comeback, rig.until_ended(next_in_line)).await;
    assert_eq!(rig.session_state(back).await, State::Active);
    assert_eq!(rig.kinds(back).await, ["session.active"]);
}
