//! The clients. Each goes on until it is told to finish, sees its work through, and deletes its session.

mod app_server;
mod apps;
mod events;
mod inputs;
mod limited;
mod lobbies;
mod sandboxes;
mod tasks;

use std::{ops::Range, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use holdfast_client::{
    Client,
    protocol::{
        SessionId,
        api::NewSession,
        usage::{UsageQuery, UsageRow},
    },
};
use holdfast_doubles::{openclaw::Double, wolf::Remote};
use holdfast_tests::{Answer, Api};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::{task::JoinHandle, time::Instant};
use tokio_util::sync::CancellationToken;

use self::app_server::AppServer;
use crate::{
    cluster::{GATEWAYS, PATIENCE, retry},
    history::{Fact, History},
};

/// What each client is given.
#[derive(Clone)]
pub struct User {
    client: Client,
    api: Api,
    history: Arc<History>,
    finishing: CancellationToken,
    sessions: Arc<Mutex<Vec<SessionId>>>,
    rng: Arc<Mutex<SmallRng>>,
}

pub struct Traffic {
    admin: User,
    agent: Arc<Double>,
    app: Arc<AppServer>,
    clients: Vec<(String, JoinHandle<()>)>,
}

impl Traffic {
    pub async fn start(
        token: &str,
        seed: u64,
        history: Arc<History>,
        agent: Arc<Double>,
        wolf: &Remote,
    ) -> anyhow::Result<Self> {
        let admin = User {
            client: Client::new(GATEWAYS, token)?,
            api: Api::new(GATEWAYS.map(String::from).into(), token),
            history,
            finishing: CancellationToken::new(),
            sessions: Arc::default(),
            rng: Arc::new(Mutex::new(SmallRng::seed_from_u64(seed))),
        };
        let app = AppServer::start(&admin).await?;
        tokio::spawn(tasks::play_agent(agent.clone()));
        let mut traffic = Self { admin, agent, app: app.clone(), clients: Vec::new() };
        for _ in 0..2 {
            traffic.add("events", |user| events::run(user).boxed()).await?;
            traffic.add("inputs", |user| inputs::run(user).boxed()).await?;
            traffic.add("apps", |user| apps::run(user, app.clone()).boxed()).await?;
        }
        for template in ["frozen", "filed", "both", "filed"] {
            traffic.add(template, |user| sandboxes::run(user, template).boxed()).await?;
        }
        for _ in 0..3 {
            traffic.add("tasks", |user| tasks::run(user).boxed()).await?;
        }
        for stay in [3_000..15_000, 30_000..90_000] {
            traffic.add("lobbies", |user| lobbies::run(user, wolf.clone(), stay).boxed()).await?;
        }
        limited::set_limits(&traffic.admin).await?;
        for has_sandbox in [true, false, true, false, true] {
            traffic.add(limited::TENANT, |user| limited::run(user, has_sandbox).boxed()).await?;
        }
        Ok(traffic)
    }

    async fn add(
        &mut self,
        kind: &str,
        run: impl FnOnce(User) -> BoxFuture<'static, anyhow::Result<()>>,
    ) -> anyhow::Result<()> {
        let (name, admin) = (format!("{kind}-{}", self.clients.len()), &self.admin);
        let holder = json!({ "user": name, "tenant": (kind == limited::TENANT).then_some(kind) });
        let token = admin.client.create_token(&serde_json::from_value(holder)?).await?.token;
        let rng = Arc::new(Mutex::new(SmallRng::seed_from_u64(admin.pick(0..u64::MAX))));
        let mut user = User { api: admin.api.with_token(&token), rng, ..admin.clone() };
        user.client = user.client_from(self.clients.len() % 2)?;

        let (work, history, label) = (run(user), admin.history.clone(), name.clone());
        let client = tokio::spawn(async move {
            if let Err(error) = work.await {
                history.record(Fact::Broke { what: format!("the client {label}: {error:#}") });
            }
        });
        self.clients.push((name, client));
        Ok(())
    }

    /// Returns the clients that were still not served at the deadline.
    pub async fn finish(&mut self, deadline: Instant) -> Vec<String> {
        self.admin.finishing.cancel();
        let mut unfinished = Vec::new();
        for (name, client) in &mut self.clients {
            if !matches!(tokio::time::timeout_at(deadline, &mut *client).await, Ok(Ok(()))) {
                client.abort();
                unfinished.push(format!("the client {name}"));
            }
        }
        unfinished
    }

    pub fn leftovers(&self) -> Vec<String> {
        let runs = self.agent.running().into_iter().map(|prompt| format!("the agent's run of {prompt}"));
        runs.chain(self.app.open_links().into_iter().map(|user| format!("a link of the app of {user}")))
            .collect()
    }

    pub async fn record_logs(&self) -> anyhow::Result<()> {
        let (sessions, mut events) = (self.admin.sessions.lock().clone(), 0);
        for session in sessions {
            for event in self.admin.log_of(session).await? {
                events += 1;
                let text = |field: &str| event[field].as_str().unwrap_or_default().to_owned();
                self.admin.history.record(Fact::Logged {
                    session: session.to_string(),
                    id: text("id"),
                    cursor: text("cursor"),
                    kind: text("kind"),
                    time: chrono::DateTime::parse_from_rfc3339(&text("at"))?.timestamp_millis(),
                    data: event["data"].clone(),
                });
            }
        }
        self.record_usage(events).await
    }

    /// Events are counted a little after they are stored, so it waits for that many. The checker judges a shortfall.
    async fn record_usage(&self, events: u64) -> anyhow::Result<()> {
        let query = UsageQuery {
            from: Some("2000-01-01".into()),
            by: Some("session".into()),
            ..UsageQuery::default()
        };
        let report = || self.admin.client.usage(None, &query);
        let has_all = || async {
            anyhow::ensure!(report().await?.total.events >= events);
            Ok(())
        };
        let _ = retry("every event to be counted", has_all).await;
        for UsageRow { session, amounts, .. } in report().await?.rows {
            self.admin.history.record(Fact::Billed {
                session: session.map(|id| id.to_string()).unwrap_or_default(),
                awake_seconds: amounts.awake_seconds,
                asleep_seconds: amounts.asleep_seconds,
                tasks: amounts.tasks.try_into()?,
                events: amounts.events.try_into()?,
            });
        }
        Ok(())
    }
}

impl User {
    /// A resuming client of its own, which tries this gateway first.
    fn client_from(&self, gateway: usize) -> anyhow::Result<Client> {
        Ok(Client::new([GATEWAYS[gateway], GATEWAYS[1 - gateway]], &self.api.token)?.with_patience(PATIENCE))
    }

    fn pick(&self, range: Range<u64>) -> u64 {
        self.rng.lock().random_range(range)
    }

    fn any_gateway(&self) -> Api {
        self.api.via(self.pick(0..2) as usize)
    }

    fn goes_on(&self) -> bool {
        !self.finishing.is_cancelled()
    }

    async fn pause(&self, millis: Range<u64>) {
        self.finishing
            .run_until_cancelled(tokio::time::sleep(Duration::from_millis(self.pick(millis))))
            .await;
    }

    async fn new_session(&self, request: Value) -> anyhow::Result<SessionId> {
        let session = self.client.create_session(&serde_json::from_value::<NewSession>(request)?).await?.id;
        self.sessions.lock().push(session);
        Ok(session)
    }

    async fn log_of(&self, session: SessionId) -> anyhow::Result<Vec<Value>> {
        let (mut events, mut cursor) = (Vec::new(), "oldest".to_owned());
        loop {
            let path = format!("/sessions/{session}/history?limit=1000&cursor={cursor}");
            let read = || async {
                let answer = Answer::try_to(self.any_gateway().request(Method::GET, &path)).await?;
                anyhow::ensure!(answer.status == 200, "{}", answer.body);
                Ok(answer.body)
            };
            let page = retry("a session's log", read).await?;
            events.extend(page["events"].as_array().into_iter().flatten().cloned());
            match page["cursor"].as_str() {
                Some(next) if page["more"] == true => cursor = next.into(),
                _ => return Ok(events),
            }
        }
    }
}
