//! Turns news of links into rows, events, and the grace of sessions and apps, all in one transaction.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use holdfast_bus::Replica;
use holdfast_machines::{
    app,
    link_record::{Effect, Input, State},
    session,
};
use holdfast_protocol::{
    Change, Disconnect, GatewayId, LinkId, LinkOpening, LinkStats, SessionId,
    messages::{LinkNews, LinkReport, StopLink},
};
use holdfast_service::Backends;
use holdfast_store::{LinkRow, SessionRow, Tx};
use holdfast_telemetry::{self as telemetry, trace};
use opentelemetry::{KeyValue, metrics::Counter};

/// One thing learned about one link.
pub struct Update {
    pub opening: LinkOpening,
    pub input: Input,
    pub disconnect: Option<Disconnect>,
    pub stats: Option<LinkStats>,
}

pub struct Recorder {
    backends: Backends,
    disconnects: Counter<u64>,
}

impl Recorder {
    pub fn new(backends: &Backends) -> Self {
        let disconnects = telemetry::counter("holdfast.disconnects", "Links closed, by reason");
        Self { backends: backends.clone(), disconnects }
    }

    pub async fn record_report(&self, LinkReport { from, links }: LinkReport) -> anyhow::Result<()> {
        self.backends.store.gateway_register(from).await?;
        let term = from.term;
        let updates = links.into_iter().map(|LinkNews { opening, closed }| {
            let input = if closed.is_some() { Input::Closed { term } } else { Input::Opened { term } };
            let (disconnect, stats) = closed.unzip();
            Update { opening, input, disconnect, stats }
        });
        self.record(from.gateway, updates.collect()).await
    }

    #[tracing::instrument(name = "record links", skip_all, fields(%gateway, links = updates.len()))]
    pub async fn record(&self, gateway: GatewayId, updates: Vec<Update>) -> anyhow::Result<()> {
        let mut tx = self.backends.begin().await?;
        let sessions =
            tx.session_lock(&Vec::from_iter(updates.iter().map(|update| update.opening.session))).await?;
        let known = tx.link_get_many(&Vec::from_iter(updates.iter().map(|update| update.opening.id))).await?;
        let mut rows: HashMap<LinkId, LinkRow> = known.into_iter().map(|row| (row.opening.id, row)).collect();

        let (mut changed, mut changes) = (BTreeSet::new(), Vec::new());
        for update in updates {
            let (session, id) = (update.opening.session, update.opening.id);
            // A session that was pruned meanwhile has nothing left to record against.
            if sessions.binary_search_by_key(&session, |row| row.id).is_err() {
                continue;
            }
            let row = rows.entry(id).or_insert_with(|| unknown(update.opening.clone(), gateway));
            if let Some(announced) = apply(row, update) {
                changed.insert(id);
                changes.extend(announced.into_iter().map(|change| (session, change)));
            }
        }
        tx.link_put_many(&Vec::from_iter(changed.iter().filter_map(|id| rows.get(id)))).await?;
        for (session, change) in &changes {
            tx.emit(*session, change.clone());
        }
        self.draw_consequences(
            &mut tx,
            &sessions,
            &Vec::from_iter(changed.iter().filter_map(|id| rows.get(id))),
        )
        .await?;
        tx.commit().await?;

        for (session, change) in changes {
            self.follow_up(session, change);
        }
        Ok(())
    }

    async fn draw_consequences(
        &self,
        tx: &mut Tx,
        sessions: &[SessionRow],
        links: &[&LinkRow],
    ) -> anyhow::Result<()> {
        let settings = &self.backends.settings;
        let mut apps = tx.app_get_in(&Vec::from_iter(sessions.iter().map(|row| row.id))).await?;
        let mortal = Vec::from_iter(sessions.iter().filter(|row| row.end_when_gone));
        let concerned =
            Vec::from_iter(mortal.iter().map(|row| row.id).chain(apps.iter().map(|app| app.session)));
        let present = tx.link_users_present(&concerned).await?;

        let (policy, traceparent) = (settings.app_policy(), trace::current());
        for app in &mut apps {
            let session = app.session;
            for link in links.iter().filter(|link| link.opening.session == session) {
                let input = match link.disconnect {
                    _ if link.opening.peer.is_user() => {
                        app::Input::User { present: present.contains(&session) }
                    }
                    Some(_) => app::Input::LinkLost(link.opening.id),
                    None => continue,
                };
                tx.app_advance(app, input, &policy, traceparent.clone());
            }
        }
        tx.app_put_many(&apps).await?;
        for row in mortal {
            let links = session::Input::Links { any_open: present.contains(&row.id) };
            // The row is locked, so this write has no rival.
            let _ = tx.session_advance(row, links, settings.heartbeat.session_grace).await?;
        }
        Ok(())
    }

    fn follow_up(&self, session: SessionId, change: Change) {
        match change {
            Change::LinkClosed { disconnect, .. } => {
                self.disconnects.add(1, &[KeyValue::new("reason", disconnect.reason.as_str())]);
            }
            // Only now that the new link is on record: the old one's close must find it there.
            Change::LinkOpened(LinkOpening { replaces: Some(link), .. }) => {
                tokio::spawn(stop_replaced(self.backends.clone(), session, link));
            }
            _ => {}
        }
    }
}

fn unknown(opening: LinkOpening, gateway: GatewayId) -> LinkRow {
    LinkRow { opening, gateway, state: State::Unknown, disconnect: None, stats: None }
}

/// Changes `row` and returns the events to emit, or `None` if the update is old news.
fn apply(row: &mut LinkRow, update: Update) -> Option<Vec<Change>> {
    let (state, effects) = row.state.handle(update.input);
    if state == row.state {
        return None;
    }
    row.state = state;
    row.stats = update.stats;
    if !effects.is_empty() {
        row.disconnect = update.disconnect;
    }
    let announce = |effect: &Effect| match effect {
        Effect::AnnounceOpened => Some(Change::LinkOpened(row.opening.clone())),
        Effect::AnnounceClosed => Some(Change::LinkClosed {
            id: row.opening.id,
            disconnect: row.disconnect.clone()?,
            stats: row.stats.clone(),
        }),
    };
    Some(effects.iter().filter_map(announce).collect())
}

/// A courtesy: if it fails, the old link runs out of pings, or dies with its gateway.
async fn stop_replaced(backends: Backends, session: SessionId, link: LinkId) {
    if let Ok(Some(LinkRow { gateway, disconnect: None, .. })) = backends.store.link_get(session, link).await
    {
        let stop = StopLink { session, link, replaced: true };
        let _ = backends.bus.call(Replica::Gateway(gateway), &stop, Duration::from_secs(1)).await;
    }
}
