use std::{fs, time::Duration};

use holdfast_bus::{Bus, Error, Replica};
use holdfast_protocol::messages::{Call, Job};
use holdfast_tests::{
    PATIENCE, eventually,
    servers::{Nats, Postgres},
    until, within,
};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::connect;

#[derive(Debug, Deserialize, Serialize)]
struct Number(u32);

impl Job for Number {
    const QUEUE: &str = "numbers";
}

impl Call for Number {
    const NAME: &str = "halve";
    type Answer = u32;
}

async fn enqueue(bus: &Bus, number: u32) {
    until("a job to be stored", async || bus.enqueue(&Number(number)).await.is_ok()).await;
}

#[tokio::test]
async fn a_job_that_fails_comes_again_and_the_queue_comes_back_after_a_wipe() {
    let (mut nats, postgres) = tokio::join!(Nats::start(), Postgres::start());
    let (bus, _) = connect(nats.url(), &postgres, 1).await;
    let (worker, (handled, mut seen)) = (bus.clone(), mpsc::unbounded_channel());
    tokio::spawn(async move {
        let handle = |Number(number)| {
            handled.send(number).unwrap();
            std::future::ready(if number == 1 { Err("refused") } else { Ok(()) })
        };
        worker.work(1, handle).await
    });
    enqueue(&bus, 1).await;
    assert_eq!(within("a second try", async { [seen.recv().await, seen.recv().await] }).await, [Some(1); 2]);

    nats.kill().await;
    fs::remove_dir_all(nats.folder()).unwrap();
    nats.start_again().await;
    enqueue(&bus, 2).await;
    within("the next job", async { while seen.recv().await != Some(2) {} }).await;
}

#[tokio::test]
async fn a_call_tells_an_answer_from_a_failure_and_from_nobody_being_there() {
    let (nats, postgres) = tokio::join!(Nats::start(), Postgres::start());
    let (bus, _) = connect(nats.url(), &postgres, 1).await;
    let call = async |number, limit: Duration| bus.call(Replica::Any, &Number(number), limit).await;
    assert!(matches!(call(4, PATIENCE).await, Err(Error::NobodyThere(_))));

    let replica = bus.clone();
    let halve = async |Number(number)| if number % 2 == 0 { Ok(number / 2) } else { Err("it is odd") };
    tokio::spawn(async move { replica.answer(Replica::Any, halve).await });
    assert_eq!(eventually("the replica", async || call(4, PATIENCE).await.ok()).await, 2);
    assert!(matches!(call(3, PATIENCE).await, Err(Error::Failed(cause)) if cause == "it is odd"));
}
