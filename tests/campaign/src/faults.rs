//! Doing one fault, and undoing it.

use std::time::Duration;

use holdfast_tests::Signal;
use tokio::time::{Instant, sleep};

use crate::{
    cluster::{Cluster, Flow, Node},
    history::{self, Fact, History},
    plan::{Kind, PlannedFault},
};

pub async fn inflict(cluster: &Cluster, history: &History, fault: PlannedFault) -> anyhow::Result<()> {
    let PlannedFault { kind, lasts, .. } = fault;
    let (replica, servers) = (cluster.replica(fault.service, fault.replica), &cluster.servers);
    let record = |kind: &str, target: &str, from| {
        history.record(Fact::Fault { kind: kind.into(), target: target.into(), from });
    };
    let kill = async |node: &Node, kind: &str, signal| {
        let mut running = node.lock().await;
        let from = history::now();
        running.end(signal).await?;
        sleep(lasts).await;
        running.start()?;
        record(kind, &node.name, from);
        anyhow::Ok(())
    };
    let freeze = async |node: &Node, kind: &str| {
        let (running, from) = (node.lock().await, history::now());
        running.signal(Signal::STOP);
        sleep(lasts).await;
        running.signal(Signal::CONT);
        record(kind, &node.name, from);
    };

    match kind {
        Kind::Kill => kill(&replica.node, "kill", Signal::KILL).await?,
        Kind::KillArchiver => {
            if let Some((index, hold_up)) = servers.catch_an_archiver().await {
                let node = &cluster.replica("log-keeper", index).node;
                let let_go = async {
                    // With no wait its commit races the kill.
                    sleep(Duration::from_millis(50 * fault.replica as u64)).await;
                    drop(hold_up);
                };
                let killed = async {
                    sleep(Duration::from_millis(3)).await;
                    kill(node, "killed while archiving", Signal::KILL).await
                };
                tokio::join!(let_go, killed).1?;
            }
        }
        Kind::Freeze => freeze(&replica.node, "freeze").await,
        Kind::Wire(store, flow) => {
            let wire = replica.wire(store);
            let (_guard, from) = (wire.fault_lock.lock().await, history::now());
            wire.set(flow);
            sleep(lasts).await;
            wire.set(Flow::Open);
            record(&format!("{store:?} {flow:?}").to_lowercase(), &replica.node.name, from);
        }
        // One node at a time, and the next only once it has caught up: a lost majority promises nothing.
        Kind::KillNatsLeader | Kind::FreezeNatsLeader => {
            let _guard = servers.nats_fault_lock.lock().await;
            let leader = servers.nats_leader().await?;
            if kind == Kind::KillNatsLeader {
                kill(leader, "nats leader killed", Signal::KILL).await?;
            } else {
                freeze(leader, "nats leader frozen").await;
            }
        }
        Kind::EmptyRedis => {
            let (_guard, from) = (servers.redis.lock().await, history::now());
            servers.empty_redis().await?;
            record("redis emptied", "redis", from);
        }
        Kind::KillRedis => kill(&servers.redis, "redis killed", Signal::KILL).await?,
        Kind::CrashPostgres => {
            let (mut running, from) = (servers.postgres.lock().await, history::now());
            // Every backend ends on the spot, and the next start is a crash recovery.
            running.end(Signal::QUIT).await?;
            sleep(lasts).await;
            running.start()?;
            servers.await_postgres().await?;
            record("postgres crashed", "postgres", from);
        }
        Kind::FillDisk => {
            let (_guard, from) = (cluster.disk.fault_lock.lock().await, history::now());
            repeat_for(lasts, async || cluster.disk.fill()).await?;
            cluster.disk.free()?;
            record("full disk", "sandboxes", from);
        }
        Kind::ExpireLocks => {
            let (_guard, from) = (servers.postgres.lock().await, history::now());
            repeat_for(lasts, async || servers.expire_locks().await).await?;
            record("locks expired early", "postgres", from);
        }
        Kind::CrashWolf => {
            let (mut wolf, from) = (cluster.wolf_host.wolf.lock().await, history::now());
            wolf.crash().await;
            record("wolf crashed", "wolf", from);
        }
        Kind::KillMoonlight => {
            let (mut web, from) = (cluster.wolf_host.web.lock().await, history::now());
            web.kill().await;
            sleep(lasts).await;
            web.revive();
            record("moonlight-web killed", "moonlight-web", from);
        }
    }
    Ok(())
}

async fn repeat_for(time: Duration, act: impl AsyncFn() -> anyhow::Result<()>) -> anyhow::Result<()> {
    let end = Instant::now() + time;
    loop {
        act().await?;
        if Instant::now() > end {
            return Ok(());
        }
        sleep(Duration::from_millis(100)).await;
    }
}
