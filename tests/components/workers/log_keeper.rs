//! Retention, and a deployment that has not added log-keeper yet.

use holdfast_bus::Log;
use holdfast_machines::resume::judge_trimmed;
use holdfast_protocol::{Position, SessionId, frame::ResetReason};
use holdfast_tests::{
    Api, PATIENCE, Process, free_port,
    servers::{Nats, NatsProgram, Servers},
    until,
};

use super::Rig;
use crate::{
    bus::{SESSION, event, events, open},
    stage,
};

/// All that is stored is past its retention at once.
const KEEP_NOTHING: &str = "log.retention = '1ms'\nlog.trim_interval = '20ms'";
const SMALL: &str = "log.max_size = '256KiB'\nlog.trim_interval = '20ms'\ngateway.max_message_size = '16KiB'";
const USERS: &str = include_str!("../../../deploy/nats/users.conf");

async fn append(log: &Log, session: SessionId, id: usize) -> Position {
    log.append(session, &event(id, "x".repeat(8 << 10)), PATIENCE).await.unwrap().position
}

async fn until_dropped(log: &Log, through: Position) {
    until("a trim", async || log.extent().await.unwrap().dropped_through >= through.sequence).await;
}

impl Rig {
    /// What a reader gets whose cursor is older than the log.
    async fn reset(&self, session: SessionId, cursor: Position) -> Option<ResetReason> {
        let extent = self.backends.log.extent().await.unwrap();
        assert!(cursor.sequence < extent.dropped_through);
        let trimmed = self.store.trim_get(extent.epochs.log(), session, false).await.unwrap();
        judge_trimmed(cursor, &extent, trimmed).map(|gap| gap.reason)
    }

    async fn count(&self, table: &str) -> i64 {
        self.servers.postgres.column::<i64>(&format!("SELECT count(*) FROM {table}")).await[0]
    }
}

#[tokio::test]
async fn without_it_all_is_kept_and_two_replicas_then_catch_up_and_reset_only_who_missed_something() {
    let rig = Rig::start(&format!("{KEEP_NOTHING}\nheartbeat.sample_interval = '50ms'")).await;
    let log = &rig.backends.log;
    let (quiet, busy) = (stage::session(&rig.store).await, stage::session(&rig.store).await);
    let cursor = append(log, quiet, 0).await;
    let last = append(log, busy, 1).await;
    rig.execute("INSERT INTO revocations VALUES ('acme', 'ann', now(), now() - interval '2 years')").await;

    let _heartbeat = rig.worker("heartbeat").await;
    until("heartbeat to have run for a while", async || rig.count("samples").await >= 10).await;
    assert_eq!([events(log, quiet).await.len(), events(log, busy).await.len()], [1, 1]);
    assert_eq!(rig.count("revocations").await, 1);

    let (replica, _rival) = tokio::join!(rig.worker("log-keeper"), rig.worker("log-keeper"));
    until_dropped(log, last).await;
    assert_eq!(rig.reset(quiet, cursor).await, None);
    assert_eq!(rig.reset(busy, cursor).await, Some(ResetReason::Expired));
    until("old rows to go", async || rig.count("revocations").await == 0).await;
    until("the gauge", async || replica.metrics().await.contains("\nholdfast_log_bytes")).await;
}

#[tokio::test]
async fn without_it_a_full_log_keeps_more_than_with_it_and_no_gap_is_silent() {
    let rig = Rig::start(SMALL).await;
    let log = &rig.backends.log;
    let (victim, noisy) = (stage::session(&rig.store).await, stage::session(&rig.store).await);
    let cursor = append(log, victim, 0).await;
    append(log, victim, 1).await;
    for id in 0..64 {
        append(log, noisy, id).await;
    }
    let kept = events(log, noisy).await.len();
    assert_eq!(rig.reset(victim, cursor).await, Some(ResetReason::Expired));

    let _log_keeper = rig.worker("log-keeper").await;
    until("a trim", async || events(log, noisy).await.len() < kept).await;
    assert_eq!(rig.reset(victim, cursor).await, Some(ResetReason::Expired));
}

#[tokio::test]
async fn it_waits_for_its_nats_user_and_the_doctor_says_what_to_add() {
    let users = USERS.replace("$NATS_PASSWORD_", "");
    let old_users = users.replace("log-keeper", "someone-else");
    let mut servers =
        Servers::start_with(Nats::start_with(NatsProgram::Current, &old_users), KEEP_NOTHING).await;
    let doctor =
        |servers: &Servers| String::from_utf8(servers.cli(&["doctor"]).output().unwrap().stdout).unwrap();

    servers.nats.login = Some("log-keeper:LOG_KEEPER".into());
    let (_reservation, port) = free_port();
    let mut serve = servers.cli(&["serve", "log-keeper"]);
    serve.env("HOLDFAST_LOG__LISTEN", format!("127.0.0.1:{port}"));
    let log_keeper = Process::start(&mut serve, servers.scratch("log-keeper.log"));
    log_keeper.says("authorization violation").await;
    let readiness = format!("http://127.0.0.1:{port}/readyz");
    until("it to be unready", async || Api::probe(&readiness).await.is_some_and(|it| it.status == 503)).await;

    servers.nats.login = Some("holdfast:HOLDFAST".into());
    let said = doctor(&servers);
    for advice in ["FAILED  log-keeper (0)", "holdfast serve log-keeper", "NATS_PASSWORD_LOG_KEEPER"] {
        assert!(said.contains(advice), "{said}");
    }

    servers.nats.stop().await;
    servers.nats.config = users;
    servers.nats.start_again().await;
    until("the doctor to find it", async || doctor(&servers).contains("ok      log-keeper (1)")).await;

    servers.nats.login = Some("ws-gateway:WS_GATEWAY".into());
    let log = open(servers.nats.url(), &servers.postgres).await;
    until_dropped(&log, append(&log, SESSION, 0).await).await;
    assert!(!servers.nats.process().output().contains("Permissions Violation"));
}
