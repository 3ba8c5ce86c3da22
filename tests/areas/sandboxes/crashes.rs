//! A controller is killed, or frozen, at each step.
//!
//! A trigger in Postgres makes it wait at the write of a chosen phase. Killed there *before* the commit, it
//! has made the last step's call and not recorded it; killed *in* the commit, it has recorded its intent and
//! not acted on it.

use holdfast_tests::{Counter, Engine, Signal, Stack, signal, until};
use sqlx::{Connection, PgConnection};

use super::{names_on, start, timeline};

const SHORT_LEASE: &str = "redis.lease = '2s'";

#[derive(Clone, Copy, Debug)]
enum Moment {
    BeforeCommit,
    InCommit,
}

struct Trap(PgConnection);

impl Trap {
    async fn install(stack: &Stack) -> Self {
        let mut connection = PgConnection::connect(&stack.info.servers["postgres"]).await.unwrap();
        let triggers = "
            CREATE TABLE trap (phase text, moment text);
            CREATE FUNCTION spring() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                IF NEW.state <> OLD.state AND EXISTS (SELECT FROM trap WHERE phase = NEW.state #>> '{phase,name}' AND moment = TG_ARGV[0])
                THEN PERFORM pg_advisory_xact_lock(1); END IF;
                RETURN NEW;
            END $$;
            CREATE TRIGGER early AFTER UPDATE ON sandboxes FOR EACH ROW EXECUTE FUNCTION spring('BeforeCommit');
            CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON sandboxes INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION spring('InCommit');";
        sqlx::raw_sql(triggers).execute(&mut connection).await.unwrap();
        Self(connection)
    }

    async fn set(&mut self, phase: &str, moment: Moment) {
        sqlx::query("SELECT pg_advisory_lock(1)").execute(&mut self.0).await.unwrap();
        sqlx::query("INSERT INTO trap VALUES ($1, $2)")
            .bind(phase)
            .bind(format!("{moment:?}"))
            .execute(&mut self.0)
            .await
            .unwrap();
    }

    async fn sprung(&mut self) {
        let waiting = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND objid = 1 AND NOT granted";
        until("the controller to reach the trap", async || {
            sqlx::query(waiting).fetch_optional(&mut self.0).await.unwrap().is_some()
        })
        .await;
    }

    async fn release(&mut self) {
        sqlx::raw_sql("DELETE FROM trap; SELECT pg_advisory_unlock(1)").execute(&mut self.0).await.unwrap();
    }

    async fn kill_there(&mut self, stack: &Stack) {
        self.sprung().await;
        let victim = stack.pids("snapshot-controller")[0];
        signal(victim, Signal::KILL);
        until("the controller to die", async || !holdfast_tests::is_alive(victim)).await;
        self.release().await;
        stack.recovered("snapshot-controller", victim).await;
    }
}

/// One sandbox, with its files, and with its memory unless the method gives that up.
async fn nothing_is_lost(counter: &Counter, method: &str, count: &mut u64, number: u64) {
    *count = if method == "filesystem" { 1 } else { *count + 1 };
    assert_eq!((number, counter.read("note").await), (*count, "kept".into()));
    assert_eq!(counter.processes().len(), 1);
}

async fn killed_at_each_step(engine: &Engine, method: &str, sleep_phases: &[&str]) -> (Stack, Counter) {
    let (stack, counter) =
        start(engine, SHORT_LEASE, &format!("idle_after = '1s'\nmethods = ['{method}']")).await;
    // A link keeps it awake until the trap is set, and a resumed one wakes nothing.
    let cursor = counter.api.connect(&counter.session).await.cursor;
    let mut link = counter.api.resume(&counter.session, &cursor).await;
    let (mut trap, mut count) = (Trap::install(&stack).await, counter.next().await);

    for moment in [Moment::BeforeCommit, Moment::InCommit] {
        for phase in sleep_phases {
            trap.set(phase, moment).await;
            drop(link);
            trap.kill_there(&stack).await;
            assert_eq!(counter.is("paused").await["method"], method, "killed {moment:?} of {phase}");
            link = counter.api.resume(&counter.session, &cursor).await;
            nothing_is_lost(&counter, method, &mut count, counter.next().await).await;
        }
        for phase in ["waking", "running"] {
            counter.ask("pause").await.ok();
            trap.set(phase, moment).await;
            // The request is held through the crash.
            let (number, ()) = tokio::join!(counter.next(), trap.kill_there(&stack));
            nothing_is_lost(&counter, method, &mut count, number).await;
        }
    }
    (stack, counter)
}

#[tokio::test]
async fn at_each_step_of_a_containers_memory_snapshot() {
    let engine = Engine::container();
    let _running = killed_at_each_step(&engine, "memory", &["confirming", "capturing", "resting"]).await;
    let Engine::Container(podman) = &engine else { unreachable!() };
    assert_eq!(podman.run(&["ps", "--all", "--quiet"]).unwrap().lines().count(), 1);
}

#[tokio::test]
async fn at_each_step_of_a_pause() {
    killed_at_each_step(&Engine::Process, "pause", &["capturing", "resting"]).await;
}

#[tokio::test]
async fn at_each_step_of_a_filesystem_snapshot() {
    let (stack, _counter) =
        killed_at_each_step(&Engine::Process, "filesystem", &["capturing", "releasing", "resting"]).await;
    until("one sandbox and one snapshot", async || {
        names_on(&stack, "sandbox").len() + names_on(&stack, "snapshot").len() == 2
    })
    .await;
}

#[tokio::test]
async fn a_hold_that_comes_between_the_two_idle_checks_is_seen() {
    let (stack, counter) = start(&Engine::Process, "", "idle_after = '1s'\nmethods = ['filesystem']").await;
    let link = counter.api.connect(&counter.session).await;
    let (mut trap, count) = (Trap::install(&stack).await, counter.next().await);
    let (id, cursor) = (counter.state().await["sandbox_id"].take(), link.cursor.clone());
    trap.set("confirming", Moment::InCommit).await;
    drop(link);

    // The first check has passed, and `pausing` is not yet visible, so this request goes straight in.
    trap.sprung().await;
    let _link = counter.api.resume(&counter.session, &cursor).await;
    assert_eq!(counter.next().await, count + 1);
    let seen = timeline(&counter).await.len();
    trap.release().await;

    until("the sleep to be called off", async || timeline(&counter).await[seen..] == ["pausing", "running"])
        .await;
    assert_eq!((counter.next().await, &counter.state().await["sandbox_id"]), (count + 2, &id));
}

/// It is frozen with its intent committed, so its next act would be the call.
async fn frozen_past_its_lease(engine: Engine, method: &str, phase: &str) {
    let (stack, counter) = start(&engine, SHORT_LEASE, &format!("methods = ['{method}']")).await;
    let (mut trap, stale, mut count) = (Trap::install(&stack).await, stack.pids("snapshot-controller")[0], 1);
    trap.set(phase, Moment::InCommit).await;
    let freeze = async {
        trap.sprung().await;
        signal(stale, Signal::STOP);
        trap.release().await;
        stack.replica("snapshot-controller", "sandboxes").await
    };
    let (paused, _successor) = tokio::join!(counter.ask("pause"), freeze);
    assert_eq!(paused.ok()["status"], "paused");
    nothing_is_lost(&counter, method, &mut count, counter.next().await).await;
    let (before, processes) = (timeline(&counter).await, counter.processes());

    signal(stale, Signal::CONT);
    // Its last act is to ask for a check.
    let postgres = stack.postgres().await;
    let checked = r#"SELECT FROM sandbox_requests WHERE request = '"check"' AND answer IS NOT NULL"#;
    until("the stale controller to stand down", async || {
        stack.log("snapshot-controller").contains("lost the lock")
            && sqlx::query(checked).fetch_optional(&postgres).await.unwrap().is_some()
    })
    .await;
    assert_eq!((counter.next().await, counter.read("note").await), (count + 1, "kept".into()));
    assert_eq!((timeline(&counter).await, counter.processes()), (before, processes));
}

#[tokio::test]
async fn a_frozen_controller_does_not_checkpoint_a_container_that_has_since_woken() {
    frozen_past_its_lease(Engine::container(), "memory", "capturing").await;
}

#[tokio::test]
async fn a_frozen_controller_does_not_terminate_a_newer_sandbox() {
    frozen_past_its_lease(Engine::Process, "filesystem", "releasing").await;
}

#[tokio::test]
async fn a_write_under_an_old_epoch_changes_nothing() {
    let (stack, counter) = start(&Engine::Process, "", "").await;
    let store = holdfast_store::Store::new(&stack.info.servers["postgres"], "a stale driver", 1).unwrap();
    let stale = store.sandbox_get(counter.session.parse().unwrap()).await.unwrap().unwrap();
    counter.ask("pause").await.ok();

    // The instance is the same, so only the epoch can tell.
    let mut tx = store.begin(None).await.unwrap();
    let as_it_was = holdfast_machines::sandbox::Transition { sandbox: stale.state.clone(), answer: None };
    assert_eq!(tx.sandbox_advance(&stale, &as_it_was).await.unwrap(), holdfast_store::Write::Superseded);
    tx.commit().await.unwrap();
    assert_eq!(counter.state().await["status"], "paused");
}
