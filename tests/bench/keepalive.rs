//! From moonlight-web's return until Wolf has a keepalive in every lobby again, at the default settings.

use std::time::{Duration, Instant};

use holdfast_doubles::wolf::{Build, Snapshot};
use holdfast_tests::{
    Stack,
    lobbies::{Site, forgiving, wolf_shows},
};

use crate::figures::median;

const ROUNDS: usize = 7;
/// Long enough for the drivers to be well into their backoff.
const OUTAGE: Duration = Duration::from_secs(3);

fn occupied(snapshot: &Snapshot) -> usize {
    snapshot.lobbies.iter().filter(|lobby| !lobby["connected_sessions"][0].is_null()).count()
}

pub async fn run() {
    let mut site = Site::start(forgiving(), Build::Helix);
    let stack = Stack::start(1, &site.settings("desk")).await;
    let (admin, wolf, mut sessions) = (stack.admin(), site.wolf.remote.clone(), Vec::new());
    for count in [1, 50] {
        sessions.extend(admin.create_lobbies("desk", count - sessions.len()).await);
        let mut gaps = Vec::new();
        for _ in 0..ROUNDS {
            admin.all_kept(&wolf, &sessions).await;
            site.web.kill().await;
            wolf_shows(&wolf, "empty lobbies", |snapshot| occupied(snapshot) == 0).await;
            tokio::time::sleep(OUTAGE).await;
            site.web.revive();
            let began = Instant::now();
            wolf_shows(&wolf, "the keepalives", |snapshot| occupied(snapshot) == count).await;
            gaps.push(began.elapsed().as_secs_f64() * 1000.0);
        }
        let worst = gaps.iter().copied().fold(0.0, f64::max);
        println!(
            "moonlight-web back to all of {count} lobbies protected, {ROUNDS} rounds: median {:.0} ms, worst {worst:.0} ms",
            median(gaps)
        );
    }
}
