//! From a request for a sleeping container to its answer: through Holdfast, and with the engine alone.

use std::time::{Duration, Instant};

use holdfast_tests::{Api, Counter, Engine, Stack};

use crate::figures::median;

const ROUNDS: usize = 21;
/// Lets the engine finish cleaning up after a checkpoint, so that neither contender pays for it.
const SETTLE: Duration = Duration::from_secs(1);

pub async fn run() {
    let engine = Engine::container();
    let Engine::Container(podman) = &engine else { return };
    let stack =
        Stack::start(1, &engine.settings("sandboxes.probe_interval = '1h'", "idle_after = '1h'")).await;
    let counter = Counter::create(&stack.user("ann").await).await;
    let mut count = counter.next().await;

    let container = podman.run(&["ps", "--quiet"]).unwrap();
    let address = podman.run(&["port", &container, "8080"]).unwrap();
    let direct = holdfast_http::pooled().unix_socket(podman.socket()).build().unwrap();
    let criu = async |verb: &str| {
        let url = format!(
            "http://engine/v4.0.0/libpod/containers/{container}/{verb}?tcpEstablished=true&fileLocks=true"
        );
        direct.post(url).send().await.unwrap().error_for_status().unwrap();
    };

    let (mut bare, mut ours) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        criu("checkpoint").await;
        tokio::time::sleep(SETTLE).await;
        let began = Instant::now();
        criu("restore").await;
        assert_eq!(Api::probe(&format!("http://{address}/next")).await.unwrap().ok(), count + 1);
        bare.push(began.elapsed().as_secs_f64() * 1000.0);

        assert_eq!(counter.ask("pause").await.ok()["method"], "memory");
        tokio::time::sleep(SETTLE).await;
        let began = Instant::now();
        assert_eq!(counter.next().await, count + 2);
        ours.push(began.elapsed().as_secs_f64() * 1000.0);
        count += 2;
    }
    let (bare, ours) = (median(bare), median(ours));
    println!(
        "wake to first answer, median of {ROUNDS}: bare restore {bare:.0} ms, Holdfast {ours:.0} ms, ratio {:.2}",
        ours / bare
    );
}
