//! One tenant's publishes, alone and while another does its worst.

use std::time::Duration;

use holdfast_doubles::openclaw::Double;
use holdfast_tests::{Api, Stack};
use serde_json::json;
use tokio::time::{Instant, sleep, sleep_until};

use crate::{
    figures::{by_turns, compare, median, percentile},
    hostile::{Abuse, Hostile},
    meter::Meter,
};

const PUBLISHES: u32 = 1000;
const PUBLISH_EVERY: Duration = Duration::from_millis(5);
const OTHER_CALLS_EVERY: Duration = Duration::from_millis(500);
const FLOOD_LEADS_BY: Duration = Duration::from_secs(2);

/// The settings of the hostile tenant, which the other has too.
const POLICIES: [(&str, &str); 2] =
    [("no limits", ""), ("limits", "tenants.limits = { requests_per_second = 200, links = 500 }")];

pub async fn run() {
    let figures = by_turns(POLICIES.map(|(_, settings)| settings), measure).await;
    for ((policy, _), [alone, beside @ ..]) in POLICIES.into_iter().zip(figures) {
        for (abuses, p99) in floods().into_iter().zip(beside) {
            compare(
                &format!("p99 µs of a publish, with {policy}, under {abuses:?}"),
                p99,
                "one alone",
                alone,
            );
        }
    }
}

/// Each by itself too, since under a limit the cheapest would leave no rate for the dearest.
fn floods() -> [&'static [Abuse]; 7] {
    std::array::from_fn(|index| Abuse::ALL.get(index..=index).unwrap_or(&Abuse::ALL))
}

async fn measure(settings: &str) -> [f64; 8] {
    let agent = Double::start().await;
    let claw = format!("agents.claw = {{ url = '{}', token = '{}' }}", agent.url(), agent.token());
    let stack = Stack::start(2, &format!("{claw}\n{settings}")).await;
    let victim = stack.caller(json!({ "tenant": "quiet", "user": "ann" })).await;
    let mut p99s = [percentile(work(&victim, &agent).await, 99); 8];

    let (hostile, meter) = (Hostile::prepare(&stack).await, Meter::of_stack(&stack));
    for (abuses, p99) in floods().into_iter().zip(&mut p99s[1..]) {
        let flood = hostile.flood(abuses);
        sleep(FLOOD_LEADS_BY).await;
        let (before, began) = (meter.microseconds(), Instant::now());
        let times = work(&victim, &agent).await;
        let busy = meter.microseconds().each(&before, began.elapsed().as_millis() as usize);
        println!(
            "  {}\n    median {:.0} µs; ms of processor time a second: {busy}",
            flood.stop(),
            median(times.clone())
        );
        *p99 = percentile(times, 99);
    }
    p99s
}

/// Any refusal or loss is a panic.
async fn work(api: &Api, agent: &Double) -> Vec<f64> {
    let session = api.new_session().await;
    tokio::select! {
        times = publish(api, &session) => times,
        () = call(api, agent) => unreachable!(),
    }
}

/// Microseconds until each publish is acknowledged. A reader on the other gateway must get them all, in order.
async fn publish(api: &Api, session: &str) -> Vec<f64> {
    let (mut writer, mut reader) = (api.connect(session).await, api.via(1).connect(session).await);
    let mut times = Vec::new();
    for n in 0..PUBLISHES {
        let sent = Instant::now();
        let answer =
            writer.ask(json!({ "type": "publish", "id": n.to_string(), "data": [n, "x".repeat(200)] })).await;
        times.push(sent.elapsed().as_secs_f64() * 1e6);
        assert_eq!(answer["type"], "ack", "{answer}");
        assert_eq!(reader.data().await[0], n);
        sleep_until(sent + PUBLISH_EVERY).await;
    }
    times
}

/// All else that the hostile tenant floods, for ever.
async fn call(api: &Api, agent: &Double) {
    loop {
        let session = api.new_session().await;
        api.publish(&session, json!(1)).await;
        assert!(api.kinds(&session).await.contains(&"message".into()));
        api.resume(&session, "oldest").await.close(1000).await;
        api.submit(&session, "a job").await;
        agent.running().iter().for_each(|prompt| agent.finish(prompt));
        api.delete(&format!("/sessions/{session}")).await.ok();
        sleep(OTHER_CALLS_EVERY).await;
    }
}
