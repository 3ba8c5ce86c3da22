//! One run, from the start of the cluster to a complete history.

use std::{path::Path, sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use holdfast_doubles::openclaw::Double;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::{
    cluster::{Cluster, PATIENCE},
    faults,
    history::{Fact, History},
    inspect, plan,
    traffic::Traffic,
};

pub async fn run(dir: &Path, seed: u64, faults: usize, duration: Duration) -> anyhow::Result<()> {
    let (history, agent) = (Arc::new(History::create(dir)?), Arc::new(Double::start().await));
    let cluster =
        Cluster::start(dir, &format!("{{ url = '{}', token = '{}' }}", agent.url(), agent.token())).await?;
    let (token, wolf) = (cluster.admin_token()?, &cluster.wolf_host.remote);
    let mut traffic = Traffic::start(&token, seed, history.clone(), agent.clone(), wolf).await?;

    let began = Instant::now();
    let inflict = async |fault: plan::PlannedFault| {
        sleep_until(began + fault.at).await;
        faults::inflict(&cluster, &history, fault).await
    };
    let whole = async {
        try_join_all(plan::draw(seed, faults, duration).into_iter().map(inflict)).await?;
        sleep_until(began + duration).await;
        history.record(Fact::FaultsOver);
        settle(&cluster, &mut traffic, &history).await
    };
    let outcome = tokio::select! {
        outcome = whole => outcome,
        never = inspect::watch(&cluster, &history) => match never {},
        never = cluster.wolf_host.obey_restarts(&history) => match never {},
    };
    if let Err(error) = outcome {
        history.record(Fact::Broke { what: format!("{error:#}") });
    }

    agent.prompts().into_iter().for_each(|prompt| history.record(Fact::AgentRan { prompt }));
    traffic.record_logs().await?;
    inspect::record_audit(&cluster, &history).await?;
    inspect::record_panics(&cluster, &history)?;
    cluster.stop().await
}

/// Nothing is restarted or repaired here. The clients finish and end their sessions, and then all must be gone.
async fn settle(cluster: &Cluster, traffic: &mut Traffic, history: &History) -> anyhow::Result<()> {
    let deadline = Instant::now() + PATIENCE;
    let unfinished = traffic.finish(deadline).await;
    if !unfinished.is_empty() {
        unfinished.into_iter().for_each(|what| history.record(Fact::Unsettled { what }));
        return Ok(());
    }
    timeout_at(deadline, cluster.ready()).await??;
    loop {
        let mut left = inspect::leftovers(cluster).await?;
        left.extend(traffic.leftovers());
        if left.is_empty() {
            history.record(Fact::Settled);
            return Ok(());
        }
        if Instant::now() > deadline {
            left.into_iter().for_each(|what| history.record(Fact::Leaked { what }));
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
