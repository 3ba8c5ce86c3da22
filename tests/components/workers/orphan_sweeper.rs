//! Sandboxes that no controller watches.
//!
//! A sweep waits one lease for its suspects, so here the sweeper's lease is short.

use std::time::Duration;

use holdfast_bus::Replica;
use holdfast_machines::{holds, sandbox::Request};
use holdfast_protocol::sandbox::{Finding, Sweep};
use holdfast_sandbox_driver::leases;
use holdfast_tests::{
    Engine, PATIENCE, eventually,
    servers::{Moment, Trap, Worker},
};

use super::Rig;
use crate::stage::{self, expire_locks};

const SWEEPER: &str = "orphan-sweeper";

async fn start() -> Rig {
    let rig = Rig::start(&Engine::Process.settings("", "")).await;
    rig.servers.set_settings(&Engine::Process.settings("redis.lease = '2s'", ""));
    rig
}

impl Rig {
    /// Returns once its first sweep is over, so that it finds nothing unasked.
    async fn idle_sweeper(&self) -> Worker {
        let sweeper = self.worker(SWEEPER).await;
        sweeper.process.says("swept").await;
        sweeper
    }

    /// Each finding as `action subject`, sorted. Redis is kept sure meanwhile, however slow the machine is.
    async fn sweep(&self, dry_run: bool) -> Vec<String> {
        let keep_sure = async {
            loop {
                let _ = self.backends.fencing.declare_settled().await;
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        let sweep = Sweep { dry_run };
        let report = tokio::select! {
            never = keep_sure => never,
            report = self.backends.bus.call(Replica::Any, &sweep, PATIENCE) => report.unwrap(),
        };
        let describe = |Finding { action, subject, error }| {
            assert_eq!(error, None, "{action} {subject}");
            format!("{action} {subject}")
        };
        let mut findings = Vec::from_iter(report.findings.into_iter().map(describe));
        findings.sort();
        findings
    }

    async fn lease(&self, name: String) {
        let (claimant, names) = (self.backends.fencing.claimant(), [name]);
        assert_eq!(eventually("a lease", async || claimant.take(&names).await.ok()).await, [true]);
    }
}

#[tokio::test]
async fn orphans_are_paused_unless_in_use_and_a_dead_one_is_settled_for_good() {
    let rig = start().await;
    let _sweeper = rig.idle_sweeper().await;
    let new = async || rig.sandbox(&Engine::Process).await;
    let (orphan, in_use, dead, watched) = (new().await, new().await, new().await, new().await);
    let _link = rig.hold(in_use.session, holds::LINK).await;
    dead.provider().terminate(&dead.name().await).await.unwrap();
    rig.lease(leases::runtime(watched.session)).await;

    let left = format!("leave_in_use {}", in_use.session);
    let found =
        [left.clone(), format!("pause_orphan {}", orphan.session), format!("pause_orphan {}", dead.session)];
    assert_eq!(rig.sweep(true).await, found);
    assert_eq!(orphan.state().await["status"], "running");
    assert_eq!(rig.sweep(false).await, found);
    assert_eq!(rig.sweep(false).await, [left]);

    assert_eq!(
        [&orphan.state().await["pause_reason"], &dead.state().await["pause_reason"]],
        ["orphaned", "lost"]
    );
    assert_eq!([in_use.timeline().await, watched.timeline().await], [["starting", "running"]; 2]);
    let _controller = rig.worker("snapshot-controller").await;
    orphan.ask(Request::Wake).await.unwrap();
    assert_eq!(orphan.next().await, 2);
}

#[tokio::test]
async fn a_row_with_an_owner_and_no_runtime_lease_goes_to_that_owner() {
    let rig = start().await;
    let (_sweeper, sandbox) = (rig.idle_sweeper().await, rig.sandbox(&Engine::Process).await);
    rig.lease(leases::owner(sandbox.session)).await;

    assert_eq!(rig.sweep(false).await, [format!("ask_owner {}", sandbox.session)]);
    assert_eq!(sandbox.row().await.request.unwrap().1, Request::Check);
    assert_eq!(sandbox.timeline().await, ["starting", "running"]);
}

#[tokio::test]
async fn a_sleep_whose_controller_died_is_left_while_it_is_locked_and_then_finished() {
    let rig = Rig::start(&Engine::Process.settings("", "")).await;
    let doomed = rig.worker("snapshot-controller").await;
    rig.servers.set_settings(&Engine::Process.settings("redis.lease = '2s'", ""));
    let (_sweeper, sandbox) = (rig.idle_sweeper().await, rig.sandbox(&Engine::Process).await);
    let mut trap = Trap::install(&rig.servers.postgres.url()).await;
    trap.set("capturing", Moment::InCommit).await;
    let request = stage::request(&rig.store, sandbox.session, Request::Pause).await;
    trap.sprung().await;
    doomed.kill().await;
    trap.release().await;

    assert_eq!(rig.sweep(false).await, [""; 0]);
    expire_locks(&rig.servers.postgres, "sandboxes").await;
    assert_eq!(rig.sweep(false).await, [format!("finish_transition {}", sandbox.session)]);
    assert_eq!(rig.store.request_get_answer(request).await.unwrap(), Some(Ok(())));
    assert_eq!(sandbox.state().await["status"], "paused");
}

/// Nothing else uses Redis here, and Redis is sure of an absence only after a lease of unbroken use.
#[tokio::test]
async fn it_sweeps_at_start_even_when_it_is_the_only_service_left() {
    let rig = start().await;
    let sandbox = rig.sandbox(&Engine::Process).await;
    rig.servers.redis.empty().await;

    let _sweeper = rig.worker(SWEEPER).await;
    assert_eq!(sandbox.is("paused").await["pause_reason"], "orphaned");
}

#[tokio::test]
async fn redis_emptied_in_mid_sweep_makes_no_orphans() {
    let rig = start().await;
    let (_sweeper, sandbox) = (rig.idle_sweeper().await, rig.sandbox(&Engine::Process).await);

    // The sweep cannot read its suspect's row, and so cannot judge it, until Redis has been emptied.
    let mut gate = rig.servers.postgres.pool.begin().await.unwrap();
    sqlx::query("LOCK holds").execute(&mut *gate).await.unwrap();
    let empty = async {
        rig.servers.postgres.until_blocked(1).await;
        rig.servers.redis.empty().await;
        gate.commit().await.unwrap();
    };
    let sweep = Sweep::default();
    let (refused, ()) = tokio::join!(rig.backends.bus.call(Replica::Any, &sweep, PATIENCE), empty);
    assert_eq!(refused.unwrap_err().to_string(), "Redis cannot yet say who is alive");

    rig.lease(leases::runtime(sandbox.session)).await;
    assert_eq!(rig.sweep(false).await, [""; 0]);
    assert_eq!(sandbox.timeline().await, ["starting", "running"]);
}
