//! Archiving and retention, and a deployment that has not added log-keeper yet.

use holdfast_bus::{Error, Log, Wanted};
use holdfast_machines::resume::Reader;
use holdfast_protocol::{Position, SessionId};
use holdfast_tests::{
    Api, PATIENCE, Process, free_port,
    servers::{Moment, Nats, NatsProgram, Servers, Trap},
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
    /// The ids of the events after `cursor`, and the reasons of the resets between them. Both directions must agree.
    async fn read(&self, session: SessionId, cursor: Option<Position>) -> Vec<String> {
        let (log, wanted) =
            (self.backends.logs.first(), Wanted::all_of(Reader { session, with_links: false }, 5));
        let (extent, mut both) = (log.extent().await.unwrap(), [Vec::new(), Vec::new()]);
        for (backwards, seen) in [false, true].into_iter().zip(&mut both) {
            let mut at = if backwards { extent.end() } else { cursor.unwrap_or(extent.oldest()) };
            loop {
                let read = if backwards {
                    log.replay_back(wanted, at).await
                } else {
                    log.replay(wanted, at, extent.end()).await
                };
                at = match read.unwrap() {
                    Ok(page) if page.events.is_empty() => break,
                    Ok(page) => {
                        seen.extend(page.events.iter().map(|(_, event)| event.id.to_string()));
                        page.reached
                    }
                    Err(gap) => {
                        seen.push(gap.reason.to_string());
                        gap.continue_from
                    }
                };
            }
        }
        let [forwards, backwards] = both;
        assert!(
            cursor.is_some() || forwards.iter().eq(backwards.iter().rev()),
            "{forwards:?}, and backwards {backwards:?}"
        );
        forwards
    }

    async fn count(&self, table: &str) -> i64 {
        self.servers.postgres.column::<i64>(&format!("SELECT count(*) FROM {table}")).await[0]
    }
}

#[tokio::test]
async fn without_it_all_is_kept_and_two_replicas_then_catch_up_and_reset_only_who_missed_something() {
    let rig = Rig::start(&format!("{KEEP_NOTHING}\nheartbeat.sample_interval = '50ms'")).await;
    let log = rig.backends.logs.first();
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
    assert_eq!(rig.read(quiet, Some(cursor)).await, [""; 0]);
    assert_eq!([rig.read(busy, Some(cursor)).await, rig.read(quiet, None).await], [["expired"]; 2]);
    until("old rows to go", async || rig.count("revocations").await == 0).await;
    until("the gauge", async || replica.metrics().await.contains("\nholdfast_log_bytes")).await;
}

fn ids(range: std::ops::Range<usize>) -> Vec<String> {
    range.map(|id| id.to_string()).collect()
}

#[tokio::test]
async fn without_it_a_full_log_refuses_and_it_opens_one_that_is_full_to_the_last_byte() {
    let mut rig = Rig::start(SMALL).await;
    let (log, session) = (rig.backends.logs.first().clone(), stage::session(&rig.store).await);
    let mut stored = 0;
    let refusal = loop {
        match log
            .append(session, &event(stored, "x".repeat(8 << 10)), std::time::Duration::from_secs(1))
            .await
        {
            Ok(_) => stored += 1,
            Err(error) => break error,
        }
    };
    assert!(matches!(refusal, Error::Full) && stored > 25, "{refusal} after {stored}");
    while log.check_writes().await.is_ok() {}
    rig.servers.nats.kill().await;
    rig.servers.nats.start_again().await;

    let _log_keeper = rig.worker("log-keeper").await;
    for id in stored..64 {
        append(&log, session, id).await;
    }
    assert_eq!(rig.read(session, None).await, ids(0..64));
}

#[tokio::test]
async fn killed_before_or_after_its_commit_it_loses_and_doubles_nothing() {
    for moment in [Moment::BeforeCommit, Moment::InCommit] {
        let rig = Rig::start("log.recent = '1ms'\nlog.trim_interval = '20ms'").await;
        let (log, session) = (rig.backends.logs.first(), stage::session(&rig.store).await);
        for id in 0..20 {
            append(log, session, id).await;
        }
        let mut trap = Trap::install(&rig.servers.postgres.url()).await;
        trap.set("archived", moment).await;
        let doomed = rig.worker("log-keeper").await;
        trap.sprung().await;
        doomed.kill().await;
        trap.release().await;

        let _log_keeper = rig.worker("log-keeper").await;
        until_dropped(log, append(log, session, 20).await).await;
        assert_eq!(
            rig.read(session, None).await,
            ids(0..21),
            "events were dropped before they were archived"
        );
    }
}

#[tokio::test]
async fn what_was_dropped_unarchived_or_is_damaged_is_a_reset_in_its_place_for_those_who_may_have_had_it() {
    let rig = Rig::start("log.recent = '1ms'\nlog.trim_interval = '20ms'").await;
    let log = rig.backends.logs.first();
    let (session, quiet) = (stage::session(&rig.store).await, stage::session(&rig.store).await);
    let archive = async |id| {
        let _log_keeper = rig.worker("log-keeper").await;
        until_dropped(log, append(log, session, id).await).await;
    };
    archive(0).await;

    // As a heartbeat of release 0.1.0 trims.
    let (start, trimmed) = (log.extent().await.unwrap().dropped_through, append(log, session, 1).await);
    let whose = [(
        session,
        holdfast_store::SessionTrim { last_event: trimmed.sequence, last_without_links: trimmed.sequence },
    )];
    let mut tx = rig.store.begin(None).await.unwrap();
    tx.trim_record(trimmed.epoch, start, trimmed.sequence, &whose.into()).await.unwrap();
    tx.commit().await.unwrap();
    log.trim(trimmed).await.unwrap();
    assert_eq!(rig.read(session, None).await, ["0", "expired"]);
    archive(2).await;
    assert_eq!(
        (rig.read(session, None).await, rig.read(quiet, None).await),
        (["0", "expired", "2"].map(String::from).into(), vec![])
    );

    // As its stream's own limit does, with no record.
    log.trim(append(log, session, 3).await).await.unwrap();
    archive(4).await;
    rig.execute("UPDATE archive_runs SET data = 'damaged' WHERE last_sequence = (SELECT min(last_sequence) FROM archive_runs)").await;
    assert_eq!(rig.read(session, None).await, ["log_rewound", "expired", "2", "expired", "4"]);
    assert_eq!(rig.read(quiet, None).await, ["expired"]);
    assert_eq!(rig.read(stage::session(&rig.store).await, None).await, [""; 0]);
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
